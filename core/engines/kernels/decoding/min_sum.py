"""The min-sum rule on all rows, for weights that the edges of a row share."""

import numpy as np

from duidd.core.engines.kernels.decoding import rings
from duidd.core.engines.kernels.decoding.plan import Buffers, Plan, Work, place_of
from duidd.core.maths.message_passing import MIN_SUM_CLIP, MU, OFFSET, SCALE, XI
from duidd.core.vectors.compiler import addressed, inline
from duidd.core.vectors.fixed_shapes import LOCAL_VECTORS, Sides, local_like
from duidd.core.vectors.simd import (
    absolute,
    as_floats,
    as_words,
    first_lanes,
    flip,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    splat_word,
    store,
    where,
)
from duidd.core.vectors.vector_math import add_to
from duidd.core.vectors.vector_types import LANES

# The 5G code's common degrees, as lengths of tuples: Numba compiles for each, and its loops unroll.
_ANY, _FOUR, _FIVE, _SIX, _EIGHT, _TEN = ((0,) * degree for degree in (0, 4, 5, 6, 8, LOCAL_VECTORS))
_YES, _NO = np.bool_(True), np.bool_(False)  # Numba would compile anew for each bare literal
_LINE = 16  # floats in a cache line

Switches = tuple[bool, bool, bool]  # layered, damped, offset: constants once inlined


@inline
def _update_row(
    plan: Plan, work: Work, j: int, visit: int, known: Sides, done: int, buffers: Buffers, switches: Switches
) -> int:
    """Update a row from its vector `done` on, and return the vectors that are then done.

    The length of `known` is its degree, or 0. With it the loops unroll, and only full vectors are updated.
    """
    (posterior, spare, old, new, record), (layered, damped, has_offset) = buffers, switches
    row, unrolled = plan.rows[visit], len(known)
    first, degree, checks = row[1], unrolled or row[2], row[3]
    vectors = checks // LANES if unrolled else (checks + LANES - 1) // LANES
    phi = local_like(work.sums) if unrolled else work.phi
    places = local_like(plan.places) if unrolled else work.places
    weights = work.weights[j, min(row[0], work.weights.shape[1] - 1)]
    mu, xi, scale, offset = weights[MU], weights[XI], weights[SCALE], weights[OFFSET]
    share = np.float32(1) - mu - xi
    for vector in range(done, vectors):
        edge = first + vector * degree
        least, second, signs = splat(MIN_SUM_CLIP), splat(MIN_SUM_CLIP), splat_word(0)
        for d in range(degree):
            places[d] = place_of(plan, edge + d)
            value = load(posterior, places[d]) - load(old, (edge + d) * LANES)
            store(phi, d * LANES, value)
            size, signs = absolute(value), signs ^ as_words(value)
            least, second = minimum(least, size), minimum(second, maximum(least, size))
        if layered and len(record):
            for d in range(degree):
                store(record, (edge + d) * LANES, load(phi, d * LANES))

        live = first_lanes(LANES if unrolled else checks - vector * LANES)  # the others keep zero messages
        live_share, echo = where(live, share, 0), where(live, xi, 0)
        others_get = flip(maximum(least * scale - offset, 0) * live_share, as_floats(signs))
        least_gets = flip(maximum(second * scale - offset, 0) * live_share, as_floats(signs))
        change = as_floats(as_words(others_get) ^ as_words(least_gets))  # a plain choice compiles worse
        # Clipped to ±second, φ has one of the two least sizes, and this XOR turns it into the other.
        limit = where(live, second, 0)
        swap = as_words(flip(where(live, least, 0), as_floats(signs))) ^ as_words(limit)
        for d in range(degree):
            value = load(phi, d * LANES)
            if has_offset:
                chosen = as_words(where(absolute(value) == least, change, 0)) ^ as_words(others_get)
                message = flip(as_floats(chosen), value)
            else:
                message = as_floats(as_words(maximum(minimum(value, limit), flip(limit, -1))) ^ swap)
                if damped:
                    message *= share * scale
            if damped:
                message = value * echo + (load(old, (edge + d) * LANES) * mu + message)
            store(new, (edge + d) * LANES, message)
            if layered:
                store(posterior, places[d], value + message)
            else:
                add_to(spare, places[d], message)
    return vectors


@inline
def _sweep(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray, switches: Switches) -> None:
    """Meanwhile it prefetches `due`."""
    portion = -(-len(due) // (len(plan.rows) * _LINE)) * _LINE
    for visit in range(len(plan.rows)):
        for line in range(visit * portion, min((visit + 1) * portion, len(due)), _LINE):
            prefetch(due, line)
        degree, done = plan.rows[visit, 2], np.int64(0)
        if degree == 4:
            done = _update_row(plan, work, j, visit, _FOUR, done, buffers, switches)
        elif degree == 5:
            done = _update_row(plan, work, j, visit, _FIVE, done, buffers, switches)
        elif degree == 6:
            done = _update_row(plan, work, j, visit, _SIX, done, buffers, switches)
        elif degree == 8:
            done = _update_row(plan, work, j, visit, _EIGHT, done, buffers, switches)
        elif degree == 10:
            done = _update_row(plan, work, j, visit, _TEN, done, buffers, switches)
        if done * LANES < plan.rows[visit, 3]:
            _update_row(plan, work, j, visit, _ANY, done, buffers, switches)
        if switches[0]:
            rings.mend(plan, plan.rows[visit, 4], plan.rows[visit, 2], buffers[0])


@addressed
def layered(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray) -> None:
    _sweep(plan, work, j, buffers, due, (_YES, _YES, _YES))


@addressed
def with_offset(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray) -> None:
    _sweep(plan, work, j, buffers, due, (_NO, _YES, _YES))


@addressed
def damped(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray) -> None:
    _sweep(plan, work, j, buffers, due, (_NO, _YES, _NO))


@addressed
def plain(plan: Plan, work: Work, j: int, buffers: Buffers, due: np.ndarray) -> None:
    _sweep(plan, work, j, buffers, due, (_NO, _NO, _NO))
