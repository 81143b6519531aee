"""The decoder's kernels as one differentiable call: buffers, and the entry on the tape."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from duidd.core import Decoded, Params
from duidd.core.engines.kernels.attach import Effort, Goal
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.vectors import arrays
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.decoders.kernels import rules
from duidd.plugins.decoders.kernels.adjoint import decode_adjoint
from duidd.plugins.decoders.kernels.forward import decode_inner, decode_last
from duidd.plugins.decoders.kernels.iteration import MU, OFFSET, SCALE, XI, Work
from duidd.plugins.decoders.kernels.plan import Plan, plan_for

__all__ = ["decode", "plan_for", "weight_table"]

_COLUMNS = {"mu": (MU, 0), "xi": (XI, 0), "scale": (SCALE, 1), "offset": (OFFSET, 0)}  # place, default
_NOTHING = np.zeros((0, 0), np.float32)


@dataclass(frozen=True)
class _StateGradient:
    """It goes from one decoder straight to the one before. Most of it is zero, and that is left unwritten."""

    values: np.ndarray | None
    filled: np.ndarray


def weight_table(tape: Tape, params: Params) -> np.ndarray:
    """[iteration, row or 1, 4]: each iteration's weight times its layer's, if it has one."""
    table = np.empty((len(params["mu"]), len(params.get("layer_scale", [1])), 4), np.float32)
    for name, (column, default) in _COLUMNS.items():
        table[..., column] = (
            params[name][:, None] * params.get(f"layer_{name}", 1) if name in params else default
        )

    def pullback(d_table: np.ndarray) -> Arrays:
        gradients = {}
        for name in _COLUMNS.keys() & params.keys():
            d_column = d_table[..., _COLUMNS[name][0]]
            gradients[name] = (d_column * params.get(f"layer_{name}", 1)).sum(axis=1)
            gradients[f"layer_{name}"] = params[name] @ d_column
        return [gradients.get(name) for name in params]

    tape.record(list(params.values()), [table], pullback)
    return table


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
        arrays.empty(rules.SCRATCH_ROWS, degree, LANES),
    )
    return Work._make(settings + buffers)


def decode(
    tape: Tape,
    plan: Plan,
    llr: np.ndarray,
    state: np.ndarray | None,
    gamma: np.ndarray | None,
    weights: np.ndarray,
    goal: Goal,
    layered: bool,
    sum_product: bool,
) -> tuple[Decoded, Effort]:
    frames, users = llr.shape[:2]

    def by_word(array: np.ndarray | None) -> np.ndarray:
        return _NOTHING if array is None else np.ascontiguousarray(array).reshape(frames * users, -1)

    settings = layered, sum_product, weights, 0.0 if gamma is None else float(gamma)
    inputs = by_word(llr), by_word(state)
    info = arrays.empty(frames, users, int(plan.info[:, 2].sum()))
    if goal.last:
        decoded = Decoded(None, info)
        effort = Effort(decode_last(plan, _work(plan, settings, 1), *inputs, goal.early_exit, by_word(info)))
    else:
        early_exit = goal.early_exit and plan.words == 1
        slots, settled = users if early_exit else 1, np.zeros(frames, bool)
        next_state = arrays.empty(frames, users, len(plan.places) * LANES // plan.words)
        decoded = Decoded(arrays.empty(*llr.shape), info, next_state)
        outputs, done = tuple(map(by_word, decoded)), np.zeros(slots, np.int64)
        spent = decode_inner(plan, _work(plan, settings, slots), *inputs, early_exit, outputs, done, settled)
        effort, kept = Effort(spent, settled), frames - np.count_nonzero(settled)
        if kept < frames:
            decoded = Decoded(decoded.posterior[:kept], info, next_state[:kept])

    def pullback(d_sent: np.ndarray | None, d_info: np.ndarray | None, d_next: _StateGradient | None) -> Any:
        work = _work(plan, settings, 1, records=len(weights))
        buffers = tuple(
            arrays.empty(array.shape[1]) for array in (work.channel, work.posterior, work.messages)
        )
        d_llr, d_state = arrays.zeros(*llr.shape), None if state is None else arrays.empty(*state.shape)
        d_weights = arrays.zeros(*weights.shape, LANES)
        outgoing = by_word(d_llr), by_word(d_state), d_weights
        filled = np.zeros(frames * users, bool)
        d_next = d_next or _StateGradient(None, filled)
        incoming = by_word(d_sent), by_word(d_info), by_word(d_next.values)
        d_gamma = decode_adjoint(plan, work, *inputs, incoming, buffers, outgoing, d_next.filled, filled)
        return d_llr, _StateGradient(d_state, filled), np.array(d_gamma, np.float32), d_weights.sum(axis=-1)

    tape.record([llr, state, gamma, weights], decoded, pullback)
    return decoded, effort
