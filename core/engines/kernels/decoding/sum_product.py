"""The sum-product rule on a whole row, for weights that its edges share.

With q = exp(−|φ|), two edges combine to (q₁ + q₂)/(1 + q₁·q₂). Kept as a fraction, that needs no division.
The exponentials, the products and the logarithms each have a loop over many edges, since any one of them is
a long chain that the processor can overlap only with its like.
"""

import math

import numpy as np

from duidd.core.engines.kernels.decoding import rings
from duidd.core.engines.kernels.decoding.plan import Buffers, Plan, Work, place_of
from duidd.core.maths.message_passing import MU, SUM_PRODUCT_CLIP, XI
from duidd.core.vectors.compiler import addressed, inline
from duidd.core.vectors.simd import absolute, first_lanes, flip, load, maximum, minimum, splat, store, where
from duidd.core.vectors.vector_math import add_to, exp, log_ratio
from duidd.core.vectors.vector_types import LANES

MOST_DEGREE = 120  # a fraction's parts may double with each edge
EDGES = 64  # vectors of them at a time, or those of one vector of checks
_LEAST_Q = math.exp(-SUM_PRODUCT_CLIP)
_PHI, _Q, _TOP, _BOTTOM, _SIGN = range(5)  # rows of the scratch array


@inline
def _combine_others(scratch: np.ndarray, first: int, degree: int, live: int) -> None:
    top, bottom, sign = splat(0), splat(1), where(first_lanes(live), 1, 0)
    for e in range(first, first + degree):
        store(scratch, (_TOP, e, 0), top)
        store(scratch, (_BOTTOM, e, 0), bottom)
        q, sign = load(scratch, (_Q, e, 0)), flip(sign, load(scratch, (_PHI, e, 0)))
        top, bottom = top + q * bottom, bottom + q * top
    top, bottom = splat(0), splat(1)
    for e in range(first + degree - 1, first - 1, -1):
        q, first_top, first_bottom = (
            load(scratch, (_Q, e, 0)),
            load(scratch, (_TOP, e, 0)),
            load(scratch, (_BOTTOM, e, 0)),
        )
        whole = first_bottom * bottom + first_top * top
        store(scratch, (_TOP, e, 0), maximum(first_top * bottom + first_bottom * top, whole * _LEAST_Q))
        store(scratch, (_BOTTOM, e, 0), whole)
        store(scratch, (_SIGN, e, 0), flip(sign, load(scratch, (_PHI, e, 0))))
        top, bottom = top + q * bottom, bottom + q * top


@inline
def _update_row(plan: Plan, work: Work, j: int, visit: int, buffers: Buffers) -> None:
    (posterior, spare, old, new, record), row, scratch = buffers, plan.rows[visit], work.scratch
    degree, checks, weights, target = row[2], row[3], work.weights[j, 0], posterior if work.layered else spare
    mu, xi, share = weights[MU], weights[XI], np.float32(1) - weights[MU] - weights[XI]
    vectors, stride, undone = -(-checks // LANES), max(1, EDGES // degree), np.float32(work.layered)
    for start in range(0, vectors, stride):
        first, count = row[1] + start * degree, min(stride, vectors - start)
        for e in range(count * degree):
            value = load(posterior, place_of(plan, first + e)) - load(old, (first + e) * LANES)
            store(scratch, (_PHI, e, 0), value)
            store(scratch, (_Q, e, 0), exp(0 - minimum(absolute(value), SUM_PRODUCT_CLIP)))
        for e in range(count * degree if work.layered and len(record) else 0):
            store(record, (first + e) * LANES, load(scratch, (_PHI, e, 0)))
        for vector in range(count):
            _combine_others(scratch, vector * degree, degree, checks - (start + vector) * LANES)
        for e in range(count * degree):
            store(
                scratch, (_TOP, e, 0), log_ratio(load(scratch, (_BOTTOM, e, 0)), load(scratch, (_TOP, e, 0)))
            )
        for e in range(count * degree):
            sign, before = load(scratch, (_SIGN, e, 0)), load(old, (first + e) * LANES)
            message = sign * load(scratch, (_TOP, e, 0)) * share + before * mu
            message += absolute(sign) * load(scratch, (_PHI, e, 0)) * xi
            store(new, (first + e) * LANES, message)
            add_to(target, place_of(plan, first + e), message - before * undone)


@addressed
def sweep(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray) -> None:
    for visit in range(len(plan.rows)):
        _update_row(plan, work, j, visit, buffers)
        if work.layered:
            rings.mend(plan, plan.rows[visit, 4], plan.rows[visit, 2], buffers[0])
