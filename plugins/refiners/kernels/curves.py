"""Between a channel's planes and its *weights* on the curves, [frame, stream, antenna, 2, curve, subcarrier].

Only these kernels pass over the whole grid. All else that `refine` does is on the weights.
"""

import functools

import numpy as np

from duidd.core.air import layout
from duidd.core.air.transmit import propagate
from duidd.core.engines.kernels import frontend
from duidd.core.engines.kernels.taped import Taped
from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths.offsets import turns_of
from duidd.core.vectors import arrays
from duidd.core.vectors.chunks import repeat
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import conj, load, make_complex, splat, store
from duidd.core.vectors.vector_math import Vector, dot, load_some, store_some
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners.modes import CURVES, TINY, curves

_NONE = np.zeros((0, 1, 2, 1), np.float32)


@inline
def _each_curve(shapes: np.ndarray, t: int) -> tuple[Vector, Vector, Vector]:
    level, slope, bend = shapes[t, 0], shapes[t, 1], shapes[t, 2]
    return (
        make_complex(level.real, level.imag),
        make_complex(slope.real, slope.imag),
        make_complex(bend.real, bend.imag),
    )


@kernel
def _correlate(
    planes: np.ndarray, symbols: np.ndarray, shapes: np.ndarray, slopes: np.ndarray, weights: np.ndarray
) -> None:
    """Σ planes·conj(symbols·shapes·slopes) over time. With `symbols`, all streams read the first planes."""
    frames, streams, antennas, _, count = weights.shape[:4] + slopes.shape[-1:]
    kept = weights.shape[4] // count
    for f, u, b in np.ndindex(frames, streams, antennas):
        source, target = planes[f, 0 if len(symbols) else u, b], weights[f, u, b]
        for s in range(0, count, LANES):
            first = second = third = make_complex(splat(0), splat(0))
            for t in range(shapes.shape[2]):
                value = load_some(source, t * count + s, count - s)
                if len(symbols):
                    value = value * conj(load_some(symbols[f, u], t * count + s, count - s))
                level, slope, bend = _each_curve(shapes[f, u], t)
                first, second, third = (
                    first + value * conj(level),
                    second + value * conj(slope),
                    third + value * conj(bend),
                )
            turn = conj(load_some(slopes[f, u], s, count - s))
            store_some(target, s, first * turn, count - s)
            if kept > 1:
                store_some(target, count + s, second * turn, count - s)
            if kept > 2:
                store_some(target, 2 * count + s, third * turn, count - s)


@kernel
def _add_curves(
    base: np.ndarray, weights: np.ndarray, shapes: np.ndarray, slopes: np.ndarray, planes: np.ndarray
) -> None:
    frames, streams, antennas, _, count = weights.shape[:4] + slopes.shape[-1:]
    last, period = weights.shape[4] - count, shapes.shape[2] * count
    for f, u, b in np.ndindex(frames, streams, antennas):
        source, start, target = weights[f, u, b], base[f, u, b], planes[f, u, b]
        for t in range(shapes.shape[2]):
            level, slope, bend = _each_curve(shapes[f, u], t)
            for s in range(0, count, LANES):
                value = level * load_some(source, s, count - s)
                if last:
                    value += slope * load_some(source, count + s, count - s)
                    value += bend * load_some(source, last + s, count - s)
                value = load_some(start, t * count + s, count - s) + value * load_some(
                    slopes[f, u], s, count - s
                )
                store_some(target, t * count + s, value, count - s)
        repeat(target, period)


@kernel
def _mean_gain(h: np.ndarray, period: int, gain: np.ndarray) -> None:
    """The mean |h|² over the antennas, on every element."""
    for f, u in np.ndindex(gain.shape[:2]):
        for r in range(0, gain.shape[2], LANES):
            c, total = r % period, splat(0)
            for b in range(h.shape[2]):
                total += dot(load(h, (f, u, b, c)), load(h, (f, u, b, c)))
            store(gain, (f, u, r), total * (1 / h.shape[2]))


@functools.lru_cache(maxsize=64)
def basis_of(symbols: tuple[int, ...]) -> tuple[int, np.ndarray]:
    """The number of curves, and their values [symbol, curve] with zeros for those that are missing."""
    basis = curves(np.array(symbols))
    return basis.shape[1], np.pad(basis, ((0, 0), (0, CURVES - basis.shape[1])))


class Curves:
    """As `refine._Curves`."""

    def __init__(
        self, link: LinkShape, symbols: np.ndarray, times: int, frames: int, offsets: np.ndarray | None
    ) -> None:
        self._link, self.grid, self.period = link, (times, link.subcarriers), times * link.subcarriers
        self.count, basis = basis_of(tuple(symbols[:times].tolist()))
        along, across = np.ones((frames, link.users, 1)), np.ones((frames, link.users, link.subcarriers), "F")
        if offsets is not None:
            along, across = turns_of(offsets, symbols[:times], link.subcarriers)
        self._shapes = (along[..., None] * basis).astype(np.complex64)
        self._slopes = layout.complex_planes(across, link.subcarriers)

    def _correlation(self, planes: np.ndarray, symbols: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        leading = len(planes), self._link.users, self._link.antennas, 2
        weights = arrays.empty(*leading, self.count * self._link.subcarriers)
        _correlate(planes, symbols, np.ascontiguousarray(shapes), self._slopes, weights)
        return weights.reshape(*leading, self.count, -1)

    def _sum(self, base: np.ndarray | None, weights: np.ndarray) -> np.ndarray:
        shape = *weights.shape[:4], layout.period_width(self.period)
        rows, planes = np.ascontiguousarray(weights, np.float32).reshape(*shape[:4], -1), arrays.empty(*shape)
        _add_curves(arrays.zeros(*shape) if base is None else base, rows, self._shapes, self._slopes, planes)
        return planes

    def fit(self, h: Taped) -> Taped:
        def pullback(d_weights: np.ndarray) -> np.ndarray:
            d_planes = self._sum(None, d_weights / self.grid[0])
            d_planes[..., self.period :] = 0  # the repeats were not read
            return d_planes

        return h.derive(self._correlation(h.value, _NONE, self._shapes / self.grid[0]), (h, pullback))

    def added(self, h: Taped, weights: Taped) -> Taped:
        """`h` plus the channel of these weights."""

        def of_weights(d_planes: np.ndarray) -> np.ndarray:
            return self._correlation(layout.folded(d_planes, self.period), _NONE, self._shapes)

        return h.derive(self._sum(h.value, weights.value), (h, np.asarray), (weights, of_weights))

    def _through(self, h: np.ndarray, symbols: np.ndarray, y: np.ndarray) -> np.ndarray:
        """h·symbols − y, written over `y`."""
        return propagate(symbols, h, self.period, np.full(len(h), -1, np.float32), y)

    def _excess(self, h: Taped, symbols: Taped, y: np.ndarray) -> Taped:
        """h·symbols − y, as planes [frame, antenna, 2, element]."""
        by_h = h, lambda d: frontend.correlate(d, symbols.value, self.period)
        by_symbols = symbols, lambda d: frontend.match(h.value, self.period, d)
        by_y = Taped(h.tape, y), np.negative
        return h.derive(self._through(h.value, symbols.value, y.copy()), by_h, by_symbols, by_y)

    def _with_symbols(self, samples: Taped, symbols: Taped) -> Taped:
        """Σ samples·symbolsᴴ on each curve. The symbols' padding must be zero."""
        shapes = np.broadcast_to(self._shapes, (*self._shapes.shape[:2], self._link.data_symbols, CURVES))
        by_samples = (
            samples,
            lambda d: self._through(self._sum(None, d), symbols.value, np.zeros_like(samples.value)),
        )
        by_symbols = symbols, lambda d: frontend.match(self._sum(None, d), self.period, samples.value)
        return samples.derive(
            self._correlation(samples.value[:, None], symbols.value, shapes), by_samples, by_symbols
        )

    def soft_symbols(
        self, h: Taped, reference: Taped, y: np.ndarray, moments: tuple[np.ndarray, ...], noise: np.ndarray
    ) -> tuple[Taped, Taped]:
        """As `Refine._soft_symbols` in white noise. The first result is the *push*: minus its pull."""
        link, (mean, variance) = self._link, (Taped(h.tape, planes) for planes in moments)
        frames, streams, width = variance.value.shape
        _mean_gain(reference.value, self.period, gain := arrays.empty(frames, streams, width))
        disturbance = (variance * gain).sum(1) + (noise[:, None, None] + np.float32(TINY))
        on_the_grid = np.float32(np.arange(width) < link.resource_elements)
        weighted = mean * (on_the_grid / disturbance).reshape(frames, 1, 1, width)
        push = self._with_symbols(self._excess(h, mean, y), weighted)

        def by_subcarrier(planes: np.ndarray) -> np.ndarray:
            used = planes[..., : link.resource_elements]
            return used.reshape(frames, streams, 1, 2, link.data_symbols, link.subcarriers)

        def spread(d_energy: np.ndarray, other: Taped) -> np.ndarray:
            d_planes = np.zeros_like(other.value)
            by_subcarrier(d_planes)[:] = d_energy * by_subcarrier(other.value)
            return d_planes

        sums = np.einsum("fubpts,fubpts->fubs", by_subcarrier(weighted.value), by_subcarrier(mean.value))
        by_each = (mean, lambda d: spread(d, weighted)), (weighted, lambda d: spread(d, mean))
        energy = mean.derive(sums[:, :, :, None, None], *by_each)
        return push, energy
