"""The fixed-point decoder in floats that hold whole numbers, with its adjoint. Training runs on this."""

import numpy as np

from duidd.core.engines.kernels.decoding import rings
from duidd.core.engines.kernels.decoding.edges import Summary, summarize
from duidd.core.engines.kernels.decoding.plan import Buffers, Plan, Work, place_of
from duidd.core.maths.message_passing import MU, OFFSET, SCALE, XI
from duidd.core.vectors.compiler import addressed, helper, inline
from duidd.core.vectors.simd import (
    absolute,
    first_lanes,
    flip,
    floor,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from duidd.core.vectors.vector_math import Vector, add_to
from duidd.core.vectors.vector_types import LANES


@inline
def _saturated(work: Work, value: Vector) -> Vector:
    return maximum(minimum(value, work.limits[1]), -work.limits[1])


@helper
def saturate(work: Work, values: np.ndarray) -> None:
    """It leaves floating point alone."""
    for at in range(0, len(values) if len(work.limits) else 0, LANES):
        store(values, at, _saturated(work, load(values, at)))


@inline
def message(work: Work, value: Vector) -> Vector:
    size, level = minimum(floor(absolute(value) + 0.5), work.limits[0]), splat(0)
    for rung in range(2, len(work.limits), 2):
        level += where(size >= work.limits[rung], work.limits[rung + 1], 0)
    return flip(size if len(work.limits) == 2 else level, value)


@inline
def _edge(
    work: Work, weights: np.ndarray, value: Vector, old: Vector, summary: Summary
) -> tuple[Vector, ...]:
    """The others' least size, that weighed, the check's message, and its mix with the old one and φ."""
    size = where(absolute(value) == summary[0], summary[1], summary[0])
    grown = size * weights[SCALE] - weights[OFFSET]
    check = flip(minimum(floor(maximum(grown, 0) + 0.5), work.limits[1]) * summary[2], value)
    return (
        size,
        grown,
        check,
        check * (1 - weights[MU] - weights[XI]) + old * weights[MU] + value * weights[XI],
    )


@addressed
def sweep(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray) -> None:
    posterior, spare, old, new, record = buffers
    for row in plan.rows:
        edge, degree, checks, weights = row[1], row[2], row[3], work.weights[j, row[4] :]
        for lane in range(0, checks, LANES):
            for d in range(degree):
                value = load(posterior, place_of(plan, edge + d)) - load(old, (edge + d) * LANES)
                store(work.phi, d * LANES, _saturated(work, value))
            summary, live = summarize(work, degree, np.bool_(False)), first_lanes(checks - lane)
            for d in range(degree):
                value, at, place = load(work.phi, d * LANES), (edge + d) * LANES, place_of(plan, edge + d)
                sent = where(
                    live, message(work, _edge(work, weights[d], value, load(old, at), summary)[3]), 0
                )
                store(new, at, sent)
                if not work.layered:
                    add_to(spare, place, sent)
                    continue
                store(posterior, place, _saturated(work, value + sent))
                if len(record):
                    store(record, at, value)
            edge += degree
        rings.mend(plan, row[4], degree * work.layered, posterior)


@addressed
def undo_row(
    plan: Plan, work: Work, j: int, visit: int, buffers: tuple[np.ndarray, ...], d_weights: np.ndarray
) -> None:
    """Only a message's saturation stops a gradient. Edges that tie for the least size share theirs."""
    (_, d_posterior, d_messages), old, record, row = (
        buffers,
        work.messages[j],
        work.records[j],
        plan.rows[visit],
    )
    edge, degree, checks, base = row[1], row[2], row[3], row[4]
    target, weights = d_posterior if work.layered else work.sums, work.weights[j, base:]
    for lane in range(0, checks, LANES):
        live, d_least, d_second, firsts, seconds = (
            where(first_lanes(checks - lane), 1, 0),
            splat(0),
            splat(0),
            splat(0),
            splat(0),
        )
        for d in range(degree):
            at = (edge + d) * LANES
            value = (
                load(record, at) if work.layered else load(record, place_of(plan, edge + d)) - load(old, at)
            )
            store(work.phi, d * LANES, _saturated(work, value))
        summary = summarize(work, degree, np.bool_(False))
        for d in range(degree):
            value, at = load(work.phi, d * LANES), (edge + d) * LANES
            size, grown, check, mixed = _edge(work, weights[d], value, load(old, at), summary)
            d_new = load(d_messages, at) + load(d_posterior, place_of(plan, edge + d))
            d_new = where(absolute(mixed) <= work.limits[0] + 0.5, d_new * live, 0)
            d_grown = where(
                grown >= 0, flip(d_new * summary[2], value) * (1 - weights[d, MU] - weights[d, XI]), 0
            )
            store(d_messages, at, d_new)
            add_to(d_weights, (j, base + d, MU, 0), d_new * (load(old, at) - check))
            add_to(d_weights, (j, base + d, XI, 0), d_new * (value - check))
            add_to(d_weights, (j, base + d, SCALE, 0), d_grown * size)
            add_to(d_weights, (j, base + d, OFFSET, 0), 0 - d_grown)
            d_size, alone = d_grown * (weights[d, SCALE] * work.discount), size > summary[0]
            d_least, d_second = d_least + where(alone, 0, d_size), d_second + where(alone, d_size, 0)
            firsts += where(absolute(value) == summary[0], 1, 0)
            seconds += where(absolute(value) == summary[1], 1, 0)
        d_least, d_second = d_least / maximum(firsts, 1), d_second / maximum(seconds, 1)
        for d in range(degree):
            value, at, place = load(work.phi, d * LANES), (edge + d) * LANES, place_of(plan, edge + d)
            size, d_new, d_target = absolute(value), load(d_messages, at), load(target, place)
            d_phi = flip(where(size == summary[0], d_least, where(size == summary[1], d_second, 0)), value)
            d_phi += d_new * weights[d, XI]
            store(d_messages, at, d_new * weights[d, MU] - d_phi - d_target * live * np.float32(work.layered))
            store(target, place, d_target + d_phi)
        edge += degree
    rings.mend(plan, base, degree * work.layered, d_posterior)
