"""Noise that differs between the antennas, with the covariance C. The kernels weigh by P = C⁻¹.

Whitening y and h by any root of P gives the Gram matrix hᴴPh and the matched filter (Ph)ᴴy, so it is enough
to weigh the channel.
"""

import copy
import functools

import numpy as np

from duidd.core.air import layout
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.interfaces.observation import NOISE_FLOOR, band_of_subcarriers
from duidd.core.maths.filters import TINY
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import conj, load, splat, store
from duidd.core.vectors.small_matrix import invert
from duidd.core.vectors.vector_math import add_to
from duidd.core.vectors.vector_types import LANES


@kernel
def _invert(matrices: np.ndarray, scratch: np.ndarray) -> None:
    """In place, of the matrices as `conditioned` makes them."""
    frames, size, _, _, width = matrices.shape
    for f in range(frames):
        for c in range(0, width, LANES):
            trace = splat(0)
            for i in range(size):
                trace += load(matrices, (f, i, i, 0, c))
                for j in range(size):
                    both = load(matrices, (f, i, j, c)) + conj(load(matrices, (f, j, i, c)))
                    store(scratch, (i, j, 0), both * 0.5)
            for i in range(size):
                add_to(scratch, (i, i, 0, 0), trace * NOISE_FLOOR + TINY)
            invert(scratch, splat(TINY))
            for i, j in np.ndindex(size, size):
                store(matrices, (f, i, j, c), load(scratch, (i, j, 0)))


@kernel
def _spread(by_band: np.ndarray, places: np.ndarray, planes: np.ndarray) -> None:
    for row in range(len(planes)):
        source, target = by_band[row], planes[row]
        for place in range(len(places)):
            target[place] = source[places[place]]


@functools.lru_cache(maxsize=256)
def _bands_of_places(symbols: int, bands: int, subcarriers: int) -> np.ndarray:
    places = (np.arange(symbols)[:, None] * bands + band_of_subcarriers(bands, subcarriers)).ravel()
    return np.resize(places, layout.period_width(len(places))).astype(np.uint32)


@kernel
def _weigh(matrices: np.ndarray, period: int, h: np.ndarray, weighed: np.ndarray) -> None:
    frames, streams, antennas, _, width = h.shape
    for f in range(frames):
        for c in range(0, width, LANES):
            at = c % period
            for u in range(streams):
                for i in range(antennas):
                    entry = load(matrices, (f, i, 0, at)) * load(h, (f, u, 0, c))
                    for j in range(1, antennas):
                        entry += load(matrices, (f, i, j, at)) * load(h, (f, u, j, c))
                    store(weighed, (f, u, i, c), entry)


@kernel
def _add_outer_products(left: np.ndarray, right: np.ndarray, period: int, sums: np.ndarray) -> None:
    frames, streams, antennas, _, width = left.shape
    for f, i, j in np.ndindex(frames, antennas, antennas):
        for c in range(0, width, LANES):
            entry = load(left, (f, 0, i, c)) * conj(load(right, (f, 0, j, c)))
            for u in range(1, streams):
                entry += load(left, (f, u, i, c)) * conj(load(right, (f, u, j, c)))
            add_to(sums, (f, i, j, c % period), entry)


def weigh(matrices: np.ndarray, period: int, h: np.ndarray) -> np.ndarray:
    """Planes [frame, antenna, antenna, 2, place] of this period, times each row of the planes `h`."""
    _weigh(matrices, period, h, weighed := arrays.empty(*h.shape))
    return weighed


def outer_products(left: np.ndarray, right: np.ndarray, period: int) -> np.ndarray:
    """Σ left·rightᴴ over the rows and repeats of two such `h`: [frame, antenna, antenna, 2, period]."""
    sums = arrays.zeros(len(left), left.shape[2], left.shape[2], 2, layout.period_width(period))
    _add_outer_products(left, right, period, sums)
    return layout.folded(sums, period)


def conditioned(covariance: np.ndarray) -> np.ndarray:
    """As `observation.conditioned`."""
    hermitian = (covariance + covariance.conj().swapaxes(-1, -2)) * np.float32(0.5)
    floor = np.float32(NOISE_FLOOR) * np.trace(covariance.real, axis1=-2, axis2=-1) + np.float32(TINY)
    return np.asarray(hermitian + floor[..., None, None] * np.eye(covariance.shape[-1], dtype=np.float32))


class Precision:
    """`planes` has P as [frame, antenna, antenna, 2, place], on a `grid` of symbols and subcarriers."""

    def __init__(self, tape: Tape, covariance: np.ndarray, subcarriers: int) -> None:
        """`covariance` is [frame, symbol*, band, antenna, antenna]."""
        _, symbols, bands, antennas, _ = covariance.shape
        self.grid = symbols, 1 if symbols == bands == 1 else subcarriers
        self.period = self.grid[0] * self.grid[1]
        self.planes = by_band = layout.channel_planes(covariance.swapaxes(3, 4))
        _invert(by_band, arrays.empty(antennas, antennas, 2, LANES))
        if self.period > 1:
            places = _bands_of_places(symbols, bands, subcarriers)
            self.planes = arrays.empty(*by_band.shape[:4], len(places))
            _spread(by_band.reshape(-1, by_band.shape[4]), places, self.planes.reshape(-1, len(places)))
        self._is_diagonal = self.period == 1 and not (covariance * ~np.eye(antennas, dtype=bool)).any()

        def pullback(d_planes: np.ndarray) -> Arrays:
            d_precision = layout.natural_complex(layout.folded(d_planes, self.period), self.grid)
            band_of = band_of_subcarriers(bands, self.grid[1])
            d_precision = np.add.reduceat(d_precision, np.searchsorted(band_of, range(bands)), axis=2)
            precision = layout.natural_complex(by_band, (symbols, bands))
            return [precision @ (d_precision + d_precision.conj().swapaxes(3, 4)) @ precision * -0.5]

        tape.record([covariance], [self.planes], pullback)
        self.mean = layout.natural_real(np.einsum("fiic->fc", self.planes[:, :, :, 0]), self.grid) / antennas
        tape.record([self.planes], [self.mean], self._mean_pullback)

    def _mean_pullback(self, d_mean: np.ndarray) -> Arrays:
        d_planes, antennas = np.zeros_like(self.planes), self.planes.shape[1]
        d_planes[:, range(antennas), range(antennas), 0, : self.period] = (
            d_mean.reshape(len(d_mean), 1, -1) / antennas
        )
        return [d_planes]

    def times(self, h: np.ndarray) -> np.ndarray:
        """P·h, for planes [frame, row, antenna, 2, place]."""
        if self._is_diagonal:  # as behind a converter
            return np.asarray(h * np.einsum("fii->fi", self.planes[..., 0, 0])[:, None, :, None, None])
        return weigh(self.planes, self.period, h)

    def gradient(self, d_weighed: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Of `planes`, from that of `times(h)`."""
        d_planes = np.zeros_like(self.planes)
        d_planes[..., : self.period] = outer_products(d_weighed, h, self.period)
        return d_planes

    def keep(self, rows: np.ndarray) -> "Precision":
        kept = copy.copy(self)
        kept.planes, kept.mean = arrays.take(self.planes, rows), self.mean[rows]
        return kept
