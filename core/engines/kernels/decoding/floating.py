"""The steps of `forward.py` in floating point."""

import numpy as np

from duidd.core.engines.kernels.decoding import emulation, rings
from duidd.core.engines.kernels.decoding.iteration import Soon, iterate
from duidd.core.engines.kernels.decoding.plan import Plan, Work, place_of
from duidd.core.vectors.compiler import helper, inline
from duidd.core.vectors.simd import first_lanes, flip, lane_bits, load, splat, store
from duidd.core.vectors.vector_math import add_to
from duidd.core.vectors.vector_types import LANES


@inline
def receive(plan: Plan, work: Work, llr: np.ndarray, first: int, channel: np.ndarray) -> None:
    rings.copy(plan.blank, 1.0, channel)
    rings.put(plan, plan.sent, llr, first, channel)
    emulation.saturate(work, channel)


@helper
def start(plan: Plan, work: Work, llr: np.ndarray, state: np.ndarray, first: int, slot: int) -> None:
    channel, messages = work.channel[slot], work.messages[slot]
    receive(plan, work, llr, first, channel)
    direct = len(state) > 0 and plan.words == 1
    if not direct:
        rings.put_messages(plan, state, first, 1.0, messages)
    source = state[first] if direct else messages
    for edge in range(len(plan.places) if len(state) else 0):
        message = load(source, edge * LANES) * work.gamma
        message = emulation.message(work, message) if len(work.limits) else message
        store(messages, edge * LANES, message)
        add_to(work.sums, place_of(plan, edge), message)
    rings.settle(plan, channel, work.sums, work.posterior[work.order[slot]])
    emulation.saturate(work, work.posterior[work.order[slot]])


@inline
def odd_checks(plan: Plan, posterior: np.ndarray, as_odds: bool, among: int) -> int:
    """The bit mask of the codewords `among` these that fail a check."""
    found = 0
    for visit in range(len(plan.rows)):
        row = plan.rows[visit]
        edge, degree = row[1], row[2]
        for lane in range(0, row[3], LANES):
            sign = splat(1)
            for d in range(degree):
                value = load(posterior, place_of(plan, edge + d))
                sign = flip(sign, 1 - value if as_odds else value)
            edge += degree
            odd = lane_bits((sign < 0) & first_lanes(row[3] - lane))
            found |= (min(odd, 1) if plan.words == 1 else odd) & among
            if found == among:
                return found
    return found


@helper
def failing(plan: Plan, work: Work, slot: int, among: int) -> int:
    return odd_checks(plan, work.posterior[work.order[slot]], np.bool_(False), among)


@inline
def advance(plan: Plan, work: Work, j: int, slot: int, soon: Soon) -> None:
    iterate(plan, work, j, slot, work.messages[slot], work.messages[slot], work.records[0], soon)


@inline
def read(
    plan: Plan, work: Work, slot: int, runs: np.ndarray, lanes: int, outside: np.ndarray, first: int
) -> None:
    rings.get(plan, runs, work.posterior[work.order[slot]], lanes, outside, first)


@inline
def save(plan: Plan, work: Work, slot: int, state: np.ndarray, first: int) -> None:
    rings.get_messages(plan, work.messages[slot], np.int64(-1), state, first)
