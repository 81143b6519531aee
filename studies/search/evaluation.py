"""The work of a trial and of a finalist. It runs on any worker, and returns everything by value."""

import time
from dataclasses import dataclass, replace

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights, as_lists
from duidd.core.interfaces.randomness import Purpose
from duidd.core.patterns.pattern import parse_pattern
from duidd.core.support.errors import NumericalError
from duidd.registry.discovery import installed
from duidd.studies.bench import Bench
from duidd.studies.results import Performance, performance
from duidd.studies.search.features import warm_start
from duidd.studies.search.settings import Study
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.training.recipes import RECIPES, Recipe
from duidd.studies.training.trainer import Trained, Trainer

# A trial is pruned once it lies this many dB behind its rival. Shared frames make small gaps reliable.
_BEHIND_UNTRAINED, _BEHIND_TRAINED = 1.0, 0.08
_FIRST_LOOK, _SECOND_LOOK = 8, 3  # divisors of the ranking frames


@dataclass(frozen=True)
class Task:
    study: Study
    pattern: str
    donor: Weights | None  # the nearest finished pattern; for a finalist, its own trial
    guess_db: float
    rival_db: float | None = None
    trained: bool = False  # the donor is this very pattern after its training, which is only measured again


@dataclass(frozen=True)
class Outcome:
    state: str
    note: str = ""
    threshold: Estimate | None = None
    values: Values | None = None
    trained: Trained | None = None
    seconds: float = 0


def recipe_for(steps: int) -> Recipe:
    return replace(RECIPES["fast"], steps=steps)


def _prepare(bench: Bench, task: Task) -> tuple[Receiver, Values]:
    receiver = bench.receiver(task.pattern)
    if task.donor is None:
        return receiver, receiver.starting_values()
    return receiver, warm_start(
        receiver, parse_pattern(task.donor.pattern, installed()), task.donor.parameters
    )


def _rank(bench: Bench, task: Task) -> Outcome:
    study, (receiver, values) = task.study, _prepare(bench, task)

    def simulator(values: Values) -> Simulator:
        return Simulator(bench, receiver, values, study.seed, Purpose.TUNE)

    def look(simulator: Simulator, divisor: int, guess_db: float) -> Estimate | None:
        frames = max(study.ranking_frames // divisor, min(study.ranking_frames, round(3 / study.target_bler)))
        return find_threshold(simulator, study.target_bler, Stopping.exactly(frames), guess_db, rough=True)[0]

    def behind(threshold: Estimate | None, margin: float) -> bool:
        return threshold is None or (task.rival_db is not None and threshold.value > task.rival_db + margin)

    current, trained = simulator(values if task.trained else receiver.starting_values()), None
    threshold = look(current, _FIRST_LOOK, task.guess_db)
    if as_lists(values) != as_lists(current.values):
        # Borrowed values must earn their place, or drift passes from trial to trial. Without early exit,
        # those that spoil a codeword once it is found cannot pass.
        warm = replace(simulator(values), early_exit=False)
        other = look(warm, _FIRST_LOOK, threshold.value if threshold else task.guess_db)
        if other and (threshold is None or other.value < threshold.value):
            current, threshold = simulator(values), other
    if threshold is None or behind(threshold, _BEHIND_UNTRAINED):
        return Outcome(
            "pruned",
            "before training" if threshold else "never reaches the target",
            threshold,
            current.values,
        )
    if study.steps and receiver.parameters and not task.trained:
        trainer = Trainer(bench, receiver, recipe_for(study.steps), study.seed, current.values)
        trained = trainer.train()
        current = simulator(trained.values)
    note = "training diverged; the last good weights are kept" if trained and trained.diverged else ""
    for divisor in (_SECOND_LOOK, 1):
        threshold = look(current, divisor, threshold.value)
        if threshold is None or (divisor > 1 and behind(threshold, _BEHIND_TRAINED)):
            return Outcome("pruned", note or "after training", threshold, current.values, trained)
    return Outcome("complete", note, threshold, current.values, trained)


def try_pattern(bench: Bench, task: Task) -> Outcome:
    start = time.perf_counter()
    try:
        outcome = _rank(bench, task)
    except Exception as error:  # a plugin's fault ends its trial, not the study
        outcome = Outcome(
            "failed", str(error) if isinstance(error, NumericalError) else f"{type(error).__name__}: {error}"
        )
    return replace(outcome, seconds=time.perf_counter() - start)


def try_finalist(bench: Bench, task: Task) -> tuple[Performance, Values] | str:
    """Longer training, then frames that no choice was based on. A failure comes back as its message."""
    study, (receiver, values) = task.study, _prepare(bench, task)
    trains = bool(study.final_steps and receiver.parameters)
    try:
        if trains and not task.trained:
            trainer = Trainer(bench, receiver, recipe_for(study.final_steps), study.seed, values)
            values = trainer.train(trainer.checkpoint_path()).values
        simulator = Simulator(bench, receiver, values, study.seed, stored=True)
        measured = find_threshold(
            simulator, study.target_bler, Stopping.exactly(study.reporting_frames), task.guess_db
        )
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return performance(task.pattern, receiver, trains, *measured), values
