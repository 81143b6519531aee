"""One iteration of message passing, on the layout of `plan.py`."""

from typing import NamedTuple

import numpy as np

from duidd.core.kernels.compiler import helper, inline
from duidd.core.kernels.simd import (
    absolute,
    as_floats,
    as_words,
    first_lanes,
    flip,
    load,
    maximum,
    minimum,
    splat,
    splat_word,
    store,
    where,
)
from duidd.core.kernels.vector_math import add_to
from duidd.core.kernels.vector_types import LANES
from duidd.plugins.decoders.kernels import rings, rules
from duidd.plugins.decoders.kernels.plan import Plan
from duidd.plugins.decoders.message_passing import MIN_SUM_CLIP

MU, XI, SCALE, OFFSET = range(4)  # the last axis of the weights [iteration, row or 1, 4]


Buffers = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # posterior, old and new messages, φ
Switches = tuple[bool, bool, bool]  # layered, sum-product, weighted: constants where they are inlined


class Work(NamedTuple):
    """One call's settings and buffers. A *slot* holds a group of codewords, or an iteration's record."""

    layered: bool
    sum_product: bool
    weights: np.ndarray
    gamma: float
    channel: np.ndarray  # [slot, variable]
    posterior: np.ndarray  # [slot, variable]
    messages: np.ndarray  # [slot, edge]
    phi: np.ndarray  # [slot, edge], or [1, degree] when nothing is recorded
    sums: np.ndarray  # [variable], zero between uses
    scratch: np.ndarray


@inline
def place_of(plan: Plan, edge: int) -> int:
    return plan.places[np.uint64(edge)]  # unsigned, so that no test for a negative index is compiled


@inline
def _update_row(
    plan: Plan, work: Work, j: int, visit: int, degree: int, buffers: Buffers, switches: Switches
) -> None:
    (posterior, old, new, phi), (layered, sum_product, weighted) = buffers, switches
    row, recorded = plan.rows[visit], len(phi) == len(old)
    edge, checks, weights = row[1], row[3], work.weights[j, min(row[0], work.weights.shape[1] - 1)]
    mu, xi, scale, offset = weights[MU], weights[XI], weights[SCALE], weights[OFFSET]
    for lane in range(0, checks, LANES):
        at = edge * LANES if recorded else 0
        least, second, signs = splat(MIN_SUM_CLIP), splat(MIN_SUM_CLIP), splat_word(0)
        for d in range(degree):
            value = load(posterior, place_of(plan, edge + d)) - load(old, (edge + d) * LANES)
            store(phi, at + d * LANES, value)
            size, signs = absolute(value), signs ^ as_words(value)
            least, second = minimum(least, size), minimum(second, maximum(least, size))

        live = where(first_lanes(checks - lane), 1, 0)  # lanes past the last check keep zero messages
        share, echo = live * (np.float32(1) - mu - xi), live * xi
        if sum_product:
            rules.sum_product(phi, at, degree, work.scratch)
        signed_share = flip(share, as_floats(signs))
        others_get = maximum(least * scale - offset, 0) * signed_share
        least_gets = maximum(second * scale - offset, 0) * signed_share
        # Clipped to ±second, φ has one of the two least sizes, and this XOR turns it into the other.
        limit = second * live
        swap = as_words(flip(least * live, as_floats(signs))) ^ as_words(limit)
        for d in range(degree):
            value = load(phi, at + d * LANES)
            if sum_product:
                message = load(work.scratch, (rules.CHECK, d, 0)) * share
            elif weighted:
                message = flip(where(absolute(value) == least, least_gets, others_get), value)
            else:
                message = as_floats(as_words(maximum(minimum(value, limit), 0 - limit)) ^ swap)
            if weighted:
                message += load(old, (edge + d) * LANES) * mu + value * echo
            store(new, (edge + d) * LANES, message)
            if layered:
                store(posterior, place_of(plan, edge + d), value + message)
            else:
                add_to(work.sums, place_of(plan, edge + d), message)
        edge += degree


@inline
def _sweep(plan: Plan, work: Work, j: int, buffers: Buffers, switches: Switches) -> None:
    """The 5G code's common degrees are spelled out, so that their loops unroll.

    Constants are wrapped, here and below, since Numba would compile a function anew for each bare literal.
    """
    for visit in range(len(plan.rows)):
        degree = plan.rows[visit, 2]
        unrolled = 0 if switches[1] else degree
        if unrolled == 4:
            _update_row(plan, work, j, visit, np.int64(4), buffers, switches)
        elif unrolled == 5:
            _update_row(plan, work, j, visit, np.int64(5), buffers, switches)
        elif unrolled == 6:
            _update_row(plan, work, j, visit, np.int64(6), buffers, switches)
        elif unrolled == 8:
            _update_row(plan, work, j, visit, np.int64(8), buffers, switches)
        elif unrolled == 10:
            _update_row(plan, work, j, visit, np.int64(10), buffers, switches)
        else:
            _update_row(plan, work, j, visit, degree, buffers, switches)
        if switches[0]:
            rings.mend(plan, plan.rows[visit, 4], degree, buffers[0])


@helper
def iterate(
    plan: Plan, work: Work, j: int, slot: int, old: np.ndarray, new: np.ndarray, phi: np.ndarray
) -> None:
    """Iteration j, from the messages `old` to `new`, which may be the same array."""
    buffers, own = (work.posterior[slot], old, new, phi), work.weights[j, 0]
    yes, no = np.bool_(True), np.bool_(False)
    if work.sum_product:
        _sweep(plan, work, j, buffers, (work.layered, yes, yes))
    elif work.layered:
        _sweep(plan, work, j, buffers, (yes, no, yes))
    elif own[MU] or own[XI] or own[OFFSET] or own[SCALE] != 1 or work.weights.shape[1] > 1:
        _sweep(plan, work, j, buffers, (no, no, yes))
    else:
        _sweep(plan, work, j, buffers, (no, no, no))
    if not work.layered:
        rings.settle(plan, work.channel[slot], work.sums, buffers[0])
