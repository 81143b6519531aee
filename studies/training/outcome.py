"""What a training gained, and what it changed most."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.studies.simulation.cautions import early_exit_caution, floor_caution
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.results import Performance, performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.training.trainer import Trained, Trainer

_SHOWN = 5
_FRAMES = (200, 16_000)  # a point, between which it is the training's steps times its batch


@dataclass(frozen=True)
class Change:
    """The entry of a parameter that moved most. `index` counts from 0."""

    name: str
    index: list[int]
    before: float
    after: float


def largest_changes(start: Values, end: Values) -> list[Change]:
    changes = []
    for name in (name for name in end if not np.array_equal(start[name], end[name])):
        index = np.unravel_index(np.abs(end[name] - start[name]).argmax(), start[name].shape)
        changes.append(
            Change(name, list(map(int, index)), float(start[name][index]), float(end[name][index]))
        )
    return sorted(changes, key=lambda change: -abs(change.after - change.before))[:_SHOWN]


class Outcome(NamedTuple):
    performance: Performance
    gain: Estimate | None  # in dB over the start; None if either does not reach the target
    target_bler: float
    cautions: list[str]


def measure_outcome(trainer: Trainer, trained: Trained) -> Outcome:
    """On frames that training never saw. The target BLER is 1%, or 10% for few frames or a high floor."""
    bench, receiver, start, seed = trainer.bench, trainer.receiver, trainer.start, trainer.seed
    frames = min(max(trained.steps * trainer.recipe.batch, _FRAMES[0]), _FRAMES[1])
    stopping = Stopping.exactly(frames)
    for target in (0.01, 0.1) if frames >= 4000 else (0.1,):
        untrained, simulator = (
            Simulator(bench, receiver, values, seed).stratified(stopping, target)
            for values in (start, trained.values)
        )
        before, _ = find_threshold(untrained, target, stopping, trained.ebno_db[1])
        guess = before.value if before else trained.ebno_db[1]
        after, points = find_threshold(simulator, target, stopping, guess)
        if before and after:
            break
    cautions = [early_exit_caution(simulator, points, target)]
    if after:
        cautions.append(floor_caution(simulator, after.value, target))
    found = performance("trained", receiver, True, after, points)
    return Outcome(found, before - after if before and after else None, target, list(filter(None, cautions)))
