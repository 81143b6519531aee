"""The fixed-point decoder of `docs/fixed-point.md`, on vectors of 8-bit or else 16-bit integers."""

from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels.decoding.plan import Plan, in_sweep, place_of
from duidd.core.maths.message_passing import MIN_SUM_CLIP, MU, OFFSET, SCALE, XI
from duidd.core.vectors import simd
from duidd.core.vectors.compiler import helper, inline
from duidd.core.vectors.integers import (
    WIDTH,
    absolute,
    any_negative,
    below,
    equal,
    filled,
    lane_numbers,
    load,
    load_whole,
    maximum,
    minimum,
    narrow,
    saturating_add,
    saturating_subtract,
    store,
    store_scaled,
    widen,
)
from duidd.core.vectors.vector_math import Vector
from duidd.core.vectors.vector_types import LANES


class IntegerWork(NamedTuple):
    """As `Work`. Weights are sixteenths."""

    layered: bool
    weights: np.ndarray  # [iteration, base edge or 1, 4]
    gamma: int
    step: float
    largest_input: int
    limits: np.ndarray
    blank: np.ndarray
    channel: np.ndarray  # [slot, variable]
    posterior: np.ndarray  # [slot, variable]
    messages: np.ndarray  # [slot, edge]
    sums: np.ndarray  # [variable], twice as wide, and zero between uses
    phi: np.ndarray  # [degree · lane]
    floats: np.ndarray  # a codeword's LLRs on their way in or out, with a vector to spare


@inline
def _clip(value: Vector, most: int) -> Vector:
    return maximum(minimum(value, most), -most)


@inline
def _flip(size: Vector, by: Vector) -> Vector:
    return (size ^ below(by, 0)) - below(by, 0)


@inline
def _first(like: Vector, count: int) -> Vector:
    return below(lane_numbers(like), min(count, WIDTH))


@inline
def _choose(mask: Vector, chosen: Vector, otherwise: Vector) -> Vector:
    return otherwise ^ ((chosen ^ otherwise) & mask)


@inline
def _message_size(size: Vector, limits: np.ndarray) -> Vector:
    if len(limits) == 2:
        return minimum(size, limits[0])
    level = filled(size, 0)
    for rung in range(2, len(limits), 2):
        level = level + (below(filled(size, limits[rung] - 1), size) & limits[rung + 1])
    return level


@inline
def _message(sixteenths: Vector, limits: np.ndarray) -> Vector:
    """From a wide vector."""
    return narrow(_flip(_message_size((absolute(sixteenths) + 8) >> 4, limits), sixteenths))


@inline
def _weigh(size: Vector, scale: int, offset: int, most: int) -> Vector:
    if scale == 16:
        return maximum(size - ((offset + 7) >> 4), 0)
    return narrow(minimum(maximum((widen(size) * scale + (8 - offset)) >> 4, 0), most))


@inline
def _sweep(
    plan: Plan, work: IntegerWork, j: int, slot: int, layered: bool, damped: bool, by_edge: bool
) -> None:
    posterior, messages, phi, limits = work.posterior[slot], work.messages[slot], work.phi, work.limits
    weights, most, like = work.weights[j], limits[1], load(phi, 0)
    mu, xi, scale, offset = weights[0, MU], weights[0, XI], weights[0, SCALE], weights[0, OFFSET]
    for visit in range(len(plan.rows)):
        row = plan.rows[visit]
        edge, degree, checks, base = row[1], row[2], row[3], row[4]
        for lane in range(0, checks, WIDTH):
            least = second = filled(like, min(most, int(MIN_SUM_CLIP)))
            signs, live = filled(like, 0), _first(like, checks - lane)
            for d in range(degree):
                value = load(posterior, place_of(plan, edge + d))
                value = _clip(saturating_subtract(value, load(messages, (edge + d) * WIDTH)), most)
                store(phi, d * WIDTH, value)
                size, signs = absolute(value), signs ^ value
                least, second = minimum(least, size), minimum(second, maximum(least, size))
            others, own = least, second
            if not by_edge:
                others, own = _weigh(least, scale, offset, most), _weigh(second, scale, offset, most)
            if not damped:
                others = _flip(_message_size(others, limits) & live, signs)
                own, signs = _flip(_message_size(own, limits) & live, signs), filled(like, 0)
            for d in range(degree):
                value, at, place = load(phi, d * WIDTH), (edge + d) * WIDTH, place_of(plan, edge + d)
                message = _choose(equal(absolute(value), least), own, others)
                if by_edge:
                    mu, xi = weights[base + d, MU], weights[base + d, XI]
                    message = _weigh(message, weights[base + d, SCALE], weights[base + d, OFFSET], most)
                message = _flip(message, value ^ signs)
                if damped:
                    mixed = (
                        widen(message) * (16 - mu - xi) + widen(load(messages, at)) * mu + widen(value) * xi
                    )
                    message = _message(mixed, limits) & live
                store(messages, at, message)
                if layered:
                    store(posterior, place, _clip(saturating_add(value, message), most))
                else:
                    store(work.sums, place, load(work.sums, place) + widen(message))
            edge += degree
        for spill in plan.spills[base : base + degree * layered]:  # as `rings.mend`
            column, spilt = spill[0], below(lane_numbers(like), spill[1])
            head = _choose(spilt, load(posterior, column + plan.ring), load(posterior, column))
            store(posterior, column, head)
            store(posterior, column + plan.ring, head)


@helper
def _settle(plan: Plan, work: IntegerWork, slot: int) -> None:
    """As `rings.settle`."""
    channel, posterior, sums = work.channel[slot], work.posterior[slot], work.sums
    for column in range(0, len(sums), plan.stride):
        store(sums, column, load(sums, column) + load(sums, column + plan.ring))
        for at in range(column, column + plan.stride, WIDTH):
            store(posterior, at, narrow(_clip(widen(load(channel, at)) + load(sums, at), work.limits[1])))
            store(sums, at, 0)
        store(posterior, column + plan.ring, load(posterior, column))


@helper
def start(plan: Plan, work: IntegerWork, llr: np.ndarray, state: np.ndarray, first: int, slot: int) -> None:
    channel, messages, source, most = work.channel[slot], work.messages[slot], llr[first], work.largest_input
    step = simd.splat(work.step)
    for at in range(0, len(source), LANES):
        steps = simd.rint(simd.load(source, at) / step)
        simd.store(work.floats, at, simd.maximum(simd.minimum(steps, most), -most))
    for at in range(0, len(channel), WIDTH):
        store(channel, at, load(work.blank, at))
    for run in range(len(plan.sent)):
        outside, inside, length = plan.sent[run, 0], plan.sent[run, 1], np.int64(plan.sent[run, 2])
        for at in range(0, length, WIDTH):
            given = load_whole(work.floats, outside + at, channel)
            total = saturating_subtract(load(channel, inside + at), given & _first(given, length - at))
            store(channel, inside + at, _clip(total, work.limits[1]))
    if not len(state):
        posterior = work.posterior[slot]
        for edge in range(len(plan.places)):
            store(messages, edge * WIDTH, 0)
        for column in range(0, len(channel), plan.stride):
            for at in range(column, column + plan.ring, WIDTH):
                store(posterior, at, load(channel, at))
            store(posterior, column + plan.ring, load(channel, column))
        return
    for edge in range(len(plan.places)):
        message, place = (
            _message(widen(load(state[first], edge * WIDTH)) * work.gamma, work.limits),
            place_of(plan, edge),
        )
        store(messages, edge * WIDTH, message)
        store(work.sums, place, load(work.sums, place) + widen(message))
    _settle(plan, work, slot)


@helper
def advance(plan: Plan, work: IntegerWork, j: int, slot: int, soon: Any) -> None:
    yes, no, own = np.bool_(True), np.bool_(False), work.weights[j, 0]
    plan = in_sweep(plan, j)
    if work.weights.shape[1] > 1:
        _sweep(plan, work, j, slot, work.layered, yes, yes)
    elif own[MU] or own[XI]:
        _sweep(plan, work, j, slot, work.layered, yes, no)
    elif work.layered:
        _sweep(plan, work, j, slot, yes, no, no)
    else:
        _sweep(plan, work, j, slot, no, no, no)
    if not work.layered:
        _settle(plan, work, slot)


@helper
def failing(plan: Plan, work: IntegerWork, slot: int, among: int) -> int:
    posterior = work.posterior[slot]
    for visit in range(len(plan.rows)):
        edge, degree, checks = plan.rows[visit, 1], plan.rows[visit, 2], plan.rows[visit, 3]
        for lane in range(0, checks, WIDTH):
            signs = load(posterior, place_of(plan, edge))
            for d in range(1, degree):
                signs = signs ^ load(posterior, place_of(plan, edge + d))
            if any_negative(signs & _first(signs, checks - lane)):
                return among
            edge += degree
    return 0


@helper
def read(
    plan: Plan, work: IntegerWork, slot: int, runs: np.ndarray, lanes: int, outside: np.ndarray, first: int
) -> None:
    """The runs rise, so each overwrites what the last wrote past its end."""
    target, end = outside[first], runs[-1, 0] + runs[-1, 2]
    for run in range(len(runs) if lanes else 0):
        place, length = np.int64(runs[run, 0]), np.int64(runs[run, 2])
        for at in range(0, length, WIDTH):
            values = load(work.posterior[slot], runs[run, 1] + at)
            values = (filled(values, 0) - values) & _first(values, length - at)
            if place + at + WIDTH <= end:
                store_scaled(target, place + at, values, work.step)
            else:
                store_scaled(work.floats, 0, values, work.step)
                for lane in range(min(WIDTH, int(length - at))):
                    target[place + at + lane] = work.floats[lane]


@helper
def save(plan: Plan, work: IntegerWork, slot: int, state: np.ndarray, first: int) -> None:
    for at in range(0, state.shape[1], WIDTH):
        store(state[first], at, load(work.messages[slot], at))
