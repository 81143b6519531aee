"""The kernels of the work that all stages share; `observation.py` holds their results."""

import numpy as np

from duidd.core.air import layout
from duidd.core.engines.kernels.tape import Tape
from duidd.core.interfaces.observation import NOISE_FLOOR
from duidd.core.maths.filters import LEAST_ERROR, LEAST_GAIN, TINY
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.fixed_shapes import Sides, as_matrices, as_scratch_matrices, as_vectors, sides
from duidd.core.vectors.simd import conj, load, maximum, prefetch, real, splat, store
from duidd.core.vectors.small_matrix import invert, product_entry, row_times
from duidd.core.vectors.vector_math import Vector, add_to, store_ahead
from duidd.core.vectors.vector_types import LANES


@kernel
def _gram(known: Sides, weighed: np.ndarray, h: np.ndarray, gram: np.ndarray) -> None:
    (frames, _, antennas, _, width), users = h.shape, as_matrices(known, gram).shape[1]
    for f in range(frames):
        for c in range(0, width, LANES):
            for u in range(users):
                for v in range(u + 1):
                    entry = conj(load(weighed, (f, u, 0, c))) * load(h, (f, v, 0, c))
                    for b in range(1, antennas):
                        entry += conj(load(weighed, (f, u, b, c))) * load(h, (f, v, b, c))
                    store(gram, (f, u, v, c), entry)
                    store(gram, (f, v, u, c), conj(entry))
                store(gram, (f, u, u, c), real(load(gram, (f, u, u, c))))


@kernel
def _matched(known: Sides, h: np.ndarray, period: int, y: np.ndarray, matched: np.ndarray) -> None:
    frames, antennas, _, width = as_vectors(known, y).shape
    for f in range(frames):
        for r in range(0, width, LANES):
            c = r % period
            for b in range(antennas):
                prefetch(y, (f + 1, b, r))
            for u in range(h.shape[1]):
                entry = conj(load(h, (f, u, 0, c))) * load(y, (f, 0, r))
                for b in range(1, antennas):
                    entry += conj(load(h, (f, u, b, c))) * load(y, (f, b, r))
                store_ahead(matched, (f, u, r), entry)


@kernel
def _floored(total: np.ndarray, gram: np.ndarray, grid: layout.Grid, noise: np.ndarray) -> None:
    period = grid[0] * grid[1]
    for f in range(len(noise)):
        own = noise[f]
        for t in range(grid[0]):
            source, target = total[f, t % total.shape[1]], own[t * grid[1] : (t + 1) * grid[1]]
            if len(source) == 1:
                target[:] = source[0]
            else:
                for s in range(len(target)):
                    target[s] = source[s]
        for place in range(period, len(own)):
            own[place] = own[place - period]
        for c in range(0, len(own), LANES):
            power = splat(0)
            for u in range(gram.shape[1]):
                power += load(gram, (f, u, u, 0, c))
            store(own, c, maximum(power * NOISE_FLOOR + TINY, load(own, c)))


@inline
def _invert_with_noise(gram: np.ndarray, sigma: Vector, f: int, c: int, work: np.ndarray) -> None:
    for u in range(len(work)):
        for v in range(len(work)):
            store(work, (u, v, 0), load(gram, (f, u, v, c)))
        add_to(work, (u, u, 0, 0), sigma)
    invert(work, sigma)


@kernel
def _first_filter(
    known: Sides,
    gram: np.ndarray,
    noise: np.ndarray,
    inverse: np.ndarray,
    gain: np.ndarray,
    scratch: np.ndarray,
) -> None:
    gram, work = as_matrices(known, gram), as_scratch_matrices(known, scratch)[0]
    (frames, _, width), users = gain.shape, len(work)
    for f in range(frames):
        for c in range(0, width, LANES):
            _invert_with_noise(gram, load(noise, (f, c)), f, c, work)
            for u in range(users):
                store(gain, (f, u, c), maximum(real(product_entry(work, 0, gram[f], c, u, u)), LEAST_GAIN))
                for v in range(users):
                    store(inverse, (f, u, v, c), load(work, (u, v, 0)))


@kernel
def _lmmse_at_once(
    known: Sides,
    gram: np.ndarray,
    noise: np.ndarray,
    matched: np.ndarray,
    estimate: np.ndarray,
    precision: np.ndarray,
    scratch: np.ndarray,
) -> None:
    gram, matched = as_matrices(known, gram), as_vectors(known, matched)
    work = as_scratch_matrices(known, scratch)[0]
    for f in range(len(gram)):
        for c in range(0, precision.shape[2], LANES):
            sigma = load(noise, (f, c))
            _invert_with_noise(gram, sigma, f, c, work)
            for u in range(len(work)):
                gain = maximum(real(product_entry(work, 0, gram[f], c, u, u)), LEAST_GAIN)
                store(precision, (f, u, c), gain / maximum(sigma * load(work, (u, u, 0, 0)), LEAST_ERROR))
                if len(matched):
                    store(estimate, (f, u, c), row_times(work, u, 0, matched[f], c) * (1 / gain))


@kernel
def _gain_slope(gram: np.ndarray, inverse: np.ndarray, slope: np.ndarray) -> None:
    frames, users, width = slope.shape
    for f, u in np.ndindex(frames, users):
        for c in range(0, width, LANES):
            entry = splat(0)
            for v in range(users):
                entry += real(load(inverse, (f, u, v, c)) * product_entry(inverse[f], c, gram[f], c, v, u))
            store(slope, (f, u, c), entry)


@kernel
def _correlate(y: np.ndarray, x: np.ndarray, period: int, sums: np.ndarray) -> None:
    for f, b in np.ndindex(y.shape[:2]):
        for r in range(0, y.shape[3], LANES):
            sample, c = load(y, (f, b, r)), r % period
            for u in range(x.shape[1]):
                add_to(sums, (f, u, b, c), sample * conj(load(x, (f, u, r))))


@kernel
def _gram_adjoint(h: np.ndarray, d_gram: np.ndarray, d_h: np.ndarray) -> None:
    frames, users, antennas, _, width = h.shape
    for f, u, v in np.ndindex(frames, users, users):
        for c in range(0, width, LANES):
            weight = load(d_gram, (f, v, u, c)) + conj(load(d_gram, (f, u, v, c)))
            for b in range(antennas):
                add_to(d_h, (f, u, b, c), load(h, (f, v, b, c)) * weight)


def gram_of(weighed: np.ndarray, h: np.ndarray) -> np.ndarray:
    """weighedᴴ·h, where `weighed` is h itself or a Hermitian matrix times h."""
    frames, users, _, _, width = h.shape
    _gram(sides(users), weighed, h, gram := arrays.empty(frames, users, users, 2, width))
    return gram


def gram_adjoint(h: np.ndarray, d_gram: np.ndarray) -> np.ndarray:
    _gram_adjoint(h, d_gram, d_h := arrays.zeros(*h.shape))
    return d_h


def match(h: np.ndarray, period: int, y: np.ndarray) -> np.ndarray:
    """hᴴy."""
    _matched(sides(y.shape[1]), h, period, y, matched := arrays.empty(len(h), h.shape[1], 2, y.shape[-1]))
    return matched


def correlate(y: np.ndarray, x: np.ndarray, period: int) -> np.ndarray:
    """Σ y·xᴴ over the elements that share a channel, laid out as a channel that is still to be folded."""
    sums = arrays.zeros(len(y), x.shape[1], y.shape[1], 2, layout.period_width(period))
    _correlate(y, x, period, sums)
    return sums


def first_filter(gram: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M = (G + noise·I)⁻¹ and the gain Re diag(M·G)."""
    frames, users, _, _, width = gram.shape
    inverse, gain = arrays.empty(*gram.shape), arrays.empty(frames, users, width)
    _first_filter(sides(users), gram, noise, inverse, gain, arrays.empty(1, users, users, 2, LANES))
    return inverse, gain


def lmmse_at_once(gram: np.ndarray, noise: np.ndarray, matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unbiased estimates and their precisions, where each element has a filter that is not worth keeping.

    If `matched` has no frames, there are only precisions: one for each channel place.
    """
    frames, users, _, _, width = gram.shape
    found = (
        arrays.empty(*matched.shape),
        arrays.empty(frames, users, matched.shape[3] if len(matched) else width),
    )
    _lmmse_at_once(sides(users), gram, noise, matched, *found, arrays.empty(1, users, users, 2, LANES))
    return found


def floored(total: np.ndarray, gram: np.ndarray, grid: layout.Grid) -> np.ndarray:
    """The noise `total` [frame, symbol*, subcarrier*] as planes, at least the channel's rounding."""
    noise = arrays.empty(len(gram), gram.shape[-1])
    _floored(np.ascontiguousarray(total, np.float32), gram, grid, noise)
    return noise


def gain_slope(gram: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """How fast that gain falls with the noise: Re diag(M·M·G)."""
    slope = arrays.empty(*gram.shape[:2], gram.shape[-1])
    _gain_slope(gram, inverse, slope)
    return slope


def gradient_room(tape: Tape, gram: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Zeros for a gradient that only a refined channel needs; otherwise an array of no frames."""
    return arrays.zeros(len(like) * tape.moves(gram), *like.shape[1:])


@inline
def add_gain_gradient(
    inverse: np.ndarray, f: int, w: int, c: int, weight: Vector, d_gram: np.ndarray
) -> None:
    """`weight` is the noise times the gradient of user w's LMMSE gain."""
    for u in range(inverse.shape[1]):
        left = conj(load(inverse, (f, w, u, c))) * weight
        for v in range(inverse.shape[1]):
            add_to(d_gram, (f, u, v, c), left * load(inverse, (f, w, v, c)))
