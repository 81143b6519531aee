"""Working out a `FactoredChannel` in a kernel, a *chunk* of subcarriers at a time.

A kernel fetches the rows of a *span* of chunks, which stay in the cache, and then goes through the symbols.
So it reads and writes the grid in long runs, which the CPU fetches ahead.
"""

import numpy as np

from duidd.core.vectors.compiler import inline
from duidd.core.vectors.simd import load, load_first, make_complex, splat, store
from duidd.core.vectors.vector_math import Vector, load_some
from duidd.core.vectors.vector_types import LANES

CHUNK = 4 * LANES
SPAN = 640  # subcarriers
AHEAD = 8 * LANES  # elements by which the grid is prefetched


@inline
def fetch(rows: np.ndarray, start: int, chunks: np.ndarray) -> None:
    """One frame's rows on the span from the subcarrier `start` on, and zeros beyond their end."""
    count = rows.shape[4]
    for u, b, part, k in np.ndindex(rows.shape[:4]):
        row = rows[u, b, part, k]
        for number in range(len(chunks)):
            for c in range(0, CHUNK, LANES):
                s = start + number * CHUNK + c
                store(
                    chunks,
                    (number, u, 2 * b + part, k, c),
                    load_first(row, s, count - s) if s < count else splat(0),
                )


@inline
def combine(chunk: np.ndarray, shapes: np.ndarray, t: int, h: np.ndarray) -> None:
    """The channel of symbol t on a chunk, before the offsets turn it."""
    for u in range(len(chunk)):
        for part in range(chunk.shape[1]):
            first = second = third = fourth = splat(0)
            for k in range(chunk.shape[2]):
                weight = shapes[u, t, k]
                first += load(chunk, (u, part, k, 0)) * weight
                second += load(chunk, (u, part, k, LANES)) * weight
                third += load(chunk, (u, part, k, 2 * LANES)) * weight
                fourth += load(chunk, (u, part, k, 3 * LANES)) * weight
            store(h, (u, part, 0), first)
            store(h, (u, part, LANES), second)
            store(h, (u, part, 2 * LANES), third)
            store(h, (u, part, 3 * LANES), fourth)


@inline
def entry(h: np.ndarray, u: int, b: int, c: int) -> Vector:
    """Of `combine`'s result."""
    return make_complex(load(h, (u, 2 * b, c)), load(h, (u, 2 * b + 1, c)))


@inline
def turn(along: np.ndarray, across: np.ndarray, f: int, u: int, t: int, s: int) -> Vector:
    """The phases that the offsets add, from subcarrier s on."""
    if not len(along):
        return make_complex(splat(1), splat(0))
    phase = along[f, u, t]
    return load_some(across[f, u], s, across.shape[3] - s) * make_complex(phase.real, phase.imag)


@inline
def repeat(planes: np.ndarray, period: int) -> None:
    """Fills planes [2, place] beyond their first period."""
    for part in range(2):
        for place in range(period, planes.shape[1]):
            planes[part, place] = planes[part, place - period]
