"""Message passing on the layout of `plan.py`."""

from typing import NamedTuple

import numpy as np

from duidd.core.kernels.compiler import helper, inline, kernel
from duidd.core.kernels.simd import (
    absolute,
    as_floats,
    as_words,
    first_lanes,
    flip,
    lane_bits,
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


@helper
def start(plan: Plan, work: Work, llr: np.ndarray, state: np.ndarray, first: int, slot: int) -> None:
    channel, messages = work.channel[slot], work.messages[slot]
    rings.copy(plan.blank, 1.0, channel)
    rings.put(plan, plan.sent, llr, first, channel)
    rings.put_messages(plan, state, first, work.gamma, messages)
    for edge in range(len(plan.places) if len(state) else 0):
        add_to(work.sums, place_of(plan, edge), load(messages, edge * LANES))
    rings.settle(plan, channel, work.sums, work.posterior[slot])


@inline
def _sweep(
    plan: Plan,
    work: Work,
    j: int,
    arrays: tuple[np.ndarray, ...],
    layered: bool,
    sum_product: bool,
    damped: bool,
) -> None:
    """Update every check once. The three switches are constants where this is inlined."""
    posterior, old, new, phi = arrays
    recorded = len(phi) == len(old)
    for visit in range(len(plan.rows)):
        row = plan.rows[visit]
        edge, degree, checks = row[1], row[2], row[3]
        weights = work.weights[j, min(row[0], work.weights.shape[1] - 1)]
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
            for d in range(degree):
                value = load(phi, at + d * LANES)
                if sum_product:
                    message = load(work.scratch, (rules.CHECK, d, 0)) * share
                else:
                    message = flip(where(absolute(value) == least, least_gets, others_get), value)
                if damped:
                    message += load(old, (edge + d) * LANES) * mu
                    message += value * echo
                store(new, (edge + d) * LANES, message)
                if layered:
                    store(posterior, place_of(plan, edge + d), value + message)
                else:
                    add_to(work.sums, place_of(plan, edge + d), message)
            edge += degree
        if layered:
            rings.mend(plan, row[4], degree, posterior)


@helper
def iterate(
    plan: Plan, work: Work, j: int, slot: int, old: np.ndarray, new: np.ndarray, phi: np.ndarray
) -> None:
    """Iteration j, from the messages `old` to `new`, which may be the same array."""
    arrays = work.posterior[slot], old, new, phi
    yes, no = np.bool_(True), np.bool_(False)  # not literals, each of which Numba would compile anew
    if work.sum_product:
        _sweep(plan, work, j, arrays, work.layered, yes, yes)
    elif work.layered:
        _sweep(plan, work, j, arrays, yes, no, yes)
    elif work.weights[j, 0, MU] or work.weights[j, 0, XI]:
        _sweep(plan, work, j, arrays, no, no, yes)
    else:
        _sweep(plan, work, j, arrays, no, no, no)
    if not work.layered:
        rings.settle(plan, work.channel[slot], work.sums, arrays[0])


@helper
def _failing(plan: Plan, posterior: np.ndarray, among: int) -> int:
    """The bit mask of the codewords `among` these that fail a check."""
    failing = 0
    for visit in range(len(plan.rows)):
        row = plan.rows[visit]
        edge, degree = row[1], row[2]
        for lane in range(0, row[3], LANES):
            sign = splat(1)
            for d in range(degree):
                sign = flip(sign, load(posterior, place_of(plan, edge + d)))
            edge += degree
            odd = lane_bits((sign < 0) & first_lanes(row[3] - lane))
            failing |= (min(odd, 1) if plan.words == 1 else odd) & among
            if failing == among:
                return failing
    return failing


@kernel
def decode_last(
    plan: Plan, work: Work, llr: np.ndarray, state: np.ndarray, early_exit: bool, info: np.ndarray
) -> int:
    """Information LLRs alone. With `early_exit`, a codeword's are taken once its checks hold."""
    iterations, spent, messages = len(work.weights), 0, work.messages[0]
    for first in range(0, len(llr), plan.words):
        start(plan, work, llr, state, first, 0)
        pending = (1 << min(plan.words, len(llr) - first)) - 1
        for j in range(iterations):
            iterate(plan, work, j, 0, messages, messages, work.phi[0])
            for lane in range(plan.words):
                spent += pending >> lane & 1
            if j == iterations - 1:
                rings.get(plan, plan.info, work.posterior[0], pending, info, first)
            elif early_exit:
                failing = _failing(plan, work.posterior[0], pending)
                rings.get(plan, plan.info, work.posterior[0], pending & ~failing, info, first)
                pending = failing
                if pending == 0:
                    break
    return spent


@kernel
def decode_inner(
    plan: Plan,
    work: Work,
    llr: np.ndarray,
    state: np.ndarray,
    early_exit: bool,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    done: np.ndarray,
    settled: np.ndarray,
) -> int:
    """Posteriors, information LLRs and state. With `early_exit`, the slots hold the codewords of a frame.

    Each then pauses once its checks hold. If all do, the frame is settled. Otherwise all finish their
    iterations, so that the next stage sees what it would see without early exit.
    """
    posterior, info, next_state = outputs
    iterations, slots, spent = len(work.weights), len(done), 0
    for group in range(0, len(llr), slots * plan.words):
        valid = early_exit
        for slot in range(slots):
            start(plan, work, llr, state, group + slot, slot)
            messages, paused, done[slot] = work.messages[slot], False, 0
            while done[slot] < iterations and not paused:
                iterate(plan, work, done[slot], slot, messages, messages, work.phi[0])
                done[slot] += 1
                paused = valid and _failing(plan, work.posterior[slot], 1) == 0
            valid = paused
        if valid:
            settled[group // slots] = True
        for slot in range(slots):
            first, messages = group + slot, work.messages[slot]
            if not valid:
                for j in range(done[slot], iterations):
                    iterate(plan, work, j, slot, messages, messages, work.phi[0])
                done[slot] = iterations
                for word in range(first, min(first + plan.words, len(llr))):
                    rings.clear(posterior[word])
                rings.get(plan, plan.sent, work.posterior[slot], -1, posterior, first)
                rings.get_messages(plan, messages, next_state, first)
            rings.get(plan, plan.info, work.posterior[slot], -1, info, first)
            spent += done[slot] * min(plan.words, len(llr) - first)
    return spent
