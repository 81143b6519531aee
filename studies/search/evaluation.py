"""The work of a trial and of a finalist. It runs on any worker, and returns everything by value."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from duidd.core.graph.parameters import Values, same_values
from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import parse_pattern
from duidd.core.support.errors import NumericalError
from duidd.core.support.progress import notices_muted
from duidd.registry.discovery import installed
from duidd.studies.search.baseline import aggregated
from duidd.studies.search.borrowing import warm_start
from duidd.studies.search.records import Rival, scored
from duidd.studies.search.settings import Study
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

# A trial is pruned once it lies this many dB behind a rival, and by more than the paired gap's deviation.
_BEHIND_UNTRAINED, _BEHIND_TRAINED = 1.0, 0.08
_MOST_DOUBT = 0.25  # by which that deviation may raise them: a rough look's interval can be unbounded
AFTER_TRAINING = "after training"  # the note of a trial that was pruned then
_SLACK = 1.15  # how far over the budget of mean operations a rough look may lie
_FIRST_LOOK, _SECOND_LOOK = 8, 3  # divisors of the ranking frames


@dataclass(frozen=True)
class Task:
    study: Study
    pattern: str
    donor: Weights | None  # what finished patterns lend; for a finalist, its own trial
    guess_db: float  # of its score
    rivals: Sequence[Rival] = ()
    trained: bool = False  # the donor is this very pattern after its training, which is only measured again
    baseline: Sequence[Estimate] = ()  # on each scenario, and on the frames of this task
    inherits: bool = False  # the donor has every value, from patterns much like this one


@dataclass(frozen=True)
class Outcome:
    state: str
    note: str = ""
    look: Performance | None = None
    values: Values | None = None
    trained: Trained | None = None
    seconds: float = 0
    rough: Performance | None = None  # a complete trial's second look


class _Contender:
    """A task's pattern on every scenario."""

    def __init__(self, bench: Bench, task: Task) -> None:
        self._bench, self._task = bench, task
        self._receivers = [each.receiver(task.pattern) for each in bench.each]
        self.receiver = max(self._receivers, key=lambda each: len(each.parameters))
        self.start = self.borrowed = self.receiver.starting_values(task.study.seed)
        if task.donor:
            donor = parse_pattern(task.donor.pattern, installed())
            self.borrowed = self.start | warm_start(self.receiver, self.start, donor, task.donor.parameters)

    def simulators(self, values: Values, how: Measurement | None = None, **settings: Any) -> list[Simulator]:
        """On the frames that rank trials, unless `how` says otherwise. Only other counts are stored."""
        settings["stored"], how = how is not None, how or self._task.study.ranking
        pairs = zip(self._bench.each, self._receivers, strict=True)
        return [how.simulator(*pair, values, **settings) for pair in pairs]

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

    def trainer(self, steps: int, values: Values) -> Trainer:
        recipe = replace(RECIPES["fast"], steps=steps)
        return Trainer(self._bench, self._receivers[0], recipe, self._task.study.seed, values)


def _gaps(task: Task, look: Performance, rough: bool = True) -> list[Estimate]:
    """How far the look lies behind each rival that counts.

    A rough look is held against the rival's own. Against its whole score, a hard part of the frames would
    prune every later trial.
    """
    counting = (each for each in task.rivals if each.least <= (look.mean_operations or 0))
    return [scored(look) - (each.rough_score if rough else each.score) for each in counting]


def _verdict(task: Task, look: Performance | None, margin_db: float, slack: float) -> str | None:
    """Why a trial should stop here. `slack` is a factor on the budget of mean operations."""
    if look is None:
        return "never reaches the target"
    if (look.mean_operations or 0) > slack * (task.study.max_mean_operations or math.inf):
        return f"its mean operations, {look.mean_operations:,.0f}, are over the budget"
    behind = any(
        gap.value > min(max(margin_db, (gap.value - gap.low) / 2), margin_db + _MOST_DOUBT)
        for gap in _gaps(task, look)
    )
    return "behind" if behind else None


def _frames(study: Study, divisor: int) -> int:
    return max(study.ranking_frames // divisor, min(study.ranking_frames, round(3 / study.target_bler)))


def _look_closer(
    task: Task, contender: _Contender, simulators: list[Simulator], look: Performance | None, behind: str
) -> Outcome:
    """The second look and the last. `behind` is the note for a trial that falls behind."""
    looks = []
    for divisor, margin_db, slack in ((_SECOND_LOOK, _BEHIND_TRAINED, _SLACK), (1, math.inf, 1)):
        look = contender.look(simulators, _frames(task.study, divisor), look)
        if reason := _verdict(task, look, margin_db, slack):
            return Outcome("pruned", reason.replace("behind", behind), look, simulators[0].values)
        looks.append(look)
    return Outcome("complete", "", look, simulators[0].values, rough=looks[0])


def _rank(bench: Bench, task: Task) -> Outcome:
    study, contender = task.study, _Contender(bench, task)
    if task.inherits and study.steps and task.rivals and not task.trained:
        # Brief training adds little to such values, so it is spent only on a pattern that leads with them.
        simulators = contender.simulators(contender.borrowed)
        outcome = _look_closer(task, contender, simulators, None, "with like patterns' weights")
        gaps = [gap.value for gap in _gaps(task, outcome.look, outcome.rough is None)] if outcome.look else []
        if 0 < max(gaps, default=0) < _BEHIND_UNTRAINED:
            return outcome

    values, frames = contender.borrowed if task.trained else contender.start, _frames(study, _FIRST_LOOK)
    look = contender.look(current := contender.simulators(values), frames, None)
    if not same_values(values, contender.borrowed):
        # Borrowed values must earn their place, or drift passes from trial to trial. Without early exit,
        # those that spoil a codeword once it is found cannot pass.
        other = contender.look(contender.simulators(contender.borrowed, early_exit=False), frames, look)
        if other and (look is None or scored(other).value < scored(look).value):
            current, look = contender.simulators(values := contender.borrowed), other
            if study.max_mean_operations or study.mode == "pareto":  # they count with early exit
                look = contender.look(current, frames, other)
    if reason := _verdict(task, look, _BEHIND_UNTRAINED, _SLACK):
        return Outcome("pruned", reason.replace("behind", "before training"), look, values)
    if not study.steps or not values or task.trained:
        return _look_closer(task, contender, current, look, AFTER_TRAINING if study.steps else "behind")
    trained = contender.trainer(study.steps, values).train()
    note = "training diverged; the last good weights are kept" if trained.diverged else ""
    outcome = _look_closer(
        task, contender, contender.simulators(trained.values), look, note or AFTER_TRAINING
    )
    return replace(outcome, note=outcome.note or note, trained=trained)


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
    values, trains = contender.borrowed, bool(study.final_steps and contender.start)
    trained = None
    try:
        if trains and not task.trained:
            trainer = contender.trainer(study.final_steps, values)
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
