"""Classical belief propagation on odds, which needs no exponential or logarithm on an edge.

It is the undamped, flooding sum-product rule. Messages and posteriors are exp(−λ), so a variable multiplies
where it would add. Posteriors saturate near ±80, so this serves where only decisions follow.
"""

import math
from typing import Any

import numpy as np

from duidd.core.engines.kernels.decoding import floating, rings
from duidd.core.engines.kernels.decoding.plan import Plan, Work, place_of
from duidd.core.engines.kernels.decoding.rules import LEAST_P, either
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import helper, inline
from duidd.core.vectors.fixed_shapes import Sides, local_like
from duidd.core.vectors.simd import as_words, first_lanes, load, maximum, minimum, splat_word, store, where
from duidd.core.vectors.vector_math import Vector, exp, log
from duidd.core.vectors.vector_types import LANES

_REACH = 80.0
_MOST, _LEAST = math.exp(_REACH), math.exp(-_REACH)
_ONE, _FOUR = (0,), (0,) * 4
_KEPT = 3  # vectors for each edge, between the two passes over a check


class OddsWork(Work):
    """Of one slot. Its channel, posterior and messages are odds."""


def work_from(work: Work) -> OddsWork:
    return OddsWork(*work._replace(scratch=arrays.empty(len(work.places) * len(_FOUR) * _KEPT * LANES)))


@helper
def _to_odds(llrs: np.ndarray) -> None:
    for at in range(0, len(llrs), LANES):
        store(llrs, at, exp(maximum(minimum(0 - load(llrs, at), _REACH), -_REACH)))


@inline
def _bounded(odds: Vector) -> Vector:
    return maximum(minimum(odds, _MOST), _LEAST)


@inline
def _close(plan: Plan, product: np.ndarray) -> None:
    """As `rings.close`."""
    for column in range(0, len(product) if plan.words == 1 else 0, plan.stride):
        head = _bounded(load(product, column)) * _bounded(load(product, column + plan.ring))
        store(product, column, head)
        store(product, column + plan.ring, head)


@helper
def start(plan: Plan, work: OddsWork, llr: np.ndarray, state: np.ndarray, first: int, slot: int) -> None:
    channel, messages, posterior = work.channel[0], work.messages[0], work.posterior[work.order[0]]
    if len(state):
        floating.start(plan, work, llr, state, first, slot)
        _to_odds(channel)
        _to_odds(posterior)
        _to_odds(messages)
        return
    floating.receive(plan, work, llr, first, channel)
    _to_odds(channel)
    rings.copy(channel, 1.0, posterior)
    _close(plan, posterior)
    for at in range(0, len(messages), LANES):
        store(messages, at, 1.0)


@inline
def _update_checks(plan: Plan, work: OddsWork, edge: int, degree: int, known: Sides, live: int) -> None:
    """Of `len(known)` vectors of checks. Each is a long chain, so they take turns at every edge."""
    posterior, product = work.posterior[work.order[0]], work.posterior[work.order[1]]
    messages, scratch = work.messages[0], work.scratch
    wrong, signs, count = local_like(posterior), local_like(plan.places), len(known)
    for k in range(count):
        store(wrong, k * LANES, 0.0)
        store(signs, k * LANES, splat_word(0))
    for d in range(degree):
        for k in range(count):
            own, at, before = edge + k * degree + d, (d * count + k) * _KEPT * LANES, load(wrong, k * LANES)
            one, zero = load(posterior, place_of(plan, own)), load(messages, own * LANES)  # as P(1) to P(0)
            p = maximum(minimum(one, zero) / (one + zero), LEAST_P)
            store(scratch, at, p)
            store(scratch, at + LANES, before)
            store(scratch, at + 2 * LANES, zero - one)
            store(wrong, k * LANES, either(p, before))
            store(signs, k * LANES, load(signs, k * LANES) ^ as_words(zero - one))
    for k in range(count):
        store(wrong, k * LANES, LEAST_P)
    for d in range(degree - 1, -1, -1):
        for k in range(count):
            own, at, after = edge + k * degree + d, (d * count + k) * _KEPT * LANES, load(wrong, k * LANES)
            p, place = either(load(scratch, at + LANES), after), place_of(plan, own)
            odd = where((load(signs, k * LANES) ^ as_words(load(scratch, at + 2 * LANES))) < 0, 1, 0)
            message = where(first_lanes(live), (p - odd) / (1 - odd - p), 1)  # p/(1 − p), or its inverse
            store(messages, own * LANES, message)
            store(product, place, load(product, place) * message)
            store(wrong, k * LANES, either(load(scratch, at), after))


@helper
def advance(plan: Plan, work: OddsWork, j: int, slot: int, soon: Any) -> None:
    product = work.posterior[work.order[1]]
    rings.copy(work.channel[0], 1.0, product)
    for row in plan.rows:
        edge, degree, checks = row[1], row[2], row[3]
        together = checks // (len(_FOUR) * LANES) * len(_FOUR)
        for vector in range(0, together, len(_FOUR)):
            _update_checks(plan, work, edge + vector * degree, degree, _FOUR, np.int64(LANES))
        for vector in range(together, -(-checks // LANES)):
            _update_checks(plan, work, edge + vector * degree, degree, _ONE, checks - vector * LANES)
    _close(plan, product)
    work.order[0], work.order[1] = work.order[1], work.order[0]


@helper
def failing(plan: Plan, work: OddsWork, slot: int, among: int) -> int:
    return floating.odd_checks(plan, work.posterior[work.order[0]], np.bool_(True), among)


@helper
def read(
    plan: Plan, work: OddsWork, slot: int, runs: np.ndarray, lanes: int, outside: np.ndarray, first: int
) -> None:
    if lanes:
        odds, llrs = work.posterior[work.order[0]], work.posterior[work.order[1]]
        for at in range(0, len(odds), LANES):
            store(llrs, at, 0 - log(_bounded(load(odds, at))))
        rings.get(plan, runs, llrs, lanes, outside, first)


save = floating.save
