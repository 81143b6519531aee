"""A front's worth: what it offers on average, over a grid of budgets. This is its hypervolume."""

from collections.abc import Sequence

import numpy as np

from duidd.studies.search.records import Trial, pareto_front, score

_STEPS, _CELLS = 24, 1000  # of the grid: along an axis at most, and in all
_USELESS_DB = 6.0  # this far behind the best, a receiver counts as none


def thinned_front(trials: Sequence[Trial], count: int, keys: Sequence[str]) -> list[Trial]:
    """The best trial, and those of the front that the budgets would miss most."""
    front = pareto_front(trials, keys)
    if len(front) <= count:
        return front

    def costs(group: Sequence[Trial]) -> np.ndarray:
        return np.array([[getattr(each, key) for key in keys] for each in group], float)

    steps = min(_STEPS, round(_CELLS ** (1 / len(keys))))
    axes = np.linspace(costs(trials).min(axis=0), costs(trials).max(axis=0), steps).T
    caps = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(keys))

    def loss_without(trial: Trial) -> float:
        """The logarithm keeps hopeless budgets from outweighing the others."""
        others = [each for each in front if each is not trial]
        behind = np.array([[score(each) - score(front[0])] for each in others])
        afforded = np.where((costs(others)[:, None] <= caps).all(axis=-1), behind, np.inf)
        return float(np.log1p(afforded.min(axis=0).clip(max=_USELESS_DB)).sum())

    while len(front) > count:
        front.remove(min(reversed(front[1:]), key=loss_without))
    return front
