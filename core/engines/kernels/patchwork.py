"""Values for some of a batch's code blocks, left in the arrays that made them.

Frames leave a pass at different steps. Nothing is copied when they do: a step takes the rows that it needs.
"""

from dataclasses import dataclass

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel

Words = np.ndarray  # int [row, user]: code blocks, each numbered frame · users + user


@kernel
def _copy_rows(source: np.ndarray, origins: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    for index in range(len(places)):
        row, place = source[origins[index]], target[places[index]]
        for at in range(len(row)):
            place[at] = row[at]


def _copy(source: np.ndarray, origins: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    source = np.ascontiguousarray(source).reshape(source.shape[0] * source.shape[1], -1)
    _copy_rows(source.view(np.uint8), origins, target.reshape(-1, source.shape[1]).view(np.uint8), places)


@dataclass(frozen=True)
class Patchwork:
    """Each patch is some words and their values [row, user, …]. A later patch covers an earlier one."""

    patches: tuple[tuple[Words, np.ndarray], ...] = ()

    @classmethod
    def of(cls, words: Words, values: np.ndarray) -> "Patchwork":
        return cls(((words, values),))

    def __or__(self, later: "Patchwork") -> "Patchwork":
        return Patchwork(self.patches + later.patches)

    def take(self, tape: Tape, words: Words) -> np.ndarray:
        """The values of `words`, which must all be here. A patch of just these is given as it is."""
        if self.patches[-1][0] is words:
            return self.patches[-1][1]
        moves: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # values, from which rows, to which
        wanted = np.full(1 + max(own.max(initial=0) for own, _ in self.patches), -1)
        wanted[words.ravel()] = np.arange(words.size)
        for own, values in reversed(self.patches):
            if len(origins := np.flatnonzero((places := wanted[own.ravel()]) >= 0)):
                if not moves and np.array_equal(own, words):
                    return values
                moves.append((values, origins, places[origins]))
                wanted[own.ravel()] = -1
        result = arrays.empty(*words.shape, *moves[0][0].shape[2:], dtype=moves[0][0].dtype)
        for values, origins, places in moves:
            _copy(values, origins, result, places)

        def pullback(gradient: np.ndarray) -> Arrays:
            gradients = [np.zeros(values.shape, values.dtype) for values, *_ in moves]
            for (_, origins, places), target in zip(moves, gradients, strict=True):
                _copy(np.asarray(gradient, target.dtype), places, target, origins)
            return gradients

        tape.record([values for values, *_ in moves], [result], pullback)
        return result
