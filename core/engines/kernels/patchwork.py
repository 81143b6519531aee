"""Values for some of a batch's streams, left in the arrays that made them.

Frames leave a pass at different steps. Nothing is copied when they do: a step takes the rows that it needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.tensorflow.definitions import map_present
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel

Words = np.ndarray  # int [row, user]: streams, each numbered frame · users + user; or [row]: frames


@kernel
def _copy_rows(source: np.ndarray, origins: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    for index in range(len(places)):
        row, place = source[origins[index]], target[places[index]]
        for at in range(len(row)):
            place[at] = row[at]


def _copy(source: np.ndarray, origins: np.ndarray, target: np.ndarray, places: np.ndarray, size: int) -> None:
    source = np.ascontiguousarray(source).reshape(-1, size)
    _copy_rows(source.view(np.uint8), origins, target.reshape(-1, size).view(np.uint8), places)


@dataclass(frozen=True)
class Patchwork:
    """Each patch is some words and their values. A later patch covers an earlier one; the rest is zero."""

    patches: tuple[tuple[Words, np.ndarray], ...] = ()

    @classmethod
    def of(cls, words: Words, values: np.ndarray) -> "Patchwork":
        return cls(((words, values),))

    def __or__(self, later: "Patchwork") -> "Patchwork":
        return Patchwork(self.patches + later.patches)

    def take(self, tape: Tape, words: Words) -> np.ndarray:
        """The values of `words`. A patch of just these is given as it is."""
        own, values = self.patches[-1]
        if own is words:
            return values
        shape, dtype, missing = values.shape[own.ndim :], values.dtype, words.size
        moves: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # values, from which rows, to which
        wanted = np.full(1 + max(words.max(), *(own.max(initial=0) for own, _ in self.patches)), -1)
        wanted[words.ravel()] = np.arange(words.size)
        for own, values in reversed(self.patches):
            if missing and len(origins := np.flatnonzero((places := wanted[own.ravel()]) >= 0)):
                if not moves and np.array_equal(own, words):
                    return values
                moves.append((values, origins, places[origins]))
                wanted[own.ravel()], missing = -1, missing - len(origins)
        result, size = arrays.empty(*words.shape, *shape, dtype=dtype), math.prod(shape)
        if missing:
            result.fill(0)
        for values, origins, places in moves:
            _copy(values, origins, result, places, size)

        def pullback(gradient: np.ndarray) -> Arrays:
            gradient, gradients = (
                np.asarray(gradient, dtype),
                [np.zeros(values.shape, dtype) for values, *_ in moves],
            )
            for (_, origins, places), target in zip(moves, gradients, strict=True):
                _copy(gradient, places, target, origins, size)
            return gradients

        tape.record([values for values, *_ in moves], [result], pullback)
        return result


def map_state(function: Callable[..., Any], state: Any, *others: Any) -> Any:
    """Over the arrays of a block's state. Only a definition's can be nested."""
    if state is None:
        return None
    return (
        function(state, *others)
        if isinstance(state, np.ndarray | Patchwork)
        else map_present(function, state, *others)
    )
