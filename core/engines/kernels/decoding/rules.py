"""The sum-product rule of `message_passing.py` on a vector of checks, whose inputs are in `phi`."""

import math

import numpy as np

from duidd.core.maths.message_passing import SUM_PRODUCT_CLIP
from duidd.core.vectors.compiler import helper, inline
from duidd.core.vectors.simd import absolute, flip, load, maximum, minimum, splat, store, where
from duidd.core.vectors.vector_math import Vector, exp, log
from duidd.core.vectors.vector_types import LANES

_LEAST_Q = math.exp(-SUM_PRODUCT_CLIP)
Q, BEFORE, AFTER, CHECK, D_CHECK, D_PHI, D_BEFORE = range(7)  # rows of the scratch array [7, degree, lane]
SCRATCH_ROWS = 7


@inline
def _combine(a: Vector, b: Vector) -> Vector:
    return (a + b) / (1 + a * b)


@inline
def _combine_slope(a: Vector, b: Vector) -> Vector:
    """∂/∂a of `_combine`."""
    return (1 - b * b) / ((1 + a * b) * (1 + a * b))


@helper
def sum_product(phi: np.ndarray, degree: int, scratch: np.ndarray) -> None:
    """Fill the rows Q, BEFORE, AFTER and CHECK."""
    so_far, sign = splat(0), splat(1)
    for d in range(degree):
        value = load(phi, d * LANES)
        q = exp(0 - minimum(absolute(value), SUM_PRODUCT_CLIP))
        store(scratch, (Q, d, 0), q)
        store(scratch, (BEFORE, d, 0), so_far)
        so_far, sign = _combine(so_far, q), flip(sign, value)
    so_far = splat(0)
    for d in range(degree - 1, -1, -1):
        store(scratch, (AFTER, d, 0), so_far)
        size = 0 - log(maximum(_combine(load(scratch, (BEFORE, d, 0)), so_far), _LEAST_Q))
        store(scratch, (CHECK, d, 0), flip(size * sign, load(phi, d * LANES)))
        so_far = _combine(so_far, load(scratch, (Q, d, 0)))


@helper
def sum_product_adjoint(phi: np.ndarray, degree: int, scratch: np.ndarray) -> None:
    """From the row D_CHECK, fill CHECK and D_PHI."""
    sum_product(phi, degree, scratch)
    sign, d_after = splat(1), splat(0)
    for d in range(degree):
        sign = flip(sign, load(phi, d * LANES))
    for d in range(degree):
        q, before, after = (
            load(scratch, (Q, d, 0)),
            load(scratch, (BEFORE, d, 0)),
            load(scratch, (AFTER, d, 0)),
        )
        others = _combine(before, after)
        d_size = flip(load(scratch, (D_CHECK, d, 0)) * sign, load(phi, d * LANES))
        d_others = where(others > _LEAST_Q, 0 - d_size / others, 0)
        store(scratch, (D_BEFORE, d, 0), d_others * _combine_slope(before, after))
        store(scratch, (D_PHI, d, 0), d_after * _combine_slope(q, after))
        d_after = d_after * _combine_slope(after, q) + d_others * _combine_slope(after, before)
    d_before = splat(0)
    for d in range(degree - 1, -1, -1):
        q, before, value = load(scratch, (Q, d, 0)), load(scratch, (BEFORE, d, 0)), load(phi, d * LANES)
        d_q = load(scratch, (D_PHI, d, 0)) + d_before * _combine_slope(q, before)
        store(scratch, (D_PHI, d, 0), where(absolute(value) < SUM_PRODUCT_CLIP, flip(0 - d_q * q, value), 0))
        d_before = d_before * _combine_slope(before, q) + load(scratch, (D_BEFORE, d, 0))
