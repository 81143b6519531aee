"""The decoder's kernels as one differentiable call: buffers, and the entry on the tape."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from duidd.core.engines.kernels.attach import Effort, Goal, KernelDecoded
from duidd.core.engines.kernels.decoding import odds, sum_product
from duidd.core.engines.kernels.decoding.adjoint import decode_adjoint
from duidd.core.engines.kernels.decoding.forward import decode_inner, decode_last, decode_side_by_side
from duidd.core.engines.kernels.decoding.plan import Plan, Work, plan_for
from duidd.core.engines.kernels.decoding.work import Settings, buffers_for, work_for
from duidd.core.engines.kernels.tape import Tape
from duidd.core.interfaces.decoder import Decoded
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.maths.message_passing import sweeps
from duidd.core.vectors import arrays
from duidd.core.vectors.vector_types import LANES


@dataclass(frozen=True)
class _StateGradient:
    """It goes from one decoder straight to the one before. Most of it is zero, and that is left unwritten."""

    values: np.ndarray
    filled: np.ndarray  # [word], set at the first of each group
    words: int  # in a group

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        written = self.filled[np.arange(len(self.filled)) // self.words * self.words]
        return np.where(written.reshape(*self.values.shape[:2], 1), self.values, np.float32(0))


@functools.lru_cache(maxsize=64)
def _sweeps(visits: tuple[int, ...]) -> np.ndarray:
    return np.array(sweeps(visits))


def plan_of(block: MessagePassing, integers: bool = False) -> Plan:
    return plan_for(block._graph, block._visits, block.link.bits_per_symbol, integers)


def fitted(tape: Tape, block: MessagePassing, table: np.ndarray) -> tuple[np.ndarray, bool]:
    """A definition's table for the kernels, and `by_edge`. Only those kernels weigh the sum-product rule."""
    if table.shape[1] > 1 or not block.sum_product:
        return table, table.shape[1] > 1
    return on_edges(tape, block, table), True


def on_edges(tape: Tape, block: MessagePassing, table: np.ndarray) -> np.ndarray:
    """A table by iteration, or by row, as one by edge."""
    rows = block._graph.base_edges[:, 0] * (table.shape[1] > 1)
    wide = np.take(table, rows, axis=1)
    tape.record(
        [table], [wide], lambda d: [np.add.reduceat(d, np.searchsorted(rows, range(table.shape[1])), axis=1)]
    )
    return wide


def state_size(plan: Plan) -> int:
    return len(plan.places) * LANES // plan.words


def by_word(array: np.ndarray | None, dtype: Any = np.float32) -> np.ndarray:
    """None is an array of no codewords."""
    return (
        np.zeros((0, 0), dtype)
        if array is None
        else np.ascontiguousarray(array).reshape(array.shape[0] * array.shape[1], -1)
    )


def _side_by_side(
    plan: Plan, work: Work, llr: np.ndarray, state: np.ndarray | None, goal: Goal
) -> KernelDecoded:
    """The rules of `Goal` on a small graph: a row that has succeeded takes its values from its pauses."""
    rows, blocks = llr.shape[:2]
    shapes = llr.shape, (rows, blocks, plan.k), (rows, blocks, state_size(plan))
    at_pause, at_end = ([arrays.zeros(*shape) for shape in shapes] for _ in range(2))
    paused_after, holds = np.zeros((rows, blocks), np.int64), np.zeros((rows, blocks), bool)
    outputs = *(tuple(map(by_word, each)) for each in (at_pause, at_end)), paused_after.ravel(), holds.ravel()
    decode_side_by_side(plan, work, by_word(llr), by_word(state), plan.words % blocks == 0, *outputs)
    succeeded = np.asarray(paused_after.all(axis=1))
    for final, paused in zip(at_end, at_pause, strict=True):
        final[succeeded] = paused[succeeded]
    iterations = np.where(succeeded[:, None], paused_after, len(work.weights))
    effort = Effort(iterations, succeeded[:, None] | (holds & goal.each_settles))
    return KernelDecoded(Decoded(*at_end), effort)


def run(
    plan: Plan, with_slots: Callable[[int], Any], llr: np.ndarray, state: np.ndarray | None, goal: Goal
) -> KernelDecoded:
    """`with_slots` gives the work for a number of slots."""
    rows, blocks = llr.shape[:2]
    if goal.early_exit and not goal.last and plan.words > 1:
        return _side_by_side(plan, with_slots(1), llr, state, goal)
    slots = blocks if goal.early_exit and not goal.last else 1  # a row's code blocks wait for each other
    work = with_slots(slots)
    dtype = work.messages.dtype
    inputs = by_word(llr), by_word(state, dtype)
    info = arrays.empty(rows, blocks, plan.k)
    iterations = np.zeros((rows, blocks), np.int64)
    if goal.last:
        decode_last(plan, work, *inputs, goal.early_exit, by_word(info), iterations.reshape(-1))
        return KernelDecoded(Decoded(None, info), Effort(iterations))

    posterior, succeeded = arrays.empty(*llr.shape), np.zeros((rows, blocks), bool)
    messages = work.messages.shape[1] // plan.words
    state = arrays.empty(rows, blocks, messages, dtype=dtype) if goal.state else None
    each_settles = goal.each_settles and goal.early_exit
    switches = goal.early_exit, goal.settled_posteriors, each_settles
    outputs = by_word(posterior), by_word(info), by_word(state, dtype)
    tallies = np.zeros(slots, np.int64), succeeded.reshape(-1), iterations.reshape(-1)
    decode_inner(plan, work, *inputs, *switches, outputs, *tallies)

    # The kernel has packed what it kept to the front.
    kept: Any = None if goal.settled_posteriors or not succeeded.any() else ~succeeded.all(axis=1)
    if kept is not None:
        posterior = posterior[: np.count_nonzero(kept)]
    if state is not None and each_settles:
        state = state.reshape(rows * blocks, 1, -1)[: np.count_nonzero(~succeeded)]
    elif state is not None and kept is not None:
        state = state[: len(posterior)]
    effort = Effort(iterations, succeeded)
    return KernelDecoded(Decoded(posterior, info, state), effort, kept, ~succeeded if each_settles else None)


def decode(
    tape: Tape,
    block: MessagePassing,
    llr: np.ndarray,
    state: np.ndarray | None,
    gamma: np.ndarray | None,
    weights: np.ndarray,
    goal: Goal,
    by_edge: bool,
    limits: Sequence[int] = (),
) -> KernelDecoded:
    """`weights` and `limits` are as `Work` has them."""
    (frames, users), plan = llr.shape[:2], plan_of(block)
    if block.sum_product and plan.degree > sum_product.MOST_DEGREE:
        weights, by_edge = fitted(tape, block, weights)

    settings = Settings(
        bool(block.layered),
        bool(block.sum_product),
        bool(by_edge),
        np.ascontiguousarray(weights, np.float32),
        0.0 if gamma is None else float(gamma),
        1.0 if block.sum_product else float(block.place.discount),
        np.array(limits, np.float32),
    )
    is_classical = block.sum_product and not (block.layered or by_edge or weights[..., :2].any())
    if is_classical and goal.last and goal.early_exit:
        fields: Any = settings + buffers_for(plan, False, 1)
        work = odds.work_from(Work(*fields))
        return run(plan, lambda slots: work, llr, state, goal)
    result = run(plan, lambda slots: work_for(plan, settings, slots), llr, state, goal)

    def pullback(d_sent: np.ndarray | None, d_info: np.ndarray | None, d_next: Any) -> Any:
        # A record has one place for each row, so a row that comes again opens a sweep with its own record.
        recorded = plan._replace(sweeps=_sweeps(block._visits))
        by_sweep = settings.weights.repeat(len(recorded.sweeps) - 1, axis=0)
        work = work_for(recorded, settings._replace(weights=by_sweep), 1, undoes=True)
        buffers = *arrays.empty(2, len(plan.blank)), arrays.empty(work.messages.shape[1])
        d_llr, d_state = arrays.zeros(*llr.shape), None if state is None else arrays.empty(*state.shape)
        d_weights = arrays.zeros(*by_sweep.shape, LANES)
        outgoing = by_word(d_llr), by_word(d_state), d_weights
        filled = np.zeros(frames * users, bool)
        if not isinstance(d_next, _StateGradient):
            d_next = _StateGradient(d_next, ~filled, plan.words)
        incoming = by_word(d_sent), by_word(d_info), by_word(d_next.values)
        d_gamma = decode_adjoint(
            recorded, work, by_word(llr), by_word(state), incoming, buffers, outgoing, d_next.filled, filled
        )
        sparse = None if d_state is None else _StateGradient(d_state, filled, plan.words)
        d_weights = d_weights.reshape(len(weights), -1, *d_weights.shape[1:]).sum(axis=(1, -1))
        return d_llr, sparse, np.array(d_gamma, np.float32), d_weights

    tape.record([llr, state, gamma, weights], result.decoded, pullback)
    return result
