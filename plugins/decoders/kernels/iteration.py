"""One iteration of message passing, on the layout of `plan.py`."""

from typing import NamedTuple

import numpy as np

from duidd.core.kernels.compiler import helper, inline
from duidd.core.kernels.fixed_shapes import LOCAL_VECTORS, local_like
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


Buffers = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # posterior, old and new messages, record
Switches = tuple[bool, bool, bool, bool]  # layered, sum-product, damped, offset: constants once inlined


class Work(NamedTuple):
    """One call's settings and buffers. A *slot* holds a group of codewords, or an iteration's record."""

    layered: bool
    sum_product: bool
    weights: np.ndarray
    gamma: float
    channel: np.ndarray  # [slot, variable]
    posterior: np.ndarray  # [slot, variable]
    messages: np.ndarray  # [slot, edge]
    records: np.ndarray  # [iteration, edge]: φ, or [1, 0] when nothing is recorded
    phi: np.ndarray  # [degree · lane], of the checks at hand
    places: np.ndarray  # [degree], likewise
    sums: np.ndarray  # [variable], zero between uses
    scratch: np.ndarray


@inline
def place_of(plan: Plan, edge: int) -> int:
    return plan.places[np.uint64(edge)]  # unsigned, so that no test for a negative index is compiled


@inline
def _update_row(
    plan: Plan, work: Work, j: int, visit: int, unrolled: int, buffers: Buffers, switches: Switches
) -> None:
    """`unrolled` is the row's degree as a constant, or 0."""
    (posterior, old, new, record), (layered, sum_product, damped, has_offset) = buffers, switches
    row = plan.rows[visit]
    edge, degree, checks = row[1], unrolled or row[2], row[3]
    phi = local_like(work.sums) if unrolled else work.phi
    places = local_like(plan.places) if unrolled else work.places
    weights = work.weights[j, min(row[0], work.weights.shape[1] - 1)]
    mu, xi, scale, offset = weights[MU], weights[XI], weights[SCALE], weights[OFFSET]
    share = np.float32(1) - mu - xi
    for lane in range(0, checks, LANES):
        least, second, signs = splat(MIN_SUM_CLIP), splat(MIN_SUM_CLIP), splat_word(0)
        for d in range(degree):
            places[d] = place_of(plan, edge + d)
            value = load(posterior, places[d]) - load(old, (edge + d) * LANES)
            store(phi, d * LANES, value)
            size, signs = absolute(value), signs ^ as_words(value)
            least, second = minimum(least, size), minimum(second, maximum(least, size))
        if len(record):
            for d in range(degree):
                store(record, (edge + d) * LANES, load(phi, d * LANES))

        live = first_lanes(checks - lane)  # lanes past the last check keep zero messages
        live_share, echo = where(live, share, 0), where(live, xi, 0)
        if sum_product:
            rules.sum_product(phi, np.int64(0), degree, work.scratch)
        others_get = flip(maximum(least * scale - offset, 0) * live_share, as_floats(signs))
        least_gets = flip(maximum(second * scale - offset, 0) * live_share, as_floats(signs))
        change = as_floats(as_words(others_get) ^ as_words(least_gets))  # a plain choice compiles worse
        # Clipped to ±second, φ has one of the two least sizes, and this XOR turns it into the other.
        limit = where(live, second, 0)
        swap = as_words(flip(where(live, least, 0), as_floats(signs))) ^ as_words(limit)
        for d in range(degree):
            value = load(phi, d * LANES)
            if sum_product:
                message = load(work.scratch, (rules.CHECK, d, 0)) * live_share
            elif has_offset:
                chosen = as_words(where(absolute(value) == least, change, 0)) ^ as_words(others_get)
                message = flip(as_floats(chosen), value)
            else:
                message = as_floats(as_words(maximum(minimum(value, limit), flip(limit, -1))) ^ swap)
                if damped:
                    message *= share * scale
            if damped:
                message = value * echo + (load(old, (edge + d) * LANES) * mu + message)
            store(new, (edge + d) * LANES, message)
            if layered:
                store(posterior, places[d], value + message)
            else:
                add_to(work.sums, places[d], message)
        edge += degree


@inline
def _sweep(plan: Plan, work: Work, j: int, buffers: Buffers, switches: Switches) -> None:
    """The 5G code's common degrees are spelled out, so that their loops unroll.

    Constants are wrapped, here and below, since Numba would compile a function anew for each bare literal.
    """
    for visit in range(len(plan.rows)):
        degree = 0 if switches[1] else plan.rows[visit, 2]
        if degree == 4:
            _update_row(plan, work, j, visit, np.int64(4), buffers, switches)
        elif degree == 5:
            _update_row(plan, work, j, visit, np.int64(5), buffers, switches)
        elif degree == 6:
            _update_row(plan, work, j, visit, np.int64(6), buffers, switches)
        elif degree == 8:
            _update_row(plan, work, j, visit, np.int64(8), buffers, switches)
        elif degree == LOCAL_VECTORS:
            _update_row(plan, work, j, visit, np.int64(LOCAL_VECTORS), buffers, switches)
        else:
            _update_row(plan, work, j, visit, np.int64(0), buffers, switches)
        if switches[0]:
            rings.mend(plan, plan.rows[visit, 4], plan.rows[visit, 2], buffers[0])


@helper
def iterate(
    plan: Plan, work: Work, j: int, slot: int, old: np.ndarray, new: np.ndarray, record: np.ndarray
) -> None:
    """Iteration j, from the messages `old` to `new`, which may be the same array. φ goes to any `record`."""
    buffers, own = (work.posterior[slot], old, new, record), work.weights[j, 0]
    yes, no = np.bool_(True), np.bool_(False)
    if work.sum_product:
        _sweep(plan, work, j, buffers, (work.layered, yes, yes, no))
    elif work.layered:
        _sweep(plan, work, j, buffers, (yes, no, yes, yes))
    elif own[OFFSET] or own[SCALE] < 0 or work.weights.shape[1] > 1:
        _sweep(plan, work, j, buffers, (no, no, yes, yes))
    elif own[MU] or own[XI] or own[SCALE] != 1:
        _sweep(plan, work, j, buffers, (no, no, yes, no))
    else:
        _sweep(plan, work, j, buffers, (no, no, no, no))
    if not work.layered:
        rings.settle(plan, work.channel[slot], work.sums, buffers[0])
