"""Differentiable algebra for very many small matrices, real or complex, with broadcasting.

`tf.linalg` loops over the matrices. These functions work on all of them at once, entry by entry.
"""

from duidd.core.maths.dispatch import overridable
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor


@overridable
def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """[…, M, N] times […, N]."""
    columns = zip(ops.unstack(matrix, axis=-1), ops.unstack(vector, axis=-1), strict=True)
    terms = [column * entry[..., None] for column, entry in columns]
    return sum(terms[1:], terms[0])


@overridable
def scale(values: Tensor, factor: Tensor) -> Tensor:
    """Real or complex `values` times a real `factor`."""
    if not values.dtype.is_complex:
        return values * factor
    return ops.complex(ops.math.real(values) * factor, ops.math.imag(values) * factor)


@overridable
def abs2(values: Tensor) -> Tensor:
    """|values|², with a finite gradient at zero."""
    return ops.square(ops.math.real(values)) + ops.square(ops.math.imag(values))


@overridable
def mean_over_symbols(values: Tensor) -> Tensor:
    """[frame, symbol, subcarrier, …] → [frame, 1, subcarrier, …]."""
    return ops.reduce_mean(values, 1, keepdims=True)


@overridable
def dft(values: Tensor, axis: int, inverse: bool = False) -> Tensor:
    """The unitary discrete Fourier transform of complex `values` along an axis."""
    order = list(range(len(values.shape)))
    order[axis], order[-1] = order[-1], order[axis]
    transformed = (ops.signal.ifft if inverse else ops.signal.fft)(ops.transpose(values, order))
    return scale(ops.transpose(transformed, order), values.shape[axis] ** (0.5 if inverse else -0.5))


@overridable
def diagonal(matrix: Tensor) -> Tensor:
    """The real part of the diagonal of […, N, N]."""
    return ops.reduce_sum(ops.math.real(matrix) * ops.eye(matrix.shape[-1]), -1)


def product_diagonal(left: Tensor, right: Tensor) -> Tensor:
    """The real part of the diagonal of `left @ right`."""
    return ops.reduce_sum(ops.math.real(left * ops.linalg.matrix_transpose(right)), -1)


@overridable
def inverse(matrix: Tensor, least_pivot: float = 1e-12) -> Tensor:
    """The inverse of […, N, N], by Gauss-Jordan elimination without pivoting.

    The matrix must be positive definite up to a scaling of its columns, as G·diag(ν) + I is. Rounding
    cannot take a pivot below `least_pivot`.
    """
    size = matrix.shape[-1]
    eye = ops.eye(size, dtype=matrix.dtype)
    work = ops.transpose(ops.reshape(matrix, [-1, size, size]), [1, 2, 0])  # [N, N, matrices]
    for k in range(size):
        here = eye[k][:, None]
        pivot = ops.maximum(ops.math.real(work[k, k]), least_pivot)
        row = scale(work[k] * (1 - here) + here, 1 / pivot)
        column = work[:, k] * (1 - here) - here
        work = work * ((1 - here)[:, None] * (1 - here)[None]) - column[:, None] * row[None]
    return ops.reshape(ops.transpose(work, [2, 0, 1]), ops.shape(matrix))


@overridable
def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """`inverse(matrix)` times `vector`."""
    return matvec(inverse(matrix), vector)
