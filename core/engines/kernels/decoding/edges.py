"""An iteration whose weights differ from edge to edge, and its adjoint."""

import numpy as np

from duidd.core.engines.kernels.decoding import rings, rules
from duidd.core.engines.kernels.decoding.plan import Buffers, Plan, Work, place_of
from duidd.core.maths.message_passing import MIN_SUM_CLIP, MU, OFFSET, SCALE, XI
from duidd.core.vectors.compiler import addressed, inline
from duidd.core.vectors.simd import absolute, first_lanes, flip, load, maximum, minimum, splat, store, where
from duidd.core.vectors.vector_math import Vector, add_to
from duidd.core.vectors.vector_types import LANES

Summary = tuple[Vector, Vector, Vector]  # of a check's φ: the least size, the second, and the sign's product


@inline
def summarize(work: Work, degree: int, sum_product: bool) -> Summary:
    least, second, sign = splat(MIN_SUM_CLIP), splat(MIN_SUM_CLIP), splat(1)
    for d in range(degree):
        value = load(work.phi, d * LANES)
        size, sign = absolute(value), flip(sign, value)
        least, second = minimum(least, size), minimum(second, maximum(least, size))
    if sum_product:
        rules.sum_product(work.phi, degree, work.scratch)
    return least, second, sign


@inline
def _size(work: Work, d: int, value: Vector, summary: Summary, sum_product: bool) -> Vector:
    if sum_product:
        return absolute(load(work.scratch, (rules.CHECK, d, 0)))
    return where(absolute(value) == summary[0], summary[1], summary[0])


@inline
def _sweep(
    plan: Plan, work: Work, j: int, buffers: tuple[np.ndarray, ...], layered: bool, sum_product: bool
) -> None:
    posterior, spare, old, new, record = buffers
    for row in range(len(plan.rows)):
        edge, degree, checks, base = (
            plan.rows[row, 1],
            plan.rows[row, 2],
            plan.rows[row, 3],
            plan.rows[row, 4],
        )
        weights = work.weights[j, base:]
        for lane in range(0, checks, LANES):
            for d in range(degree):
                store(
                    work.phi,
                    d * LANES,
                    load(posterior, place_of(plan, edge + d)) - load(old, (edge + d) * LANES),
                )
            summary, live = summarize(work, degree, sum_product), first_lanes(checks - lane)
            for d in range(degree):
                value, at, place = load(work.phi, d * LANES), (edge + d) * LANES, place_of(plan, edge + d)
                mu, xi, size = weights[d, MU], weights[d, XI], _size(work, d, value, summary, sum_product)
                check = flip(maximum(size * weights[d, SCALE] - weights[d, OFFSET], 0) * summary[2], value)
                message = where(live, check * (np.float32(1) - mu - xi) + load(old, at) * mu + value * xi, 0)
                store(new, at, message)
                if layered:
                    store(posterior, place, value + message)
                    if len(record):
                        store(record, at, value)
                else:
                    add_to(spare, place, message)
            edge += degree
        if layered:
            rings.mend(plan, base, degree, posterior)


@addressed
def sweep(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray) -> None:
    yes, no = np.bool_(True), np.bool_(False)
    if work.sum_product:
        _sweep(plan, work, j, buffers, work.layered, yes)
    elif work.layered:
        _sweep(plan, work, j, buffers, yes, no)
    else:
        _sweep(plan, work, j, buffers, no, no)


@addressed
def undo_row(
    plan: Plan, work: Work, j: int, visit: int, buffers: tuple[np.ndarray, ...], d_weights: np.ndarray
) -> None:
    (_, d_posterior, d_messages), old, record, row = (
        buffers,
        work.messages[j],
        work.records[j],
        plan.rows[visit],
    )
    edge, degree, checks, base = row[1], row[2], row[3], row[4]
    target, weights = d_posterior if work.layered else work.sums, work.weights[j, base:]
    for lane in range(0, checks, LANES):
        live, d_least, d_second = where(first_lanes(checks - lane), 1, 0), splat(0), splat(0)
        for d in range(degree):
            at, place = (edge + d) * LANES, place_of(plan, edge + d)
            store(
                work.phi, d * LANES, load(record, at) if work.layered else load(record, place) - load(old, at)
            )
            store(d_messages, at, (load(d_messages, at) + load(d_posterior, place)) * live)
        summary = summarize(work, degree, work.sum_product)
        for d in range(degree):
            value, at = load(work.phi, d * LANES), (edge + d) * LANES
            size, sign, d_new = (
                _size(work, d, value, summary, work.sum_product),
                flip(summary[2], value),
                load(d_messages, at),
            )
            grown = size * weights[d, SCALE] - weights[d, OFFSET]
            check = maximum(grown, 0) * sign
            d_grown = where(grown >= 0, d_new * sign * (1 - weights[d, MU] - weights[d, XI]), 0)
            add_to(d_weights, (j, base + d, MU, 0), d_new * (load(old, at) - check))
            add_to(d_weights, (j, base + d, XI, 0), d_new * (value - check))
            add_to(d_weights, (j, base + d, SCALE, 0), d_grown * size)
            add_to(d_weights, (j, base + d, OFFSET, 0), 0 - d_grown)
            d_size, is_least = d_grown * (weights[d, SCALE] * work.discount), absolute(value) == summary[0]
            d_least, d_second = d_least + where(is_least, 0, d_size), d_second + where(is_least, d_size, 0)
            store(work.scratch, (rules.D_CHECK, d, 0), d_size * sign)
        if work.sum_product:
            rules.sum_product_adjoint(work.phi, degree, work.scratch)
        for d in range(degree):
            value, at, place = load(work.phi, d * LANES), (edge + d) * LANES, place_of(plan, edge + d)
            size, d_new, d_target = absolute(value), load(d_messages, at), load(target, place)
            d_phi = flip(where(size == summary[0], d_least, where(size == summary[1], d_second, 0)), value)
            d_phi = (
                load(work.scratch, (rules.D_PHI, d, 0)) if work.sum_product else d_phi
            ) + d_new * weights[d, XI]
            d_old = d_new * weights[d, MU] - d_phi
            store(d_messages, at, d_old - d_target * live if work.layered else d_old)
            store(target, place, d_target + d_phi)
        edge += degree
    if work.layered:
        rings.mend(plan, base, degree, d_posterior)
