"""A good sequence of rows for a number of edge updates, from a Gaussian model of the base graph.

The model is a protograph EXIT analysis. A message is the variance of a consistent
Gaussian LLR. Variances add at a bit, and their reciprocals in the sense of information add at a check.
"""

import functools
import itertools
import random
from collections.abc import Sequence

import numpy as np

from duidd.core import TannerGraph
from duidd.plugins.decoders.row_edits import EDITS, Rows

MOST_ROWS, MOST_VISITS = 64, 48  # beyond these, planning takes too long and gains little
_GENERATIONS, _CHILDREN, _PARENTS = 150, 100, 5
_CERTAIN = 400.0  # a variance
_DESIGN_DOUBT = 3e-3  # an information bit's doubt after the first sequence; it sets the model's SNR
_H1, _H2, _H3 = 0.3073, 0.8935, 1.1064  # J(σ) ≈ (1 − 2^(−H1·σ^(2·H2)))^H3


def _doubt(variance: np.ndarray) -> np.ndarray:
    """1 − J, the information that is missing."""
    return np.asarray(1 - (1 - np.exp2(-_H1 * variance.clip(1e-6, _CERTAIN) ** _H2)) ** _H3)


def _reciprocal(variance: np.ndarray) -> np.ndarray:
    """The variance whose information is 1 − J."""
    return np.asarray((-np.log2(1 - _doubt(variance) ** (1 / _H3)) / _H1) ** (1 / _H2))


class _Model:
    """An extra column is certain, and pads the rows. An extra row of it alone pads the sequences."""

    def __init__(self, graph: TannerGraph) -> None:
        self._columns = np.full((len(graph.rows) + 1, max(map(len, graph.rows))), graph.columns)
        for padded, row in zip(self._columns, graph.rows, strict=False):
            padded[: len(row)] = [column for column, _ in row]
        self._sent, self._info, known = (
            np.bincount(bits // graph.lifting, minlength=graph.columns + 1) / graph.lifting
            for bits in (graph.sent, graph.info, graph.known_zero)
        )
        known[-1] = 1
        self._certain = known == 1
        self._sent /= np.where(self._certain, 1, 1 - known)

    def doubts(self, sequences: Sequence[Rows], channel: np.ndarray) -> np.ndarray:
        """Of the information bits after each sequence, for the `channel`'s variance [sequence or 1, 1]."""
        each = np.arange(len(sequences))
        posterior = np.where(self._certain, _CERTAIN, channel * self._sent) * np.ones((len(each), 1))
        messages = np.zeros((len(each), *self._columns.shape))
        for rows in map(np.array, itertools.zip_longest(*sequences, fillvalue=-1)):
            place = each[:, None], self._columns[rows]
            incoming = posterior[place] - messages[each, rows]
            duals = _reciprocal(incoming)
            new = _reciprocal(duals.sum(axis=1, keepdims=True) - duals) * ~self._certain[place[1]]
            messages[each, rows], posterior[place] = new, incoming + new
        return np.asarray(_doubt(posterior) @ self._info / self._info.sum())


@functools.lru_cache(maxsize=64)
def planned(graph: TannerGraph, start: Rows, before: Rows = ()) -> Rows:
    """With at most the edge updates of `start`, for a decoder that follows the rows `before`.

    The best of many small edits are kept, generation after generation, from a fixed seed.
    """
    model = _Model(graph)
    generator = random.Random(0)
    edges = list(map(graph.edges_in, range(len(graph.rows))))
    budget, channels = sum(edges[row] for row in start), np.geomspace(0.5, 100, 100)[:, None]
    channel = channels[
        np.abs(model.doubts([before + start] * len(channels), channels) - _DESIGN_DOUBT).argmin()
    ]

    def child(rows: Rows) -> Rows:
        for edit in generator.choices(EDITS, k=generator.randint(1, 2)):
            rows = edit(rows, len(edges), generator)
        return rows

    parents = [start]
    for _ in range(_GENERATIONS):
        children = (child(generator.choice(parents)) for _ in range(_CHILDREN))
        fitting = [
            rows for rows in dict.fromkeys([*parents, *children]) if sum(edges[row] for row in rows) <= budget
        ]
        ranks = np.argsort(model.doubts([before + rows for rows in fitting], channel), kind="stable")
        parents = [fitting[rank] for rank in ranks[:_PARENTS]]
    return parents[0]
