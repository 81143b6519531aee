"""Decoding whole batches, in any arithmetic: the start, the iterations, and the early exit."""

import numpy as np

from duidd.core.engines.kernels.decoding import floating, integer, odds, rings
from duidd.core.engines.kernels.decoding.integer import IntegerWork
from duidd.core.engines.kernels.decoding.plan import Plan, Work
from duidd.core.vectors.compiler import by_type, inline, kernel

Outputs = tuple[np.ndarray, np.ndarray, np.ndarray]  # posteriors, information LLRs and state, by codeword

start, advance, _failing, read, save = (
    by_type(
        {
            Work: getattr(floating, name),
            odds.OddsWork: getattr(odds, name),
            IntegerWork: getattr(integer, name),
        }
    )
    for name in ("start", "advance", "failing", "read", "save")
)


@kernel
def decode_last(
    plan: Plan,
    work: Work | IntegerWork,
    llr: np.ndarray,
    state: np.ndarray,
    early_exit: bool,
    info: np.ndarray,
    spent: np.ndarray,
) -> None:
    """Information LLRs alone. With `early_exit`, a codeword's are taken once its checks hold."""
    iterations, slot = len(work.weights), np.int64(0)
    for first in range(0, len(llr), plan.words):
        start(plan, work, llr, state, first, slot)
        soon = (llr, state, state, state), (first + 1, first + 1, len(state), len(state))
        pending = (1 << min(plan.words, len(llr) - first)) - 1
        for j in range(iterations):
            if early_exit and (j or len(state)):  # inherited messages may already give a codeword
                failing = _failing(plan, work, slot, pending)
                read(plan, work, slot, plan.info, pending & ~failing, info, first)
                pending = failing
                if pending == 0:
                    break
            advance(plan, work, j, slot, soon)
            for lane in range(min(plan.words, len(llr) - first)):
                spent[first + lane] += pending >> lane & 1
        read(plan, work, slot, plan.info, pending, info, first)


@kernel
def decode_inner(
    plan: Plan,
    work: Work | IntegerWork,
    llr: np.ndarray,
    state: np.ndarray,
    early_exit: bool,
    settled_posteriors: bool,
    each_settles: bool,
    outputs: Outputs,
    done: np.ndarray,
    holds: np.ndarray,
    spent: np.ndarray,
) -> None:
    """Posteriors, information LLRs and state. With `early_exit`, the slots hold the codewords of a frame.

    Each then pauses once its checks hold. If all do, the frame is settled. Otherwise all finish their
    iterations, so that the next stage sees what it would see without early exit. Posteriors and state
    are written one after another, leaving out the settled frames unless `settled_posteriors`.
    With `each_settles`, the state also leaves out each codeword whose checks hold.
    """
    posterior, info, next_state = outputs
    iterations, slots, kept, saved = len(work.weights), len(done), 0, 0
    streamed = llr, state, next_state, posterior
    for group in range(0, len(llr), slots * plan.words):
        valid, failed = early_exit, 0
        for slot in range(slots):
            start(plan, work, llr, state, group + slot, slot)
            paused, done[slot] = False, 0
            soon = streamed, (group + slot + 1, group + slot + 1, saved + slot, kept + slot)
            while done[slot] < iterations and not paused:
                advance(plan, work, done[slot], slot, soon)
                done[slot] += 1
                paused = valid and _failing(plan, work, slot, 1) == 0
            failed = slot if valid else failed
            valid = holds[group + slot] = paused
        for slot in range(slots):
            first = group + slot
            if not valid:
                soon = streamed, (first + 1, first + 1, saved, kept)
                for j in range(done[slot], iterations):
                    advance(plan, work, j, slot, soon)
                done[slot], holds[first] = (
                    iterations,
                    each_settles and slot != failed and _failing(plan, work, slot, 1) == 0,
                )
            if settled_posteriors or not valid:
                for word in range(kept, min(kept + plan.words, len(llr))):
                    rings.clear(posterior[word])
                read(plan, work, slot, plan.sent, -1, posterior, kept)
                if len(next_state) and not (each_settles and holds[first]):
                    save(plan, work, slot, next_state, saved)
                    saved += plan.words
                kept += plan.words
            read(plan, work, slot, plan.info, -1, info, first)
            spent[first : first + plan.words] = done[slot]


@inline
def _write(plan: Plan, work: Work, lanes: int, outputs: Outputs, first: int) -> None:
    posterior, info, state = outputs
    read(plan, work, np.int64(0), plan.sent, lanes, posterior, first)
    read(plan, work, np.int64(0), plan.info, lanes, info, first)
    rings.get_messages(plan, work.messages[0], lanes, state, first)


@kernel
def decode_side_by_side(
    plan: Plan,
    work: Work,
    llr: np.ndarray,
    state: np.ndarray,
    whole_rows: bool,
    at_pause: Outputs,
    at_end: Outputs,
    paused_after: np.ndarray,
    holds_at_end: np.ndarray,
) -> None:
    """Early exit where a vector holds many codewords, so that none can wait for the others of its row.

    Each is read twice: when its checks first hold, and after the last iteration. If the vector holds
    `whole_rows` and all have paused, the second is not needed.
    """
    slot = np.int64(0)
    for first in range(0, len(llr), plan.words):
        start(plan, work, llr, state, first, slot)
        words = min(plan.words, len(llr) - first)
        soon = (llr, state, state, state), (len(llr), len(state), len(state), len(state))
        pending = failing = (1 << words) - 1
        for j in range(len(work.weights)):
            advance(plan, work, j, slot, soon)
            failing = _failing(plan, work, slot, (1 << words) - 1)
            _write(plan, work, pending & ~failing, at_pause, first)
            for lane in range(words):
                paused_after[first + lane] += ((pending & ~failing) >> lane & 1) * (j + 1)
                holds_at_end[first + lane] = not failing >> lane & 1
            pending &= failing
            if whole_rows and pending == 0:
                break
        else:
            _write(plan, work, np.int64(-1), at_end, first)


@kernel
def decode_recorded(
    plan: Plan,
    work: IntegerWork,
    llr: np.ndarray,
    state: np.ndarray,
    posteriors: np.ndarray,
    messages: np.ndarray,
) -> None:
    """Slot w is codeword w. The records are [iterations done, word, variable or edge]."""
    for word in range(len(llr)):
        start(plan, work, llr, state, word, word)
        for done in range(len(posteriors)):
            if done:
                advance(plan, work, done - 1, word, 0)
            save(plan, work, word, messages[done], word)
            for at in range(posteriors.shape[2]):
                posteriors[done, word, at] = work.posterior[word, at]
