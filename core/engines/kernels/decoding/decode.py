"""The decoder's kernels as one differentiable call: buffers, and the entry on the tape."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from duidd.core.engines.kernels.attach import Effort, Goal
from duidd.core.engines.kernels.decoding import odds, rules, sum_product
from duidd.core.engines.kernels.decoding.adjoint import decode_adjoint
from duidd.core.engines.kernels.decoding.forward import decode_inner, decode_last
from duidd.core.engines.kernels.decoding.plan import Plan, Work, plan_for
from duidd.core.engines.kernels.tape import Tape
from duidd.core.interfaces.decoder import Decoded
from duidd.core.interfaces.message_passing import MessagePassing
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


def plan_of(block: MessagePassing, integers: bool = False) -> Plan:
    return plan_for(block.place.code.graph, tuple(block.row_order), block.link.bits_per_symbol, integers)


def fitted(tape: Tape, block: MessagePassing, table: np.ndarray) -> tuple[np.ndarray, bool]:
    """A definition's table for the kernels, and `by_edge`. Only those kernels weigh the sum-product rule."""
    if table.shape[1] > 1 or not block.sum_product:
        return table, table.shape[1] > 1
    return on_edges(tape, block, table), True


def on_edges(tape: Tape, block: MessagePassing, table: np.ndarray) -> np.ndarray:
    """A table by iteration, or by row, as one by edge."""
    rows = block.place.code.graph.base_edges[:, 0] * (table.shape[1] > 1)
    wide = np.take(table, rows, axis=1)
    tape.record(
        [table], [wide], lambda d: [np.add.reduceat(d, np.searchsorted(rows, range(table.shape[1])), axis=1)]
    )
    return wide


def state_size(plan: Plan) -> int:
    return len(plan.places) * LANES // plan.words


def _work(plan: Plan, settings: tuple[Any, ...], slots: int, records: int = 0) -> Work:
    variables, edges, degree = len(plan.blank), len(plan.places) * LANES, int(plan.rows[:, 2].max())
    buffers = (
        arrays.empty(slots, variables),
        arrays.empty(slots + 1, variables),
        np.arange(slots + 1),
        arrays.empty(slots + records, edges),
        arrays.empty(records, edges if settings[0] else variables) if records else arrays.empty(1, 0),
        arrays.empty(degree * LANES),
        np.empty(degree, plan.places.dtype),
        arrays.zeros(variables),
        arrays.empty(rules.SCRATCH_ROWS, max(degree, sum_product.EDGES), LANES),
    )
    return Work._make(settings + buffers)


def by_word(array: np.ndarray | None, dtype: Any = np.float32) -> np.ndarray:
    """None is an array of no codewords."""
    return (
        np.zeros((0, 0), dtype)
        if array is None
        else np.ascontiguousarray(array).reshape(array.shape[0] * array.shape[1], -1)
    )


def run(
    plan: Plan, work_for: Callable[[int], Any], llr: np.ndarray, state: np.ndarray | None, goal: Goal
) -> tuple[Decoded, Effort]:
    """`work_for` gives the work for a number of slots."""
    (frames, users), early_exit = llr.shape[:2], goal.early_exit and plan.words == 1
    work = work_for(slots := users if early_exit and not goal.last else 1)
    dtype, spent = work.messages.dtype, np.zeros((frames, users), np.int64)
    inputs, info = (
        (by_word(llr), by_word(state, dtype)),
        arrays.empty(frames, users, int(plan.info[:, 2].sum())),
    )
    if goal.last:
        decode_last(plan, work, *inputs, goal.early_exit, by_word(info), spent.reshape(-1))
        return Decoded(None, info), Effort(spent)
    posterior, holds, spare = (
        arrays.empty(*llr.shape),
        np.zeros((frames, users), bool),
        goal.spare and early_exit,
    )
    state = (
        arrays.empty(frames, users, work.messages.shape[1] // plan.words, dtype=dtype) if goal.state else None
    )
    outputs, done = (by_word(posterior), by_word(info), by_word(state, dtype)), np.zeros(slots, np.int64)
    decode_inner(
        plan,
        work,
        *inputs,
        early_exit,
        goal.alone,
        spare,
        outputs,
        done,
        holds.reshape(-1),
        spent.reshape(-1),
    )
    settled = np.asarray(holds.all(axis=1))
    kept = frames if goal.alone else frames - np.count_nonzero(settled)
    if spare and state is not None:
        state = state.reshape(frames * users, 1, -1)[: np.count_nonzero(~holds)]
    elif kept < frames and state is not None:
        state = state[:kept]
    return Decoded(posterior[:kept] if kept < frames else posterior, info, state), Effort(
        spent, settled, holds if spare else None
    )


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
) -> tuple[Decoded, Effort]:
    """`weights` and `limits` are as `Work` has them."""
    (frames, users), plan = llr.shape[:2], plan_of(block)
    if block.sum_product and plan.rows[:, 2].max() > sum_product.MOST_DEGREE:
        weights, by_edge = fitted(tape, block, weights)

    settings = (
        bool(block.layered),
        bool(block.sum_product),
        by_edge,
        weights,
        0.0 if gamma is None else float(gamma),
        1.0 if block.sum_product else float(block.place.discount),
        np.array(limits, np.float32),
    )
    if (
        goal.last
        and goal.early_exit
        and block.sum_product
        and not (block.layered or by_edge or weights[..., :2].any())
    ):
        return run(plan, lambda slots: odds.work_from(_work(plan, settings, slots)), llr, state, goal)
    decoded, effort = run(plan, functools.partial(_work, plan, settings), llr, state, goal)

    def pullback(d_sent: np.ndarray | None, d_info: np.ndarray | None, d_next: Any) -> Any:
        work = _work(plan, settings, 1, records=len(weights))
        buffers = tuple(
            arrays.empty(array.shape[1]) for array in (work.channel, work.posterior, work.messages)
        )
        d_llr, d_state = arrays.zeros(*llr.shape), None if state is None else arrays.empty(*state.shape)
        d_weights = arrays.zeros(*weights.shape, LANES)
        outgoing = by_word(d_llr), by_word(d_state), d_weights
        filled = np.zeros(frames * users, bool)
        if not isinstance(d_next, _StateGradient):
            d_next = _StateGradient(d_next, ~filled, plan.words)
        incoming = by_word(d_sent), by_word(d_info), by_word(d_next.values)
        d_gamma = decode_adjoint(
            plan, work, by_word(llr), by_word(state), incoming, buffers, outgoing, d_next.filled, filled
        )
        sparse = None if d_state is None else _StateGradient(d_state, filled, plan.words)
        return d_llr, sparse, np.array(d_gamma, np.float32), d_weights.sum(axis=-1)

    tape.record([llr, state, gamma, weights], decoded, pullback)
    return decoded, effort
