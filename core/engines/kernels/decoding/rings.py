"""Moving values into, out of and around the rings of `plan.py`."""

import numpy as np

from duidd.core.engines.kernels.decoding.plan import Plan
from duidd.core.vectors.compiler import helper, inline
from duidd.core.vectors.simd import first_lanes, load, store, where
from duidd.core.vectors.vector_types import LANES


@helper
def copy(source: np.ndarray, factor: float, target: np.ndarray) -> None:
    for start in range(0, len(target), LANES):
        store(target, start, load(source, start) * factor)


@helper
def clear(target: np.ndarray) -> None:
    for start in range(0, len(target), LANES):
        store(target, start, 0.0)


@helper
def put(plan: Plan, runs: np.ndarray, outside: np.ndarray, first: int, variables: np.ndarray) -> None:
    """variables −= outside[first …]. The sign turns log P(1)/P(0) into log P(0)/P(1)."""
    for lane in range(min(plan.words, len(outside) - first)):
        for run in range(len(runs)):
            source, target = outside[first + lane, runs[run, 0] :], variables[runs[run, 1] + lane :]
            if plan.words == 1:
                for i in range(runs[run, 2]):
                    target[i] -= source[i]
            else:
                for i in range(runs[run, 2]):
                    target[i * LANES] -= source[i]


@helper
def get(
    plan: Plan, runs: np.ndarray, variables: np.ndarray, lanes: int, outside: np.ndarray, first: int
) -> None:
    """outside[first …] = −variables, for the codewords in the bit mask `lanes`."""
    for lane in range(min(plan.words, len(outside) - first)):
        for run in range(len(runs) if lanes >> lane & 1 else 0):
            source, target = variables[runs[run, 1] + lane :], outside[first + lane, runs[run, 0] :]
            if plan.words == 1:
                for i in range(runs[run, 2]):
                    target[i] = -source[i]
            else:
                for i in range(runs[run, 2]):
                    target[i] = -source[i * LANES]


@helper
def put_messages(plan: Plan, state: np.ndarray, first: int, factor: float, messages: np.ndarray) -> None:
    """messages = factor·state[first …], or zero where there is no state."""
    if len(state) and plan.words == 1:
        copy(state[first], factor, messages)
        return
    clear(messages)
    for lane in range(min(plan.words, len(state) - first)):
        for edge in range(state.shape[1]):
            messages[edge * LANES + lane] = factor * state[first + lane, edge]


@helper
def get_messages(plan: Plan, messages: np.ndarray, lanes: int, state: np.ndarray, first: int) -> None:
    """state[first …] = messages, for the codewords in the bit mask `lanes`."""
    if plan.words == 1:
        copy(messages, 1.0, state[first])
        return
    for lane in range(min(LANES, len(state) - first)):
        for edge in range(state.shape[1] if lanes >> lane & 1 else 0):
            state[first + lane, edge] = messages[edge * LANES + lane]


@helper
def settle(plan: Plan, base: np.ndarray, sums: np.ndarray, variables: np.ndarray) -> None:
    """variables = base + sums, with the spills of `sums` added in and those of `variables` renewed.

    `sums` is left zero.
    """
    for column in range(0, len(variables), plan.stride):
        if plan.words == 1:
            store(sums, column, load(sums, column) + load(sums, column + plan.ring))
        for start in range(column, column + plan.stride, LANES):
            store(variables, start, load(base, start) + load(sums, start))
            store(sums, start, 0.0)
        if plan.words == 1:
            store(variables, column + plan.ring, load(variables, column))


@inline
def close(plan: Plan, sums: np.ndarray) -> None:
    """Add the spills of `sums` to the heads, and renew them."""
    for column in range(0, len(sums) if plan.words == 1 else 0, plan.stride):
        head = load(sums, column) + load(sums, column + plan.ring)
        store(sums, column, head)
        store(sums, column + plan.ring, head)


@inline
def mend(plan: Plan, first_spill: int, degree: int, variables: np.ndarray) -> None:
    """After a row was updated in place: make the heads and the spills of its columns agree again."""
    for spill in range(first_spill, first_spill + degree if plan.words == 1 else 0):
        column, beyond = plan.spills[spill, 0], plan.spills[spill, 1]
        head = where(first_lanes(beyond), load(variables, column + plan.ring), load(variables, column))
        store(variables, column, head)
        store(variables, column + plan.ring, head)
