"""What every part of one training shares."""

from collections.abc import Mapping
from typing import NamedTuple

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.randomness import Purpose
from duidd.core.support.progress import log
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.training.recipes import Recipe

_WATERFALL_BLER = (0.2, 0.03)


class Case(NamedTuple):
    """The receiver on one of the scenarios that it is trained for."""

    bench: Bench
    receiver: Receiver
    levels: tuple[float, float]  # in dB, between which the frames lie


class Task(NamedTuple):
    cases: list[Case]  # the steps take them in turn
    recipe: Recipe
    seed: int
    losses: Mapping[str, Loss]  # the recipe's, by name

    def loss_at(self, step: int) -> Loss:
        return self.losses[self.recipe.loss_at(min(step, self.recipe.steps - 1))]

    def fitted(self, values: Values) -> Values:
        """With the scales of any integer words found anew, since they follow from the other values."""
        return self.cases[0].receiver.with_scales(values)

    def simulator(self, case: Case, values: Values, early_exit: bool = True) -> Simulator:
        """On the frames that are kept for tuning."""
        return Simulator(case.bench, case.receiver, values, self.seed, Purpose.TUNE, early_exit)


def choose_levels(
    bench: Bench, receiver: Receiver, start: Values, recipe: Recipe, seed: int
) -> tuple[float, float]:
    """The recipe's own range, the receiver's waterfall or the scenario's range."""
    fallback = recipe.ebno_db or bench.link.training_levels
    if recipe.ebno_db or not recipe.adaptive:
        return fallback
    simulator, ends = Simulator(bench, receiver, start, seed, Purpose.TUNE), [0.0]
    for bler in _WATERFALL_BLER:
        threshold, _ = find_threshold(
            simulator, bler, Stopping.exactly(round(10 / bler)), ends[-1], rough=True
        )
        if threshold is None:
            log.warning("this receiver does not cross %g BLER; training at %g to %g dB", bler, *fallback)
            return fallback
        ends.append(round(threshold.value, 2))
    return min(ends[1:]), max(ends[1:])
