"""A front's worth: what it offers on average, over a grid of budgets. This is its hypervolume."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from duidd.studies.search.records import Trial, pareto_front

_STEPS = 24
_SOFTENING_DB = 1.0
_USELESS_DB = 6.0  # this far behind the best, a receiver counts as none


def softened(behind_db: Any) -> Any:
    """A loss that grows slowly, so that hopeless patterns do not outweigh the good ones."""
    return np.log(behind_db + _SOFTENING_DB)


class Budgets:
    """Caps on multiplications and iterations, evenly spaced from the cheapest of `costs` to the dearest."""

    def __init__(self, costs: Sequence[Any]) -> None:
        table = self._table(costs)
        axes = np.linspace(table.min(axis=0), table.max(axis=0), _STEPS).T
        self._caps = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    @staticmethod
    def _table(costs: Sequence[Any]) -> np.ndarray:
        return np.array([(cost.detector_mults, cost.decoder_iterations) for cost in costs], float)

    def afford(self, costs: Sequence[Any]) -> np.ndarray:
        """[cost, budget]."""
        return np.asarray((self._table(costs)[:, None] <= self._caps).all(axis=-1))

    def losses(self, measured: Sequence[Trial]) -> np.ndarray:
        """[budget]: how far the best that it affords lies behind the best of all, softened."""
        figures = np.array([trial.ebno_at_target for trial in measured], float)
        behind = np.where(self.afford(measured), (figures - figures.min())[:, None], np.inf)
        return np.asarray(softened(behind.min(axis=0).clip(max=_USELESS_DB)))


def thinned_front(trials: Sequence[Trial], count: int) -> list[Trial]:
    """The best trial, and those of the front that the budgets would miss most."""
    front = pareto_front(trials)
    if len(front) <= count:
        return front
    budgets = Budgets(trials)

    def loss_without(trial: Trial) -> float:
        return float(budgets.losses([each for each in front if each is not trial]).sum())

    while len(front) > count:
        front.remove(min(reversed(front[1:]), key=loss_without))
    return front
