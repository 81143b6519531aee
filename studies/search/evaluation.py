"""The work of a trial and of a finalist. It runs on any worker, and returns everything by value."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from duidd.core.graph.parameters import Values
from duidd.core.graph.weights import Weights
from duidd.core.support.errors import NumericalError
from duidd.core.support.progress import notices_muted
from duidd.studies.search.baseline import aggregated
from duidd.studies.search.borrowing import borrowed, learning_plugins
from duidd.studies.search.budget import MEAN
from duidd.studies.search.records import Trial, score, scored
from duidd.studies.search.settings import PLUGIN_STEPS, Study
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.cautions import early_exit_caution, floor_caution
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.results import Performance, mean_operations, performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.statistics import Point
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.training.recipes import RECIPES
from duidd.studies.training.trainer import Trained, Trainer

_GLANCE = 4  # a trial's first look has this part of the ranking frames
_BEHIND_DB, _TRAINING_DB = 0.2, 0.8  # by which it may then trail a rival, and further if training is to come
_SLACK = 1.15  # how far over the budget of mean operations it may then lie


@dataclass(frozen=True)
class Task:
    study: Study
    pattern: str
    donor: Weights | None  # what a finished pattern lends; for a finalist, its own trial
    guess_db: float  # of its score
    rivals: Sequence[Trial] = ()  # those that cost no more, but for their mean operations
    trained: bool = False  # the donor is this very pattern after its training, which is only measured again
    baseline: Sequence[Estimate] = ()  # on each scenario, and on the frames of this task


@dataclass(frozen=True)
class Outcome:
    state: str
    note: str = ""
    look: Performance | None = None
    values: Values | None = None
    trained: Trained | None = None
    seconds: float = 0


class _Contender:
    """A task's pattern on every scenario."""

    def __init__(self, bench: Bench, task: Task) -> None:
        self._bench, self._task = bench, task
        self._receivers = [each.receiver(task.pattern) for each in bench.each]
        self.receiver = max(self._receivers, key=lambda each: len(each.parameters))
        self.start = borrowed(self.receiver, task.study.seed, task.donor)

    def simulators(self, values: Values, how: Measurement | None = None) -> list[Simulator]:
        """On the frames that rank trials, unless `how` says otherwise. Only other counts are stored."""
        stored, how = how is not None, how or self._task.study.ranking
        pairs = zip(self._bench.each, self._receivers, strict=True)
        return [how.simulator(*pair, values, stored=stored) for pair in pairs]

    def look(
        self, simulators: list[Simulator], frames: int, last: Performance | None, rough: bool = True
    ) -> Performance | None:
        """What so many frames of every scenario show, or None if one misses the target.

        The threshold and the points are the first scenario's, and the mean operations are the largest.
        """
        task, stopping = self._task, Stopping.exactly(frames)
        guesses = [each.value + task.guess_db for each in task.baseline] or [task.guess_db]
        if last:
            guesses = [each.value for each in last.thresholds.values()] or [scored(last).value]
        thresholds, curves = list[Estimate](), list[list[Point]]()
        for simulator, guess in zip(simulators, guesses, strict=True):
            found, points = find_threshold(simulator, task.study.target_bler, stopping, guess, rough)
            if found is None:
                return None
            thresholds.append(found)
            curves.append(points)
        first = performance(task.pattern, self._receivers[0], True, thresholds[0], curves[0])
        if not task.baseline:
            return first
        return replace(
            first,
            gain=aggregated(task.baseline, thresholds, task.study.aggregate),
            thresholds=dict(zip(_names(self._bench), thresholds, strict=True)),
            mean_operations=max(mean_operations(*pair) or 0 for pair in zip(thresholds, curves, strict=True)),
        )

    def trainer(self, steps: int) -> Trainer:
        study, recipe = self._task.study, replace(RECIPES["fast"], steps=steps)
        return Trainer(
            self._bench,
            self._receivers[0],
            recipe,
            study.seed,
            self.start,
            max_mean_operations=study.max_mean_operations,
            target_bler=study.target_bler,
        )


def _verdict(task: Task, look: Performance | None, margin_db: float, slack: float) -> str | None:
    """Why a trial should stop here. `slack` is a factor on the budget of mean operations."""
    if look is None:
        return "never reaches the target"
    study, work = task.study, look.mean_operations or 0
    if work > slack * study.budget.get(MEAN, math.inf):
        return f"its mean operations, {work:,.0f}, are over the budget"
    rivals = (
        each for each in task.rivals if MEAN not in study.objectives or (each.mean_operations or 0) <= work
    )
    return "behind" if any(scored(look).low > score(each) + margin_db for each in rivals) else None


def _rank(bench: Bench, task: Task) -> Outcome:
    study, contender = task.study, _Contender(bench, task)
    steps = PLUGIN_STEPS * learning_plugins(contender.receiver) if study.steps is None else study.steps
    values, trained = contender.start, None
    trains, frames = bool(steps and values and not task.trained), study.ranking_frames
    simulators = contender.simulators(values)
    look = contender.look(simulators, max(frames // _GLANCE, min(frames, round(3 / study.target_bler))), None)
    if reason := _verdict(task, look, _BEHIND_DB + trains * _TRAINING_DB, _SLACK):
        return Outcome("pruned", reason, look, values)
    if trains:
        trained = contender.trainer(steps).train()
        simulators = contender.simulators(values := trained.values)
    look = contender.look(simulators, frames, look)
    reason = _verdict(task, look, math.inf, 1)
    return Outcome("pruned" if reason else "complete", reason or "", look, values, trained)


def try_pattern(bench: Bench, task: Task) -> Outcome:
    start = time.perf_counter()
    try:
        outcome = _rank(bench, task)
    except Exception as error:  # a plugin's fault ends its trial, not the study
        cause = "" if isinstance(error, NumericalError) else f"{type(error).__name__}: "
        outcome = Outcome("failed", f"{cause}{error}")
    return replace(outcome, seconds=time.perf_counter() - start)


def try_finalist(bench: Bench, task: Task) -> tuple[Performance, Values, Trained | None] | str:
    """Longer training, then frames that no trial has seen. A failure comes back as its message."""
    study, contender = task.study, _Contender(bench, task)
    values, trains = contender.start, bool(study.final_steps and contender.start)
    trained = None
    try:
        if trains and not task.trained:
            trainer = contender.trainer(study.final_steps)
            trained = trainer.train(trainer.checkpoint_path())
            values = trained.values
        simulators = contender.simulators(values, study.reporting)
        look = contender.look(simulators, study.reporting_frames, None, rough=False)
        cautions = _cautions(simulators[0], look, study.target_bler) if look else []
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    receiver = simulators[0].receiver
    found = look or performance(task.pattern, receiver, trains, None, [])
    cost = asdict(bench.cost(receiver.pattern))
    return replace(found, **cost, trained=trains, warnings=cautions), values, trained


def _cautions(simulator: Simulator, look: Performance, target_bler: float) -> list[str]:
    """The driver says them, since this may be a worker."""
    with notices_muted():
        found = (
            early_exit_caution(simulator, look.points, target_bler),
            floor_caution(simulator, look.level or 0, target_bler),
        )
    return [each for each in found if each]


def _names(bench: Bench) -> list[str]:
    names = [each.scenario.name for each in bench.each]
    return [name if names.count(name) == 1 else f"{name} {number}" for number, name in enumerate(names, 1)]
