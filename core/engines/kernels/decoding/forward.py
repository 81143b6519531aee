"""Decoding whole batches: the start, the iterations, and the early exit."""

import numpy as np

from duidd.core.engines.kernels.decoding import rings
from duidd.core.engines.kernels.decoding.iteration import iterate
from duidd.core.engines.kernels.decoding.plan import Plan, Work, place_of
from duidd.core.vectors.compiler import helper, kernel
from duidd.core.vectors.simd import first_lanes, flip, lane_bits, load, splat, store
from duidd.core.vectors.vector_math import add_to
from duidd.core.vectors.vector_types import LANES


@helper
def start(plan: Plan, work: Work, llr: np.ndarray, state: np.ndarray, first: int, slot: int) -> None:
    channel, messages = work.channel[slot], work.messages[slot]
    rings.copy(plan.blank, 1.0, channel)
    rings.put(plan, plan.sent, llr, first, channel)
    direct = len(state) > 0 and plan.words == 1
    if not direct:
        rings.put_messages(plan, state, first, 1.0, messages)
    source = state[first] if direct else messages
    for edge in range(len(plan.places) if len(state) else 0):
        message = load(source, edge * LANES) * work.gamma
        store(messages, edge * LANES, message)
        add_to(work.sums, place_of(plan, edge), message)
    rings.settle(plan, channel, work.sums, work.posterior[work.order[slot]])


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
    plan: Plan,
    work: Work,
    llr: np.ndarray,
    state: np.ndarray,
    early_exit: bool,
    info: np.ndarray,
    spent: np.ndarray,
) -> None:
    """Information LLRs alone. With `early_exit`, a codeword's are taken once its checks hold."""
    iterations, slot, messages = len(work.weights), np.int64(0), work.messages[0]
    for first in range(0, len(llr), plan.words):
        start(plan, work, llr, state, first, slot)
        soon = (llr, state, state, state), (first + 1, first + 1, len(state), len(state))
        pending = (1 << min(plan.words, len(llr) - first)) - 1
        for j in range(iterations):
            if early_exit and (j or len(state)):  # inherited messages may already give a codeword
                failing = _failing(plan, work.posterior[work.order[slot]], pending)
                rings.get(plan, plan.info, work.posterior[work.order[slot]], pending & ~failing, info, first)
                pending = failing
                if pending == 0:
                    break
            iterate(plan, work, j, slot, messages, messages, work.records[0], soon)
            for lane in range(min(plan.words, len(llr) - first)):
                spent[first + lane] += pending >> lane & 1
        rings.get(plan, plan.info, work.posterior[work.order[slot]], pending, info, first)


@kernel
def decode_inner(
    plan: Plan,
    work: Work,
    llr: np.ndarray,
    state: np.ndarray,
    early_exit: bool,
    alone: bool,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    done: np.ndarray,
    settled: np.ndarray,
    spent: np.ndarray,
) -> None:
    """Posteriors, information LLRs and state. With `early_exit`, the slots hold the codewords of a frame.

    Each then pauses once its checks hold. If all do, the frame is settled. Otherwise all finish their
    iterations, so that the next stage sees what it would see without early exit. Posteriors and state
    are written one after another, leaving out the settled frames unless `alone`.
    """
    posterior, info, next_state = outputs
    iterations, slots, kept = len(work.weights), len(done), 0
    streamed = llr, state, next_state, posterior
    for group in range(0, len(llr), slots * plan.words):
        valid = early_exit
        for slot in range(slots):
            start(plan, work, llr, state, group + slot, slot)
            messages, paused, done[slot] = work.messages[slot], False, 0
            soon = streamed, (group + slot + 1, group + slot + 1, kept + slot, kept + slot)
            while done[slot] < iterations and not paused:
                iterate(plan, work, done[slot], slot, messages, messages, work.records[0], soon)
                done[slot] += 1
                paused = valid and _failing(plan, work.posterior[work.order[slot]], 1) == 0
            valid = paused
        if valid:
            settled[group // slots] = True
        for slot in range(slots):
            first, messages = group + slot, work.messages[slot]
            if not valid:
                soon = streamed, (first + 1, first + 1, kept, kept)
                for j in range(done[slot], iterations):
                    iterate(plan, work, j, slot, messages, messages, work.records[0], soon)
                done[slot] = iterations
            if alone or not valid:
                for word in range(kept, min(kept + plan.words, len(llr))):
                    rings.clear(posterior[word])
                rings.get(plan, plan.sent, work.posterior[work.order[slot]], -1, posterior, kept)
                if len(next_state):
                    rings.get_messages(plan, messages, next_state, kept)
                kept += plan.words
            rings.get(plan, plan.info, work.posterior[work.order[slot]], -1, info, first)
            spent[first : first + plan.words] = done[slot]
