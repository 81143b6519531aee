"""Where a recording's failures gather: by user, by MCS, by the slot's number, or in time."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

_SPANS = 64  # into which time is cut, at most
_EVIDENT = 3.0  # nats by which a cluster must shorten the description of the failures
_MOST_CLUSTERS, _MOST_NAMED = 3, 8


class Place(NamedTuple):
    """Of a block."""

    rnti: int
    mcs: int
    number: int  # in the radio frame
    slot: int  # its index


class Cluster(NamedTuple):
    failures: int
    blocks: int
    axis: int | None  # of `Place`; None for the failures that gather nowhere
    values: list[int]  # along that axis; in time, the first and the last

    def holds(self, place: Place) -> bool:
        if self.axis == Place._fields.index("slot"):
            return self.values[0] <= place.slot <= self.values[1]
        return self.axis is None or place[self.axis] in self.values

    def __str__(self) -> str:
        """Such as "3 of the 4 blocks of RNTI 7"."""
        if self.axis is None:
            return f"{self.failures} of {self.blocks} blocks"
        named = ", ".join(map(str, self.values[:_MOST_NAMED])) + ", …" * (len(self.values) > _MOST_NAMED)
        where = (
            f"of RNTI {named}",
            f"with MCS {named}",
            f"in each radio frame's slot {named}",
            f"from slot {self.values[0]} to {self.values[-1]}",
        )
        return f"{self.failures} of the {self.blocks} blocks {where[self.axis]}"


class Tally:
    """Blocks by their place and their fate. Time is cut ever more coarsely, so it does not grow with it."""

    def __init__(self) -> None:
        self._counts, self._span, self._last = Counter[tuple[int, int, int, int, int]](), 1, 0

    def add(self, place: Place, fate: int) -> None:
        while place.slot >= _SPANS * self._span:
            self._span, finer, self._counts = 2 * self._span, self._counts, Counter()
            for (rnti, mcs, number, time, its_fate), count in finer.items():
                self._counts[rnti, mcs, number, time // 2, its_fate] += count
        self._counts[place.rnti, place.mcs, place.number, place.slot // self._span, fate] += 1
        self._last = place.slot

    def clusters(self, fate: int) -> Iterator[Cluster]:
        """Of the blocks with this fate, the clearest first; and then those that are left."""
        keys, counts = np.array(list(self._counts)), np.array(list(self._counts.values()))
        failures = counts * (keys[:, 4] == fate)
        for _ in range(_MOST_CLUSTERS):
            gain, axis, values = max(_best_along(keys, failures, counts, axis) for axis in range(4))
            if gain < _EVIDENT:
                break
            inside = np.isin(keys[:, axis], values)
            if axis == 3:
                values = [values[0] * self._span, min((values[-1] + 1) * self._span - 1, self._last)]
            yield Cluster(int(failures[inside].sum()), int(counts[inside].sum()), axis, values)
            failures, counts = failures * ~inside, counts * ~inside
        if failures.any():
            yield Cluster(int(failures.sum()), int(counts.sum()), None, [])


def _likelihood(failures: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    rate = failures / np.maximum(blocks, 1)
    return np.asarray(xlogy(failures, rate) + xlogy(blocks - failures, 1 - rate))


def _best_along(
    keys: np.ndarray, failures: np.ndarray, blocks: np.ndarray, axis: int
) -> tuple[float, int, list[int]]:
    """The values with a higher rate of failures, and what that gains beyond the cost of naming them."""
    values, members = np.unique(keys[:, axis], return_inverse=True)
    failed, tried = (np.bincount(members, each) for each in (failures, blocks))
    if axis == 3:  # any stretch of time
        order, (starts, stops) = np.arange(len(values)), np.triu_indices(len(values) + 1, 1)
        costs = np.full(len(starts), math.log(len(starts)))
    else:  # the values that fail most often
        order, stops = np.argsort(-failed / tried.clip(1), kind="stable"), 1 + np.arange(len(values))
        starts, costs = 0 * stops, np.array([math.log(math.comb(len(values), each)) for each in stops])
    sums = np.pad(np.cumsum([failed[order], tried[order]], axis=1), ((0, 0), (1, 0)))
    inside, whole = sums[:, stops] - sums[:, starts], sums[:, -1:]
    gains = _likelihood(*inside) + _likelihood(*(whole - inside)) - _likelihood(*whole) - costs
    best = int(np.argmax(gains := gains * (inside[0] * whole[1] > whole[0] * inside[1])))
    return float(gains[best]), axis, sorted(values[order[starts[best] : stops[best]]].tolist())
