"""A Gaussian cut to a converter's cell, as `dequantise.cut`, in float32.

A cell is mirrored so that it lies from a to b deviations above the mean, with |a| ≤ b. Its probability is
then φ(a)·(M(a) − e·M(b)), with Mills's ratio M and e = φ(b)/φ(a), and φ(a) cancels before it can underflow.
"""

import math

import numpy as np
from scipy import special

from duidd.core.engines.kernels.tape import Arrays, or_zeros
from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import (
    absolute,
    first_lanes,
    flip,
    lane_bits,
    load_first,
    maximum,
    minimum,
    splat,
    store_first,
    total,
    where,
)
from duidd.core.vectors.vector_math import Vector, exp
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners.dequantise import FAR, OPEN

_NARROW = 0.1  # half a cell, in deviations, below which the difference of two tails loses its digits
_KNEE = 4.0


def _mills_series() -> tuple[float, ...]:
    """Of M(x)/t in powers of t − ½, where t = knee/(knee + x). It is good to 1e-7 from 0 to 2·FAR."""

    def ratio(centred: np.ndarray) -> np.ndarray:
        t = centred + 0.5
        return np.asarray(math.sqrt(math.pi / 2) * special.erfcx(_KNEE * (1 / t - 1) / math.sqrt(2)) / t)

    fit = np.polynomial.Chebyshev.interpolate(ratio, 8, [_KNEE / (_KNEE + 2 * FAR) - 0.5, 0.5])
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef.astype(np.float32))


_SERIES = _mills_series()


@inline
def _mills(x: Vector) -> Vector:
    """The series is summed in pairs, so that few steps wait for each other."""
    t, c = _KNEE / (_KNEE + x), _SERIES
    s = t - 0.5
    s2 = s * s
    low, high = (c[0] + s * c[1]) + s2 * (c[2] + s * c[3]), (c[4] + s * c[5]) + s2 * (c[6] + s * c[7])
    return (low + s2 * s2 * (high + s2 * s2 * c[8])) * t


@inline
def _edges(level: Vector, mean: Vector, step: float, outermost: float, scale: float) -> tuple[Vector, ...]:
    """a, b, and a number with the sign of the mirroring."""
    low = where(level < -outermost, -OPEN, (level - mean - step * 0.5) * scale)
    high = where(level > outermost, OPEN, (level - mean + step * 0.5) * scale)
    return maximum(low, 0 - high), maximum(high, 0 - low), low + high


@inline
def _within_reach(near: Vector, far: Vector) -> tuple[Vector, Vector, Vector]:
    """The edges, once the mean has been moved towards a cell that is beyond `FAR`, and that move."""
    beyond = maximum(near - FAR, 0)
    a = minimum(maximum(near, -FAR), FAR)
    return a, minimum(maximum(far - beyond, a), 2 * FAR), beyond


@inline
def _moments(a: Vector, b: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The mean, the variance, and the density at each edge."""
    e, tail = exp((a - b) * (a + b) * 0.5), _mills(absolute(a))
    tail = where(a < 0, exp(a * a * 0.5) * math.sqrt(2 * math.pi) - tail, tail)
    at_a = 1 / maximum(tail - e * _mills(b), 1e-7)
    mean = at_a * (1 - e)
    variance = 1 + at_a * (a - e * b) - mean * mean
    centre, half = (a + b) * 0.5, (b - a) * 0.5
    if not lane_bits(half < _NARROW):
        return mean, variance, at_a, at_a * e
    flat, tilt = half * half * (1 / 3), centre * centre  # a narrow cell is almost evenly filled
    mean = where(half < _NARROW, centre * (1 - flat * (1 - flat * (2 + tilt) * 0.2)), mean)
    variance = where(half < _NARROW, flat * (1 - flat * (2 + 3 * tilt) * 0.2), variance)
    return mean, variance, at_a, at_a * e


@kernel
def _cut(
    given: tuple[np.ndarray, ...], outermost: int, count: int, shift: np.ndarray, left: np.ndarray
) -> None:
    levels, means, steps, scales = given
    for f, b, symbol in np.ndindex(scales.shape):
        step, scale, variances = steps[f, b], scales[f, b, symbol], splat(0)
        for part in range(2):
            for start in range(0, count, LANES):
                at, some = (f, b, part, symbol * count + start), count - start
                level, mean = load_first(levels, at, some), load_first(means, at, some)
                near, far, side = _edges(level, mean, step, outermost * step, scale)
                low, high, beyond = _within_reach(near, far)
                moved, variance, _, _ = _moments(low, high)
                store_first(shift, at, flip(moved + beyond, side), some)
                variances += where(first_lanes(some), variance, 0)
        left[f, b, symbol] = total(variances) / (2 * count)


@kernel
def _cut_adjoint(
    given: tuple[np.ndarray, ...],
    outermost: int,
    count: int,
    d_shift: np.ndarray,
    d_left: np.ndarray,
    d_means: np.ndarray,
    d_scales: np.ndarray,
) -> None:
    levels, means, steps, scales = given
    for f, b, symbol in np.ndindex(scales.shape):
        step, scale, d_scale = steps[f, b], scales[f, b, symbol], splat(0)
        d_variance = d_left[f, b, symbol] / (2 * count)
        for part in range(2):
            for start in range(0, count, LANES):
                at, some = (f, b, part, symbol * count + start), count - start
                level, mean = load_first(levels, at, some), load_first(means, at, some)
                near, far, side = _edges(level, mean, step, outermost * step, scale)
                low, high, beyond = _within_reach(near, far)
                moved, variance, at_low, at_high = _moments(low, high)
                d_moved, above, below = flip(load_first(d_shift, at, some), side), moved - low, high - moved
                d_low = at_low * (d_moved * above + d_variance * (variance - above * above))
                d_far = at_high * (d_moved * below + d_variance * (below * below - variance))
                d_far = where(high < 2 * FAR, d_far, 0)
                d_near = where(beyond > 0, d_moved - d_far, where(near > -FAR, d_low, 0))
                store_first(d_means, at, flip((d_near + d_far) * -scale, side), some)
                d_scale += where(first_lanes(some), d_near * near + d_far * far, 0)
        d_scales[f, b, symbol] = total(d_scale) / scale


def cut(
    levels: np.ndarray, steps: np.ndarray, bits: int, mean: Taped, scale: Taped, count: int
) -> tuple[Taped, Taped]:
    """How many deviations each mean moves, and the share of the variance that is left in each OFDM symbol.

    Args:
        levels: The converter's output, as planes [frame, antenna, 2, symbol · sample].
        steps: Between its levels, [frame, antenna].
        bits: Of the converter.
        mean: Of the Gaussian, as `levels`.
        scale: One over its deviation, [frame, antenna, symbol].
        count: Samples in an OFDM symbol.
    """
    scales = np.ascontiguousarray(scale.value, np.float32)
    given = (levels, mean.value, np.ascontiguousarray(steps, np.float32), scales), 2 ** (bits - 1) - 1, count
    shift, left = arrays.empty(*levels.shape), np.empty_like(scales)
    shift[..., scales.shape[2] * count :] = 0
    _cut(*given, shift, left)

    def pullback(d_shift: np.ndarray | None, d_left: np.ndarray | None) -> Arrays:
        seeds = (
            np.ascontiguousarray(or_zeros(*pair), np.float32) for pair in ((d_shift, shift), (d_left, left))
        )
        _cut_adjoint(*given, *seeds, d_mean := arrays.zeros(*shift.shape), d_scale := np.empty_like(scales))
        return d_mean, d_scale

    mean.tape.record([mean.value, scale.value], [shift, left], pullback)
    return Taped(mean.tape, shift), Taped(mean.tape, left)
