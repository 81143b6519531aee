"""The kernels' counterpart of `core/observation.py`: work that all stages share, each part done once.

Nothing here is whitened. The noise variance stays a separate array, the only one with a gradient, so
that a detector's adjoint has one number per channel matrix to account for.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from duidd.core.kernels import layout
from duidd.core.kernels.compiler import kernel
from duidd.core.kernels.fixed_shapes import Sides, as_vectors, sides
from duidd.core.kernels.simd import conj, load, maximum, prefetch, real, splat, store
from duidd.core.kernels.small_matrix import invert, product_entry
from duidd.core.kernels.vector_math import add_to, store_ahead
from duidd.core.kernels.vector_types import LANES
from duidd.core.observation import LEAST_GAIN
from duidd.core.samples import Samples


@kernel
def _gram(h: np.ndarray, gram: np.ndarray) -> None:
    frames, users, antennas, _, width = h.shape
    for f in range(frames):
        for c in range(0, width, LANES):
            for u in range(users):
                for v in range(u + 1):
                    entry = conj(load(h, (f, u, 0, c))) * load(h, (f, v, 0, c))
                    for b in range(1, antennas):
                        entry += conj(load(h, (f, u, b, c))) * load(h, (f, v, b, c))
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
def _first_filter(
    gram: np.ndarray, noise: np.ndarray, inverse: np.ndarray, gain: np.ndarray, work: np.ndarray
) -> None:
    frames, users, width = gain.shape
    for f in range(frames):
        for c in range(0, width, LANES):
            for u in range(users):
                for v in range(users):
                    store(work, (u, v, 0), load(gram, (f, u, v, c)))
                add_to(work, (u, u, 0, 0), load(noise, (f, c)))
            invert(work, load(noise, (f, c)))
            for u in range(users):
                store(gain, (f, u, c), maximum(real(product_entry(work, 0, gram[f], c, u, u)), LEAST_GAIN))
                for v in range(users):
                    store(inverse, (f, u, v, c), load(work, (u, v, 0)))


@kernel
def _gain_slope(gram: np.ndarray, inverse: np.ndarray, slope: np.ndarray) -> None:
    frames, users, width = slope.shape
    for f, u in np.ndindex(frames, users):
        for c in range(0, width, LANES):
            entry = splat(0)
            for v in range(users):
                entry += real(load(inverse, (f, u, v, c)) * product_entry(inverse[f], c, gram[f], c, v, u))
            store(slope, (f, u, c), entry)


@dataclass
class KernelObservation:
    """A batch and its shared work, in the layout of `layout.py`."""

    samples: Samples
    noise: np.ndarray  # [frame, channel place]
    gram: np.ndarray  # [frame, user, user, 2, channel place]
    matched: np.ndarray  # [frame, user, 2, element]
    rows: np.ndarray  # which frames of `samples` these are
    _lmmse: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def period(self) -> int:
        return self.samples.period

    @property
    def lmmse(self) -> tuple[np.ndarray, np.ndarray]:
        """M = (G + noise·I)⁻¹ and the gain Re diag(M·G)."""
        if self._lmmse is None:
            frames, users, _, _, width = self.gram.shape
            self._lmmse = layout.empty(*self.gram.shape), layout.empty(frames, users, width)
            _first_filter(self.gram, self.noise, *self._lmmse, layout.empty(users, users, 2, LANES))
        return self._lmmse

    @functools.cached_property
    def gain_slope(self) -> np.ndarray:
        """How fast the LMMSE gain falls with the noise: Re diag(M·M·G)."""
        inverse, gain = self.lmmse
        slope = layout.empty(*gain.shape)
        _gain_slope(self.gram, inverse, slope)
        return slope

    @functools.cached_property
    def real_gram(self) -> np.ndarray:
        """The Gram matrix of the real system, whose unknown 2u is Re xᵤ and 2u + 1 is Im xᵤ."""
        frames, users, _, _, width = self.gram.shape
        blocks = layout.empty(frames, users, 2, users, 2, width)
        blocks[:, :, 0, :, 0] = blocks[:, :, 1, :, 1] = self.gram[:, :, :, 0]
        blocks[:, :, 1, :, 0], blocks[:, :, 0, :, 1] = self.gram[:, :, :, 1], -self.gram[:, :, :, 1]
        return blocks.reshape(frames, 2 * users, 2 * users, width)

    def blank_prior(self) -> np.ndarray:
        frames, users, _, width = self.matched.shape
        return layout.zeros(frames, users, self.samples.link.bits_per_symbol, width)

    def keep(self, frames: np.ndarray) -> "KernelObservation":
        noise, gram, matched = (layout.take(array, frames) for array in (self.noise, self.gram, self.matched))
        lmmse: Any = self._lmmse and tuple(layout.take(array, frames) for array in self._lmmse)
        return KernelObservation(self.samples, noise, gram, matched, self.rows[frames], lmmse)


def gram_and_matched(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    frames, users, _, _, width = samples.h.shape
    gram, matched = (
        layout.empty(frames, users, users, 2, width),
        layout.empty(frames, users, 2, samples.y.shape[-1]),
    )
    _gram(samples.h, gram)
    _matched(sides(samples.y.shape[1]), samples.h, samples.period, samples.y, matched)
    return gram, matched
