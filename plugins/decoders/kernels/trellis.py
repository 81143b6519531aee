"""`bcjr` with a code block in each lane, and its adjoint.

Branches that carry the same coded bits and the same information bit form a *class*. They share γ, and a
step's posteriors need only each class's sum.
"""

import functools
from typing import NamedTuple

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape, or_zeros
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import helper, inline, kernel
from duidd.core.vectors.simd import absolute, load, maximum, minimum, splat, store, where
from duidd.core.vectors.vector_math import Vector, add_to, exp, log
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.decoders.bcjr import IMPOSSIBLE, LARGEST_INPUT, LARGEST_OUTPUT, Bcjr

_NOTHING = 4 * IMPOSSIBLE  # below any branch
Exact = tuple[int, ...]  # empty for max-log. Numba compiles for each length, so no loop asks


class _Trellis(NamedTuple):
    class_of: np.ndarray  # [branch]
    bits: np.ndarray  # [class, coded bits and then the information bit]
    places: np.ndarray  # [step, generator]: of each coded bit in a code block's planes


class _Room(NamedTuple):
    """Every array has the lanes last."""

    heard: np.ndarray  # [step, generator]
    gamma: np.ndarray  # [step, class]
    alpha: np.ndarray  # [step + 1, state]
    beta: np.ndarray  # [step + 1 or 2, state]: decoding needs only the last two
    classes: np.ndarray  # [class]: the sums of one step
    sides: np.ndarray  # [bit, 0 or 1]: likewise
    posterior: np.ndarray  # [step, bit]

    @classmethod
    def of(cls, trellis: _Trellis, kept_steps: int) -> "_Room":
        (steps, generators), states, classes = (
            trellis.places.shape,
            len(trellis.class_of) // 2,
            len(trellis.bits),
        )
        shapes = (
            *((steps, generators), (steps, classes), (steps + 1, states), (kept_steps, states)),
            *((classes,), (generators + 1, 2), (steps, generators + 1)),
        )
        return cls(*(arrays.zeros(*shape, LANES) for shape in shapes))


@inline
def _log_sum(exact: Exact, a: Vector, b: Vector) -> Vector:
    if len(exact):
        return maximum(a, b) + log(1 + exp(0 - minimum(absolute(a - b), 30)))
    return maximum(a, b)


@inline
def _share(exact: Exact, part: Vector, whole: Vector) -> Vector:
    """The slope of a `_log_sum` in one of its parts."""
    if len(exact):
        return exp(maximum(part - whole, -80))
    return where(part >= whole, 1, 0)


@helper
def _start(trellis: _Trellis, llr: np.ndarray, first: int, room: _Room) -> None:
    """Read the code blocks from `first` on, and work out γ."""
    steps, generators = trellis.places.shape
    for lane in range(min(LANES, len(llr) - first)):
        for t, g in np.ndindex(steps, generators):
            room.heard[t, g, lane] = llr[first + lane, trellis.places[t, g]]
    for t, c in np.ndindex(steps, len(trellis.bits)):
        gamma = splat(0)
        for g in range(generators):
            heard = maximum(minimum(load(room.heard, (t, g, 0)), LARGEST_INPUT), -LARGEST_INPUT)
            gamma += heard * trellis.bits[c, g]
        store(room.gamma, (t, c, 0), gamma)
    for ends in (room.alpha[0], room.beta[steps % len(room.beta)]):
        ends[:], ends[0] = IMPOSSIBLE, 0


@inline
def _entering(trellis: _Trellis, room: _Room, t: int, branch: int) -> Vector:
    """α + γ."""
    state = branch & (room.alpha.shape[1] - 1)
    return load(room.alpha, (t, state, 0)) + load(room.gamma, (t, trellis.class_of[branch], 0))


@inline
def _leaving(trellis: _Trellis, room: _Room, t: int, later: int, branch: int) -> Vector:
    """γ + β, where β of the next step is in the row `later`."""
    return load(room.beta, (later, branch >> 1, 0)) + load(room.gamma, (t, trellis.class_of[branch], 0))


@helper
def _forward(exact: Exact, trellis: _Trellis, room: _Room) -> None:
    for t in range(len(room.gamma)):
        reference = _log_sum(exact, _entering(trellis, room, t, 0), _entering(trellis, room, t, 1))
        for state in range(room.alpha.shape[1]):
            even, odd = _entering(trellis, room, t, 2 * state), _entering(trellis, room, t, 2 * state + 1)
            store(room.alpha, (t + 1, state, 0), _log_sum(exact, even, odd) - reference)


@helper
def _backward_step(exact: Exact, trellis: _Trellis, room: _Room, t: int) -> None:
    """β of step t, and the sums of its classes and sides."""
    states, now, later = room.alpha.shape[1], t % len(room.beta), (t + 1) % len(room.beta)
    room.classes[:] = _NOTHING
    reference = _log_sum(
        exact, _leaving(trellis, room, t, later, 0), _leaving(trellis, room, t, later, states)
    )
    for state in range(states):
        zero, one = (
            _leaving(trellis, room, t, later, state),
            _leaving(trellis, room, t, later, state + states),
        )
        store(room.beta, (now, state, 0), _log_sum(exact, zero, one) - reference)
        for c, leaving in ((trellis.class_of[state], zero), (trellis.class_of[state + states], one)):
            whole = load(room.alpha, (t, state, 0)) + leaving
            store(room.classes, (c, 0), _log_sum(exact, load(room.classes, (c, 0)), whole))
    room.sides[:] = _NOTHING
    for c, bit in np.ndindex(trellis.bits.shape):
        side = bit, trellis.bits[c, bit], 0
        store(room.sides, side, _log_sum(exact, load(room.sides, side), load(room.classes, (c, 0))))


@kernel
def _decode(
    exact: Exact, trellis: _Trellis, llr: np.ndarray, room: _Room, posterior: np.ndarray, info: np.ndarray
) -> None:
    steps, generators = trellis.places.shape
    for first in range(0, len(llr), LANES):
        _start(trellis, llr, first, room)
        _forward(exact, trellis, room)
        for t in range(steps - 1, -1, -1):
            _backward_step(exact, trellis, room, t)
            for bit in range(generators + 1):
                odds = load(room.sides, (bit, 1, 0)) - load(room.sides, (bit, 0, 0))
                store(room.posterior, (t, bit, 0), maximum(minimum(odds, LARGEST_OUTPUT), -LARGEST_OUTPUT))
        for lane in range(min(LANES, len(llr) - first)):
            for t, g in np.ndindex(steps, generators):
                posterior[first + lane, trellis.places[t, g]] = room.posterior[t, g, lane]
            for t in range(info.shape[1]):
                info[first + lane, t] = room.posterior[t, generators, lane]


@helper
def _posterior_adjoint(exact: Exact, trellis: _Trellis, room: _Room, d: _Room, t: int) -> None:
    """From the gradient of step t's posteriors to those of its α, β and γ. Equal maxima share a gradient."""
    d.sides[:], d.classes[:] = 0, 0
    for c, bit in np.ndindex(trellis.bits.shape):
        side = bit, trellis.bits[c, bit], 0
        add_to(d.sides, side, _share(exact, load(room.classes, (c, 0)), load(room.sides, side)))
    states = room.alpha.shape[1]
    for branch in range(2 * states):
        c = trellis.class_of[branch]
        whole = load(room.alpha, (t, branch % states, 0)) + _leaving(trellis, room, t, t + 1, branch)
        add_to(d.classes, (c, 0), _share(exact, whole, load(room.classes, (c, 0))))
    for c in range(len(trellis.bits)):
        slope = splat(0)
        for bit in range(trellis.bits.shape[1]):
            side = bit, trellis.bits[c, bit], 0
            odds = load(room.sides, (bit, 1, 0)) - load(room.sides, (bit, 0, 0))
            given = where(absolute(odds) < LARGEST_OUTPUT, load(d.posterior, (t, bit, 0)), 0)
            share = _share(exact, load(room.classes, (c, 0)), load(room.sides, side)) / load(d.sides, side)
            slope += given * share * (2 * trellis.bits[c, bit] - 1)
        store(d.classes, (c, 0), slope / load(d.classes, (c, 0)))
    for branch in range(2 * states):
        c = trellis.class_of[branch]
        whole = load(room.alpha, (t, branch % states, 0)) + _leaving(trellis, room, t, t + 1, branch)
        gradient = load(d.classes, (c, 0)) * _share(exact, whole, load(room.classes, (c, 0)))
        add_to(d.alpha, (t, branch % states, 0), gradient)
        add_to(d.beta, (t + 1, branch >> 1, 0), gradient)
        add_to(d.gamma, (t, c, 0), gradient)


@inline
def _split(exact: Exact, a: Vector, b: Vector, gradient: Vector) -> tuple[Vector, Vector]:
    """The gradient of `_log_sum(a, b)` for a and for b."""
    of_a, of_b = _share(exact, a, maximum(a, b)), _share(exact, b, maximum(a, b))
    each = gradient / (of_a + of_b)
    return of_a * each, of_b * each


@helper
def _recursions_adjoint(exact: Exact, trellis: _Trellis, room: _Room, d: _Room) -> None:
    steps, states = len(room.gamma), room.alpha.shape[1]
    for t in range(steps - 1, -1, -1):
        for state in range(states):
            even, odd = _entering(trellis, room, t, 2 * state), _entering(trellis, room, t, 2 * state + 1)
            parts = _split(exact, even, odd, load(d.alpha, (t + 1, state, 0)))
            for branch, gradient in ((2 * state, parts[0]), (2 * state + 1, parts[1])):
                add_to(d.alpha, (t, branch % states, 0), gradient)
                add_to(d.gamma, (t, trellis.class_of[branch], 0), gradient)
    for t, state in np.ndindex(steps, states):
        zero, one = (
            _leaving(trellis, room, t, t + 1, state),
            _leaving(trellis, room, t, t + 1, state + states),
        )
        parts = _split(exact, zero, one, load(d.beta, (t, state, 0)))
        for branch, gradient in ((state, parts[0]), (state + states, parts[1])):
            add_to(d.beta, (t + 1, branch >> 1, 0), gradient)
            add_to(d.gamma, (t, trellis.class_of[branch], 0), gradient)


@kernel
def _decode_adjoint(
    exact: Exact,
    trellis: _Trellis,
    llr: np.ndarray,
    rooms: tuple[_Room, _Room],
    incoming: tuple[np.ndarray, np.ndarray],
    d_llr: np.ndarray,
) -> None:
    (room, d), (d_posterior, d_info), (steps, generators) = rooms, incoming, trellis.places.shape
    for first in range(0, len(llr), LANES):
        lanes = min(LANES, len(llr) - first)
        d.alpha[:], d.beta[:], d.gamma[:] = 0, 0, 0
        for lane in range(lanes):
            for t, g in np.ndindex(steps, generators):
                d.posterior[t, g, lane] = d_posterior[first + lane, trellis.places[t, g]]
            for t in range(d_info.shape[1]):
                d.posterior[t, generators, lane] = d_info[first + lane, t]
        _start(trellis, llr, first, room)
        _forward(exact, trellis, room)
        for t in range(steps - 1, -1, -1):
            _backward_step(exact, trellis, room, t)
            _posterior_adjoint(exact, trellis, room, d, t)
        _recursions_adjoint(exact, trellis, room, d)
        for t, g in np.ndindex(steps, generators):
            gradient = splat(0)
            for c in range(len(trellis.bits)):
                gradient += load(d.gamma, (t, c, 0)) * trellis.bits[c, g]
            store(
                d.heard, (t, g, 0), where(absolute(load(room.heard, (t, g, 0))) <= LARGEST_INPUT, gradient, 0)
            )
            for lane in range(lanes):
                d_llr[first + lane, trellis.places[t, g]] = d.heard[t, g, lane]


@functools.lru_cache(maxsize=16)
def _trellis(block: Bcjr) -> _Trellis:
    bits, class_of = np.unique(block.branch_bits, axis=0, return_inverse=True)
    elements, planes = np.divmod(np.argsort(block.code.order), block.link.bits_per_symbol)
    places = planes * arrays.padded(block.link.resource_elements) + elements
    return _Trellis(class_of, bits.astype(np.int64), places.reshape(block.code.steps, -1).astype(np.uint32))


def decode(block: Bcjr, tape: Tape, llr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bit planes → those of the posterior, and the information LLRs."""
    exact, trellis = (0,) * (block.options.method == "exact"), _trellis(block)
    posterior, info = arrays.zeros(*llr.shape), arrays.empty(*llr.shape[:2], block.code.k)

    def by_block(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values).reshape(llr.shape[0] * llr.shape[1], -1)

    _decode(exact, trellis, by_block(llr), _Room.of(trellis, 2), by_block(posterior), by_block(info))

    def pullback(d_posterior: np.ndarray | None, d_info: np.ndarray | None) -> Arrays:
        incoming = by_block(or_zeros(d_posterior, posterior)), by_block(or_zeros(d_info, info))
        rooms = _Room.of(trellis, block.code.steps + 1), _Room.of(trellis, block.code.steps + 1)
        d_llr = arrays.zeros(*llr.shape)
        _decode_adjoint(exact, trellis, by_block(llr), rooms, incoming, by_block(d_llr))
        return [d_llr]

    tape.record([llr], [posterior, info], pullback)
    return posterior, info
