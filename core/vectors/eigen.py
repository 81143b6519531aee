"""The eigenvalues and eigenvectors of a Hermitian matrix in each lane, by Jacobi's rotations."""

import numpy as np

from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import (
    absolute,
    conj,
    flip,
    lane_bits,
    load,
    maximum,
    real,
    splat,
    sqrt,
    store,
    where,
)
from duidd.core.vectors.vector_math import Vector, dot
from duidd.core.vectors.vector_types import LANES

_NEGLIGIBLE = 1e-13  # an entry's |·|², in a matrix of trace 1
_MOST_SWEEPS = 12


@inline
def _mix(first: Vector, second: Vector, cosine: Vector, sine: Vector) -> tuple[Vector, Vector]:
    return first * cosine - second * conj(sine), first * sine + second * cosine


@inline
def _rotate(matrix: np.ndarray, vectors: np.ndarray, p: int, q: int) -> bool:
    """Make the entry (p, q) zero. False if it is negligible in every lane."""
    entry = load(matrix, (p, q, 0))
    size = dot(entry, entry)
    if not lane_bits(size > _NEGLIGIBLE):
        return False
    upper, lower = real(load(matrix, (p, p, 0))), real(load(matrix, (q, q, 0)))
    gap = lower - upper
    ratio = flip(2 / (absolute(gap) + sqrt(gap * gap + 4 * size) + 1e-15), gap)
    ratio = where(size > _NEGLIGIBLE, ratio, 0)  # the angle's tangent over |entry|
    cosine = 1 / sqrt(1 + ratio * ratio * size)
    sine = entry * (ratio * cosine)
    for k in range(len(matrix)):
        if k != p and k != q:
            first, second = _mix(load(matrix, (k, p, 0)), load(matrix, (k, q, 0)), cosine, sine)
            store(matrix, (k, p, 0), first)
            store(matrix, (k, q, 0), second)
            store(matrix, (p, k, 0), conj(first))
            store(matrix, (q, k, 0), conj(second))
    for k in range(len(vectors)):
        first, second = _mix(load(vectors, (k, p, 0)), load(vectors, (k, q, 0)), cosine, sine)
        store(vectors, (k, p, 0), first)
        store(vectors, (k, q, 0), second)
    store(matrix, (p, p, 0), upper - ratio * size)
    store(matrix, (q, q, 0), lower + ratio * size)
    store(matrix, (p, q, 0), 0.0)
    store(matrix, (q, p, 0), 0.0)
    return True


@kernel
def _decompose(
    matrices: np.ndarray, work: np.ndarray, turned: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> None:
    frames, size, width = values.shape
    for f in range(frames):
        for c in range(0, width, LANES):
            trace = splat(0)
            for i in range(size):
                trace += real(load(matrices, (f, i, i, c)))
            trace = maximum(trace, 1e-30)
            for i, j in np.ndindex(size, size):
                store(work, (i, j, 0), load(matrices, (f, i, j, c)) * (1 / trace))
            for i, j in np.ndindex(len(turned), size):
                store(turned, (i, j, 0), splat(i == j))
            for _ in range(_MOST_SWEEPS):
                moved = False
                for p in range(size):
                    for q in range(p + 1, size):
                        moved |= _rotate(work, turned, p, q)
                if not moved:
                    break
            for i in range(size):
                store(values, (f, i, c), real(load(work, (i, i, 0))) * trace)
            for i, j in np.ndindex(len(turned), size):
                store(vectors, (f, i, j, c), load(turned, (i, j, 0)))


def decompose(matrices: np.ndarray, with_vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of planes [frame, row, column, 2, place] that are not negative definite.

    The eigenvalues are [frame, number, place], in no order. The eigenvectors are the columns of such planes.
    """
    frames, size, _, _, width = matrices.shape
    rows = size * with_vectors
    values, vectors = arrays.empty(frames, size, width), arrays.empty(frames, rows, size, 2, width)
    _decompose(
        matrices, arrays.empty(size, size, 2, LANES), arrays.empty(rows, size, 2, LANES), values, vectors
    )
    return values, vectors
