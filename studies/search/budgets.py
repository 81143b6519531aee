"""A front's worth: what it offers on average, over a grid of budgets. This is its hypervolume."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from duidd.studies.search.records import Trial, pareto_front, score

_STEPS, _CELLS = 24, 1000  # of the grid: along an axis at most, and in all
_SOFTENING_DB = 1.0
_USELESS_DB = 6.0  # this far behind the best, a receiver counts as none


def softened(behind_db: Any) -> Any:
    """A loss that grows slowly, so that hopeless patterns do not outweigh the good ones."""
    return np.log(behind_db + _SOFTENING_DB)


class Budgets:
    """Caps on each of `keys`, evenly spaced from the cheapest of `costs` to the dearest."""

    def __init__(self, costs: Sequence[Any], keys: Sequence[str]) -> None:
        self._keys = keys
        table, steps = self._table(costs), min(_STEPS, round(_CELLS ** (1 / len(keys))))
        axes = np.linspace(table.min(axis=0), table.max(axis=0), steps).T
        self._caps = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(keys))

    def _table(self, costs: Sequence[Any]) -> np.ndarray:
        return np.array([[getattr(cost, key) for key in self._keys] for cost in costs], float)

    def afford(self, costs: Sequence[Any]) -> np.ndarray:
        """[cost, budget]."""
        return np.asarray((self._table(costs)[:, None] <= self._caps).all(axis=-1))

    def losses(self, measured: Sequence[Trial]) -> np.ndarray:
        """[budget]: how far the best that it affords lies behind the best of all, softened."""
        figures = np.array(list(map(score, measured)))
        behind = np.where(self.afford(measured), (figures - figures.min())[:, None], np.inf)
        return np.asarray(softened(behind.min(axis=0).clip(max=_USELESS_DB)))


def thinned_front(trials: Sequence[Trial], count: int, keys: Sequence[str]) -> list[Trial]:
    """The best trial, and those of the front that the budgets would miss most."""
    front = pareto_front(trials, keys)
    if len(front) <= count:
        return front
    budgets = Budgets(trials, keys)

    def loss_without(trial: Trial) -> float:
        return float(budgets.losses([each for each in front if each is not trial]).sum())

    while len(front) > count:
        front.remove(min(reversed(front[1:]), key=loss_without))
    return front
