"""The sum-product rule of `message_passing.py` on a vector of checks, whose inputs are in `phi`.

It works on p = 1/(1 + exp|φ|), the probability that a decision is wrong, which combines with no division.
"""

import math

import numpy as np

from duidd.core.maths.message_passing import SUM_PRODUCT_CLIP
from duidd.core.vectors.compiler import helper, inline
from duidd.core.vectors.simd import absolute, flip, load, maximum, minimum, splat, store, where
from duidd.core.vectors.vector_math import Vector, exp, log_ratio
from duidd.core.vectors.vector_types import LANES

LEAST_P = math.exp(-SUM_PRODUCT_CLIP)
P, BEFORE, AFTER, CHECK, D_CHECK, D_PHI, D_BEFORE = range(7)  # rows of the scratch array [7, degree, lane]
SCRATCH_ROWS = 7


@inline
def either(p: Vector, other: Vector) -> Vector:
    """The probability that just one of two decisions is wrong. Its slope in each is 1 − 2·(the other)."""
    return p + other * (1 - 2 * p)


@helper
def sum_product(phi: np.ndarray, degree: int, scratch: np.ndarray) -> None:
    """Fill the rows P, BEFORE, AFTER and CHECK."""
    for d in range(degree):
        q = exp(0 - minimum(absolute(load(phi, d * LANES)), SUM_PRODUCT_CLIP))
        store(scratch, (P, d, 0), q / (1 + q))
    before, after, sign = splat(0), splat(0), splat(1)
    for d in range(degree):
        mirror = degree - 1 - d
        store(scratch, (BEFORE, d, 0), before)
        store(scratch, (AFTER, mirror, 0), after)
        before, after = either(load(scratch, (P, d, 0)), before), either(load(scratch, (P, mirror, 0)), after)
        sign = flip(sign, load(phi, d * LANES))
    for d in range(degree):
        others = maximum(either(load(scratch, (BEFORE, d, 0)), load(scratch, (AFTER, d, 0))), LEAST_P)
        store(scratch, (CHECK, d, 0), flip(log_ratio(1 - others, others) * sign, load(phi, d * LANES)))


@helper
def sum_product_adjoint(phi: np.ndarray, degree: int, scratch: np.ndarray) -> None:
    """From the row D_CHECK, fill CHECK and D_PHI."""
    sum_product(phi, degree, scratch)
    sign, d_after = splat(1), splat(0)
    for d in range(degree):
        sign = flip(sign, load(phi, d * LANES))
    for d in range(degree):
        before, after = load(scratch, (BEFORE, d, 0)), load(scratch, (AFTER, d, 0))
        others = either(before, after)
        d_size = flip(load(scratch, (D_CHECK, d, 0)) * sign, load(phi, d * LANES))
        d_others = where(others > LEAST_P, d_size / (others * (others - 1)), 0)
        store(scratch, (D_BEFORE, d, 0), d_others * (1 - 2 * after))
        store(scratch, (D_PHI, d, 0), d_after * (1 - 2 * after))
        d_after = d_after * (1 - 2 * load(scratch, (P, d, 0))) + d_others * (1 - 2 * before)
    d_before = splat(0)
    for d in range(degree - 1, -1, -1):
        p, before, value = load(scratch, (P, d, 0)), load(scratch, (BEFORE, d, 0)), load(phi, d * LANES)
        d_size = (load(scratch, (D_PHI, d, 0)) + d_before * (1 - 2 * before)) * p * (p - 1)
        store(scratch, (D_PHI, d, 0), where(absolute(value) < SUM_PRODUCT_CLIP, flip(d_size, value), 0))
        d_before = d_before * (1 - 2 * p) + load(scratch, (D_BEFORE, d, 0))
