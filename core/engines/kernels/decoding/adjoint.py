"""The adjoint of `forward.py`. Each codeword is decoded again with a record, which then stays in cache."""

import numpy as np

from duidd.core.engines.kernels.decoding import rings, rules
from duidd.core.engines.kernels.decoding.floating import start
from duidd.core.engines.kernels.decoding.iteration import iterate
from duidd.core.engines.kernels.decoding.plan import Plan, Work, in_sweep, place_of
from duidd.core.maths.message_passing import MIN_SUM_CLIP, MU, OFFSET, SCALE, XI
from duidd.core.vectors.arrays import all_zero
from duidd.core.vectors.by_address import call
from duidd.core.vectors.compiler import addressed, helper, inline, kernel
from duidd.core.vectors.simd import (
    absolute,
    first_lanes,
    flip,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where,
)
from duidd.core.vectors.vector_math import add_to
from duidd.core.vectors.vector_types import LANES

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


@inline
def _undo_row(
    plan: Plan,
    work: Work,
    j: int,
    visit: int,
    buffers: Triple,
    d_weights: np.ndarray,
    layered: bool,
    sum_product: bool,
) -> None:
    """A message is share·m + μ·old + ξ·φ. Under min-sum, m's gradient reaches the two least |φ| alone."""
    (_, d_posterior, d_messages), old, record = buffers, work.messages[j], work.records[j]
    phi, scratch = work.phi, work.scratch
    target, row = d_posterior if layered else work.sums, plan.rows[visit]
    edge, degree, checks, shared = row[1], row[2], row[3], min(row[0], work.weights.shape[1] - 1)
    weights = work.weights[j, shared]
    mu, xi, scale, offset = weights[MU], weights[XI], weights[SCALE], weights[OFFSET]
    share = np.float32(1) - mu - xi
    d_mu, d_xi, d_scale, d_offset = splat(0), splat(0), splat(0), splat(0)
    for lane in range(0, checks, LANES):
        at, live = edge * LANES, where(first_lanes(checks - lane), 1, 0)
        least, second, sign = splat(MIN_SUM_CLIP), splat(MIN_SUM_CLIP), splat(1)
        d_all, d_own, along_old, along_phi, along_check = splat(0), splat(0), splat(0), splat(0), splat(0)
        for d in range(degree):
            place, before = place_of(plan, edge + d), load(old, at + d * LANES)
            value = load(record, at + d * LANES) if layered else load(record, place) - before
            d_new = (load(d_messages, at + d * LANES) + load(d_posterior, place)) * live
            store(phi, d * LANES, value)
            store(d_messages, at + d * LANES, d_new)
            along_old += d_new * before
            along_phi += d_new * value
            if sum_product:
                store(scratch, (rules.D_CHECK, d, 0), d_new * share)
            size, d_size = absolute(value), flip(d_new, value)
            d_all, d_own, sign = d_all + d_size, where(size < least, d_size, d_own), flip(sign, value)
            least, second = minimum(least, size), minimum(second, maximum(least, size))

        for_others, for_least = least * scale - offset, second * scale - offset
        d_least = where(for_others >= 0, (d_all - d_own) * sign, 0)
        d_second = where(for_least >= 0, d_own * sign, 0)
        if sum_product:
            rules.sum_product_adjoint(phi, degree, scratch)
            for d in range(degree):
                along_check += load(d_messages, at + d * LANES) * load(scratch, (rules.CHECK, d, 0))
        else:
            along_check = d_least * for_others + d_second * for_least
            d_scale += d_least * least + d_second * second
            d_offset += d_least + d_second
        d_mu, d_xi = d_mu + (along_old - along_check), d_xi + (along_phi - along_check)

        d_least, d_second = (
            d_least * (scale * share * work.discount),
            d_second * (scale * share * work.discount),
        )
        for d in range(degree):
            value, d_new = load(phi, d * LANES), load(d_messages, at + d * LANES)
            if sum_product:
                d_phi = load(scratch, (rules.D_PHI, d, 0))
            else:
                size = absolute(value)
                d_phi = flip(where(size == least, d_least, where(size == second, d_second, 0)), value)
            d_phi, place = d_phi + d_new * xi, place_of(plan, edge + d)
            d_old, d_target = d_new * mu - d_phi, load(target, place)
            store(d_messages, at + d * LANES, d_old - d_target * live if layered else d_old)
            store(target, place, d_target + d_phi)
        edge += degree
    add_to(d_weights, (j, shared, MU, 0), d_mu)
    add_to(d_weights, (j, shared, XI, 0), d_xi)
    add_to(d_weights, (j, shared, SCALE, 0), d_scale * share)
    add_to(d_weights, (j, shared, OFFSET, 0), d_offset * -share)
    if layered:
        rings.mend(plan, row[4], degree, d_posterior)


@addressed
def undo_sum_product(
    plan: Plan, work: Work, j: int, visit: int, buffers: Triple, d_weights: np.ndarray
) -> None:
    _undo_row(plan, work, j, visit, buffers, d_weights, work.layered, np.bool_(True))


@addressed
def undo_layered(plan: Plan, work: Work, j: int, visit: int, buffers: Triple, d_weights: np.ndarray) -> None:
    _undo_row(plan, work, j, visit, buffers, d_weights, np.bool_(True), np.bool_(False))


@addressed
def undo_flooding(plan: Plan, work: Work, j: int, visit: int, buffers: Triple, d_weights: np.ndarray) -> None:
    _undo_row(plan, work, j, visit, buffers, d_weights, np.bool_(False), np.bool_(False))


@helper
def _undo_iteration(plan: Plan, work: Work, j: int, buffers: Triple, d_weights: np.ndarray) -> None:
    d_channel, d_posterior, _ = buffers
    sweep = in_sweep(plan, j)
    for visit in range(len(sweep.rows) - 1, -1, -1):
        call(work.undo_row, (sweep, work, j, visit, buffers, d_weights))
    if not work.layered:
        for at in range(0, len(d_channel), LANES):
            add_to(d_channel, at, load(d_posterior, at))
        rings.clear(d_posterior)
        rings.settle(plan, d_posterior, work.sums, d_posterior)


@helper
def _undo_start(plan: Plan, d_posterior: np.ndarray, d_messages: np.ndarray) -> None:
    for visit in range(len(plan.rows)):
        row = plan.rows[visit]
        edge = row[1]
        for lane in range(0, row[3], LANES):
            for _ in range(row[2]):
                gradient = load(d_posterior, place_of(plan, edge))
                add_to(d_messages, edge * LANES, where(first_lanes(row[3] - lane), gradient, 0))
                edge += 1


@kernel
def decode_adjoint(
    plan: Plan,
    work: Work,
    llr: np.ndarray,
    state: np.ndarray,
    incoming: Triple,
    buffers: Triple,
    outgoing: Triple,
    next_filled: np.ndarray,
    filled: np.ndarray,
) -> float:
    """From the gradients of (posterior, info, state) to those of (llr, state, weights); returns γ's.

    An array of no codewords stands for zero. Codewords with no gradient at all are skipped, and
    `filled` tells, at each group's first, whether its part of the state's gradient was written.
    """
    d_sent, d_info, d_next_state = incoming
    d_channel, d_posterior, d_messages = buffers
    d_llr, d_state, d_weights = outgoing
    iterations, words, slot, d_gamma = len(work.weights), plan.words, np.int64(0), 0.0
    for first in range(0, len(llr), words):
        has_next = len(d_next_state) > 0 and next_filled[first]
        filled[first] = has_next or not (all_zero(d_info, first, words) and all_zero(d_sent, first, words))
        if not filled[first]:
            continue
        start(plan, work, llr, state, first, slot)
        soon = (d_sent, d_next_state, d_state, d_llr), (first, first, first, first)
        for j in range(iterations):
            iterate(plan, work, j, slot, work.messages[j], work.messages[j + 1], work.records[j], soon)

        rings.clear(d_channel)
        rings.put(plan, plan.sent, d_sent, first, work.sums)
        rings.put(plan, plan.info, d_info, first, work.sums)
        rings.settle(plan, d_channel, work.sums, d_posterior)
        rings.put_messages(plan, d_next_state if has_next else d_next_state[:0], first, 1.0, d_messages)
        for j in range(iterations - 1, -1, -1):
            _undo_iteration(plan, work, j, buffers, d_weights)
        for at in range(0, len(d_channel), LANES):
            add_to(d_channel, at, load(d_posterior, at))
        rings.get(plan, plan.sent, d_channel, -1, d_llr, first)

        if len(state):
            _undo_start(plan, d_posterior, d_messages)
            given, along = work.messages[0], splat(0)
            rings.put_messages(plan, state, first, 1.0, given)
            for at in range(0, len(given), LANES):
                along += load(given, at) * load(d_messages, at)
            d_gamma += total(along)
            rings.copy(d_messages, work.gamma, d_messages)
            rings.get_messages(plan, d_messages, np.int64(-1), d_state, first)
    return d_gamma
