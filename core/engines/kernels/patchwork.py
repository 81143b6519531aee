"""Values for some of a batch's streams, left in the arrays that made them.

Frames leave a pass at different steps. Nothing is copied when they do: a step takes the rows that it needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.tensorflow.definitions import map_present
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel

Rows = (
    np.ndarray
)  # int [row, column] or [row]: the numbers of streams, frame · streams + stream, or of frames


@kernel
def _copy_rows(source: np.ndarray, origins: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    for index in range(len(places)):
        row, place = source[origins[index]], target[places[index]]
        for at in range(len(row)):
            place[at] = row[at]


def _copy(source: np.ndarray, origins: np.ndarray, target: np.ndarray, places: np.ndarray, size: int) -> None:
    source = np.ascontiguousarray(source).reshape(-1, size)
    _copy_rows(source.view(np.uint8), origins, target.reshape(-1, size).view(np.uint8), places)


class _Move(NamedTuple):
    """What one patch gives."""

    rows: Rows
    values: np.ndarray
    origins: np.ndarray  # among the patch's rows
    places: np.ndarray  # among those that are wanted


@dataclass(frozen=True)
class Patchwork:
    """Each patch is some rows and their values. A later patch covers an earlier one; the rest is zero."""

    patches: tuple[tuple[Rows, np.ndarray], ...] = ()

    @classmethod
    def of(cls, rows: Rows, values: np.ndarray) -> "Patchwork":
        return cls(((rows, values),))

    def __or__(self, later: "Patchwork") -> "Patchwork":
        return Patchwork(self.patches + later.patches)

    def take(self, tape: Tape, rows: Rows) -> np.ndarray:
        """The values of `rows`. A patch of just these is given as it is."""
        last_rows, last_values = self.patches[-1]
        if last_rows is rows:
            return last_values
        moves = self._moves(rows)
        if len(moves) == 1 and np.array_equal(moves[0].rows, rows):
            return moves[0].values
        shape, dtype = last_values.shape[last_rows.ndim :], last_values.dtype
        result, size = arrays.empty(*rows.shape, *shape, dtype=dtype), math.prod(shape)
        if sum(len(move.origins) for move in moves) < rows.size:
            result.fill(0)
        for move in moves:
            _copy(move.values, move.origins, result, move.places, size)

        def pullback(gradient: np.ndarray) -> Arrays:
            gradient = np.asarray(gradient, dtype)
            gradients = [np.zeros(move.values.shape, dtype) for move in moves]
            for move, target in zip(moves, gradients, strict=True):
                _copy(gradient, move.places, target, move.origins, size)
            return gradients

        tape.record([move.values for move in moves], [result], pullback)
        return result

    def _moves(self, rows: Rows) -> list[_Move]:
        """From the latest patch to the earliest, until every row is found."""
        highest = max(rows.max(), *(own.max(initial=0) for own, _ in self.patches))
        place_of = np.full(1 + highest, -1)  # of each number that is still missing, among `rows`
        place_of[rows.ravel()] = np.arange(rows.size)
        moves, missing = [], rows.size
        for own, values in reversed(self.patches):
            places = place_of[own.ravel()]
            origins = np.flatnonzero(places >= 0)
            if len(origins):
                moves.append(_Move(own, values, origins, places[origins]))
                place_of[own.ravel()] = -1
                missing -= len(origins)
            if not missing:
                break
        return moves


def map_state(function: Callable[..., Any], state: Any, *others: Any) -> Any:
    """Over the arrays of a block's state. Only a definition's can be nested."""
    if state is None:
        return None
    if isinstance(state, np.ndarray | Patchwork):
        return function(state, *others)
    return map_present(function, state, *others)
