"""Values for some of a batch's streams, left in the arrays that made them.

Frames leave a pass at different steps. Nothing is copied when they do: a step takes the rows that it needs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.support.nests import map_present
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel

# Rising numbers of streams (frame · streams + stream) or of frames: int [row, column] or [row].
Rows = np.ndarray


@kernel
def _move(
    own: Rows, values: np.ndarray, wanted: Rows, taken: np.ndarray, origins: np.ndarray, part: int, back: bool
) -> int:
    """Copy a part's rows to those `wanted` that no later part has, or `back`. Returns how many.

    `origins` has the part that each wanted row comes from, or −1.
    """
    at = moved = 0
    for place in range(len(wanted)):
        while at < len(own) - 1 and own[at] < wanted[place]:
            at += 1
        if own[at] == wanted[place] and origins[place] <= part:
            source, target = (taken[place], values[at]) if back else (values[at], taken[place])
            for byte in range(len(source)):
                target[byte] = source[byte]
            origins[place], moved = part, moved + 1
    return moved


def _as_bytes(rows: Rows, values: np.ndarray) -> tuple[Rows, np.ndarray]:
    if not (values.flags.c_contiguous and values.flags.writeable):  # as a definition's results may be
        values = values.copy()
    return rows.ravel(), values.reshape(rows.size, -1).view(np.uint8)


class SparseRows:
    """Each part is some rows and their values. A later part covers an earlier one; the rest is zero."""

    def __init__(self, parts: tuple[tuple[Rows, np.ndarray], ...] = ()) -> None:
        self.parts = parts

    @classmethod
    def of(cls, rows: Rows, values: np.ndarray) -> "SparseRows":
        return cls(((rows, values),))

    def __or__(self, later: "SparseRows") -> "SparseRows":
        return SparseRows(self.parts + later.parts)

    def in_place(self, rows: Rows) -> tuple[np.ndarray, Rows] | None:
        """The last part's values and the places of `rows` among its own, if it has them all."""
        if not (self.parts and self.parts[-1][0].size):
            return None
        own, values = self.parts[-1]
        places = own.ravel().searchsorted(rows)
        return (values, places) if own.take(places, mode="clip").tobytes() == rows.tobytes() else None

    def take(self, tape: Tape, rows: Rows) -> np.ndarray:
        """The values of `rows`. A last part of just these is given as it is."""
        last_rows, last = self.parts[-1]
        if last_rows is rows or (last_rows.shape == rows.shape and last_rows.tobytes() == rows.tobytes()):
            return last
        taken = arrays.empty(*rows.shape, *last.shape[last_rows.ndim :], dtype=last.dtype)
        wanted, origins = _as_bytes(rows, taken), np.full(rows.size, -1)
        used, missing = {}, rows.size
        for number, part in reversed(list(enumerate(self.parts))):
            if (
                missing
                and part[0].size
                and (moved := _move(*_as_bytes(*part), *wanted, origins, number, False))
            ):
                used[number], missing = part, missing - moved
        if missing:
            wanted[1][origins < 0] = 0

        def pullback(gradient: np.ndarray) -> Arrays:
            given = _as_bytes(rows, np.asarray(gradient, last.dtype))
            gradients = [np.zeros(values.shape, last.dtype) for _, values in used.values()]
            for (number, (own, _)), target in zip(used.items(), gradients, strict=True):
                _move(*_as_bytes(own, target), *given, origins, number, True)
            return gradients

        tape.record([values for _, values in used.values()], [taken], pullback)
        return taken


def map_state(function: Callable[..., Any], state: Any, *others: Any) -> Any:
    """Over the arrays of a block's state. Only a definition's can be nested."""
    if state is None:
        return None
    if isinstance(state, np.ndarray | SparseRows):
        return function(state, *others)
    return map_present(function, state, *others)
