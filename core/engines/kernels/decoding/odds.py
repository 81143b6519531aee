"""Classical belief propagation on odds, which needs no exponential or logarithm on an edge.

It is the undamped, flooding sum-product rule. A message is exp(−λ), and a variable multiplies where it would
add. Posteriors saturate at ±80, so this serves where only decisions follow.
"""

import math
from typing import Any

import numpy as np

from duidd.core.engines.kernels.decoding import floating
from duidd.core.engines.kernels.decoding.plan import Plan, Work, place_of
from duidd.core.maths.message_passing import SUM_PRODUCT_CLIP
from duidd.core.vectors.compiler import helper, inline
from duidd.core.vectors.simd import absolute, first_lanes, flip, load, maximum, minimum, splat, store, where
from duidd.core.vectors.vector_math import Vector, exp, log
from duidd.core.vectors.vector_types import LANES

_REACH = 80.0
_MOST, _LEAST, _LEAST_Q = math.exp(_REACH), math.exp(-_REACH), math.exp(-SUM_PRODUCT_CLIP)


class OddsWork(Work):
    """Of one slot. `sums` holds the posteriors' odds, and the spare posterior the product that is growing."""


@inline
def _odds(llr: Vector) -> Vector:
    return exp(maximum(minimum(llr, _REACH), -_REACH))


@helper
def start(plan: Plan, work: OddsWork, llr: np.ndarray, state: np.ndarray, first: int, slot: int) -> None:
    channel, messages, posterior = work.channel[0], work.messages[0], work.posterior[0]
    work.sums[:] = 0
    floating.start(plan, work, llr, state, first, slot)
    for column in range(0, len(channel), plan.stride):
        for at in range(column, column + plan.stride, LANES):
            store(work.sums, at, _odds(load(posterior, at)))
            store(channel, at, _odds(0 - load(channel, at)))  # a spill's is 1
    for at in range(0, len(messages), LANES):
        store(messages, at, _odds(0 - load(messages, at)) if len(state) else splat(1))


@helper
def advance(plan: Plan, work: OddsWork, j: int, slot: int, soon: Any) -> None:
    odds, product, messages, scratch = (
        work.sums,
        work.posterior[1],
        work.messages[0],
        work.scratch.reshape(-1),
    )
    for at in range(0, len(product), LANES):
        store(product, at, load(work.channel[0], at))
    for row in plan.rows:
        edge, degree = row[1], row[2]
        for lane in range(0, row[3], LANES):
            top, bottom, signs, live = splat(0), splat(1), splat(1), first_lanes(row[3] - lane)
            for d in range(degree):
                ratio = load(odds, place_of(plan, edge + d)) * load(messages, (edge + d) * LANES)
                q, signs = maximum(minimum(ratio, 1) / maximum(ratio, 1), _LEAST_Q), flip(signs, ratio - 1)
                store(scratch, 3 * d * LANES, flip(q, ratio - 1))
                store(scratch, (3 * d + 1) * LANES, top)
                store(scratch, (3 * d + 2) * LANES, bottom)
                top, bottom = top + q * bottom, bottom + q * top  # as in `sum_product.py`
            top, bottom = splat(0), splat(1)
            for d in range(degree - 1, -1, -1):
                signed, place = load(scratch, 3 * d * LANES), place_of(plan, edge + d)
                first_top, first_bottom = (
                    load(scratch, (3 * d + 1) * LANES),
                    load(scratch, (3 * d + 2) * LANES),
                )
                large = first_bottom * bottom + first_top * top
                small, zero = (
                    maximum(first_top * bottom + first_bottom * top, large * _LEAST_Q),
                    flip(signs, signed) > 0,
                )
                message = where(live, where(zero, small, large) / where(zero, large, small), 1)
                store(messages, (edge + d) * LANES, message)
                store(product, place, load(product, place) * message)
                top, bottom = top + absolute(signed) * bottom, bottom + absolute(signed) * top
            edge += degree
    for column in range(0, len(product), plan.stride):
        if plan.words == 1:
            head = _bounded(load(product, column)) * _bounded(load(product, column + plan.ring))
            store(product, column, head)
            store(product, column + plan.ring, head)
        for at in range(column, column + plan.stride, LANES):
            store(odds, at, 1 / _bounded(load(product, at)))
            store(work.posterior[0], at, load(odds, at) - 1)  # the sign is enough for the checks


@inline
def _bounded(odds: Vector) -> Vector:
    return maximum(minimum(odds, _MOST), _LEAST)


@helper
def read(
    plan: Plan, work: OddsWork, slot: int, runs: np.ndarray, lanes: int, outside: np.ndarray, first: int
) -> None:
    if lanes:
        for at in range(0, len(work.sums), LANES):
            store(work.posterior[0], at, log(load(work.sums, at)))
        floating.read(plan, work, slot, runs, lanes, outside, first)


failing, save = floating.failing, floating.save
