"""Keeping to a budget of mean operations.

A better receiver works at a lower SNR, where frames leave later. So a gain itself costs operations, and a
budget limits how much of it can be kept.
"""

import math
from typing import NamedTuple

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.core.support.errors import NumericalError
from duidd.core.support.progress import notices_muted
from duidd.studies.simulation.simulator import Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.training.task import Case, Task

_BLOCK_ERRORS = (160, 400)  # that an operating point rests on, as the training is short or long
# Other frames give another threshold and other operations, so these are counted with margins.
_DOUBT, _MOST_DOUBT_DB, _MARGIN = 0.75, 0.2, 1.01  # the first is a share of the threshold's interval
_BISECTIONS = 4


class OperatingPoint(NamedTuple):
    """Where some values reach the target BLER, on the scenario that takes the most operations there."""

    values: Values
    case: int  # that scenario's number
    level: float
    load: float  # its mean operations, over the most that are allowed
    mean_level: float  # over all scenarios


class Budget(NamedTuple):
    """The most operations that a frame may take on average, with early exit, at the target BLER."""

    mean_operations: float
    target_bler: float

    def point(self, task: Task, values: Values) -> OperatingPoint | None:
        """None if the target is not reached."""
        levels, loads = np.array([self._level_and_load(task, case, values) for case in task.cases]).T
        worst = int(loads.argmax())
        found = OperatingPoint(values, worst, float(levels[worst]), float(loads[worst]), float(levels.mean()))
        return found if math.isfinite(found.load) else None

    def best_within(self, task: Task, start: Values, ends: list[OperatingPoint]) -> Values:
        """The best of `ends`, each taken back towards `start` as far as the budget needs.

        If `start` itself seems to be over the budget, its operations are the limit.
        """
        first = self.point(task, start) if any(end.load > 1 for end in ends) else None
        most = max(1, first.load if first else 0)
        within = [point for end in ends if (point := self._retreat(task, start, end, most))]
        return min(within, key=lambda point: point.mean_level).values if within else start

    def _retreat(self, task: Task, start: Values, end: OperatingPoint, most: float) -> OperatingPoint | None:
        if end.load <= most:
            return end
        found, share = None, 0.0
        for stride in 0.5 ** np.arange(1, _BISECTIONS + 1):
            values = {
                name: np.asarray(each + (share + stride) * (end.values[name] - each), np.float32)
                for name, each in start.items()
            }
            if (point := self.point(task, task.fitted(values))) and point.load <= most:
                found, share = point, share + stride
        return found

    def _level_and_load(self, task: Task, case: Case, values: Values) -> tuple[float, float]:
        errors_a_frame = self.target_bler * len(case.bench.link.payloads)
        errors = np.clip(task.recipe.steps * task.recipe.batch / 20, *_BLOCK_ERRORS)
        stopping = Stopping.exactly(math.ceil(errors / errors_a_frame))
        simulator = task.simulator(case, values).stratified(stopping, self.target_bler)
        try:
            with notices_muted():
                found, points = find_threshold(simulator, self.target_bler, stopping, case.levels[1], True)
        except NumericalError:
            found = None
        if found is None:
            return math.inf, math.inf
        trend = np.polyfit([each.at for each in points], [each.mean_operations or 0 for each in points], 1)
        lowest = found.value - min(_DOUBT * (found.value - found.low), _MOST_DOUBT_DB)
        return found.value, _MARGIN * float(np.polyval(trend, lowest)) / self.mean_operations
