"""A small matrix in each lane, real or complex: [row, column, (2,) lane]."""

import numpy as np

from duidd.core.vectors.compiler import inline
from duidd.core.vectors.simd import load, maximum, real, store
from duidd.core.vectors.vector_math import Vector


@inline
def invert(matrix: np.ndarray, least_pivot: Vector) -> None:
    """In place, as `maths.linalg.inverse`."""
    size = len(matrix)
    for k in range(size):
        reciprocal = 1 / maximum(real(load(matrix, (k, k, 0))), least_pivot)
        store(matrix, (k, k, 0), 1.0)
        for j in range(size):
            store(matrix, (k, j, 0), load(matrix, (k, j, 0)) * reciprocal)
        for i in range(size):
            if i != k:
                factor = load(matrix, (i, k, 0))
                store(matrix, (i, k, 0), 0.0)
                for j in range(size):
                    store(matrix, (i, j, 0), load(matrix, (i, j, 0)) - factor * load(matrix, (k, j, 0)))


@inline
def row_times(matrix: np.ndarray, row: int, matrix_at: int, vector: np.ndarray, vector_at: int) -> Vector:
    """One entry of matrix·vector. The two `_at` are the first lanes to read."""
    result = load(matrix, (row, 0, matrix_at)) * load(vector, (0, vector_at))
    for j in range(1, len(vector)):
        result += load(matrix, (row, j, matrix_at)) * load(vector, (j, vector_at))
    return result


@inline
def product_entry(left: np.ndarray, left_at: int, right: np.ndarray, right_at: int, i: int, j: int) -> Vector:
    """Entry (i, j) of left·right."""
    result = load(left, (i, 0, left_at)) * load(right, (0, j, right_at))
    for k in range(1, len(right)):
        result += load(left, (i, k, left_at)) * load(right, (k, j, right_at))
    return result
