"""The work derived from a channel estimate. Each part is done once, for kernels and definitions alike.

The kernels' arrays are not whitened. The noise variance stays apart, so that a detector's adjoint has one
number per channel matrix to account for.
"""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core.engines.kernels import bridge, frontend, layout, rounding
from duidd.core.engines.kernels.batch import Batch, rows_of
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.grid import ChannelEstimate
from duidd.core.interfaces.observation import NOISE_FLOOR, Observation
from duidd.core.maths.filters import LEAST_ERROR, TINY
from duidd.core.vectors import arrays


class KernelObservation:
    """Of the active frames, in the layout of `layout.py`. Every part is computed when it is first read."""

    def __init__(self, tape: Tape, batch: Batch, estimate: ChannelEstimate, eta: np.ndarray | None) -> None:
        self.link, self.batch = batch.samples.link, batch
        self._tape, self._estimate, self._eta = tape, estimate, eta
        self._rows = np.arange(len(batch.frames))  # of the estimate
        self._grid = estimate.h.shape[1:3]
        self.period = self._grid[0] * self._grid[1]
        self._natural: Any = None
        self._converted: dict[int, KernelObservation] = {}

    @property
    def estimate(self) -> ChannelEstimate:
        return ChannelEstimate(*(rows_of(part, self._rows) for part in self._estimate))

    @functools.cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        h, y, period = self.estimate.h, self.batch.y, self.period
        planes = self.batch.all_h if h is self.batch.samples.h else layout.channel_planes(h)
        products = frontend.gram_of(planes), frontend.match(planes, period, y)

        def pullback(d_gram: np.ndarray | None, d_matched: np.ndarray | None) -> Arrays:
            d_planes = (
                np.zeros_like(planes) if d_matched is None else frontend.correlate(y, d_matched, period)
            )
            d_planes += 0 if d_gram is None else frontend.gram_adjoint(planes, d_gram)
            return [layout.natural_complex(layout.folded(d_planes, period), self._grid).swapaxes(3, 4)]

        self._tape.record([h], products, pullback)
        return products

    @property
    def gram(self) -> np.ndarray:
        """[frame, user, user, 2, channel place]."""
        return self._products[0]

    @property
    def matched(self) -> np.ndarray:
        """[frame, user, 2, element]."""
        return self._products[1]

    @functools.cached_property
    def _noises(self) -> tuple[np.ndarray, np.ndarray]:
        power = layout.natural_real(np.einsum("fuuc->fc", self.gram[:, :, :, 0]), self._grid)
        floor = np.float32(NOISE_FLOOR) * power + np.float32(TINY)
        err_var, eta = rows_of(self._estimate.err_var, self._rows), 1 if self._eta is None else self._eta
        error = err_var.sum(axis=-1)
        noise = np.maximum(self.batch.n0[:, None, None] + error * eta, floor)

        def pullback(d_noise: np.ndarray) -> Arrays:
            d_noise = d_noise * (noise > floor)
            return np.sum(d_noise * error), np.repeat(d_noise[..., None] * eta, err_var.shape[-1], -1)

        self._tape.record([self._eta, err_var], [noise], pullback)
        planes = np.take(noise.reshape(-1, self.period), np.arange(self.gram.shape[-1]) % self.period, axis=1)
        self._tape.record([noise], [planes], lambda d: [layout.folded(d, self.period).reshape(noise.shape)])
        return planes, noise

    @property
    def noise(self) -> np.ndarray:
        """N0 + η·(estimation error), [frame, channel place]."""
        return self._noises[0]

    @functools.cached_property
    def lmmse(self) -> tuple[np.ndarray, np.ndarray]:
        """M = (G + noise·I)⁻¹ and the gain Re diag(M·G)."""
        return frontend.first_filter(self.gram, self.noise)

    @functools.cached_property
    def lmmse_precision(self) -> np.ndarray:
        """[frame, user, channel place]."""
        inverse, gain = self.lmmse
        return gain / np.maximum(
            self.noise[:, None] * np.einsum("fuuc->fuc", inverse[:, :, :, 0]), LEAST_ERROR
        )

    @functools.cached_property
    def gain_slope(self) -> np.ndarray:
        return frontend.gain_slope(self.gram, self.lmmse[0])

    @functools.cached_property
    def real_gram(self) -> np.ndarray:
        """The Gram matrix of the real system, whose unknown 2u is Re xᵤ and 2u + 1 is Im xᵤ."""
        frames, users, _, _, width = self.gram.shape
        blocks = arrays.empty(frames, users, 2, users, 2, width)
        blocks[:, :, 0, :, 0] = blocks[:, :, 1, :, 1] = self.gram[:, :, :, 0]
        blocks[:, :, 1, :, 0], blocks[:, :, 0, :, 1] = self.gram[:, :, :, 1], -self.gram[:, :, :, 1]

        def pullback(gradient: np.ndarray) -> Arrays:
            d = gradient.reshape(blocks.shape)
            return [np.stack([d[:, :, 0, :, 0] + d[:, :, 1, :, 1], d[:, :, 1, :, 0] - d[:, :, 0, :, 1]], 3)]

        self._tape.record(
            [self.gram], [result := blocks.reshape(frames, 2 * users, 2 * users, width)], pullback
        )
        return result

    def natural(self, block: Block) -> Observation:
        """As a definition sees it. The kernels give the values, and `observe` their gradients."""
        if self._natural is None:
            y, h, noise, grid = self.batch.natural_y, self.estimate.h, self._noises[1], self._grid
            sigma, gain = noise[..., None], layout.natural_real(self.lmmse[1], grid)
            self._natural = Observation(
                y * sigma**-0.5,
                h * sigma[..., None] ** -0.5,
                layout.natural_complex(self.gram, grid) / sigma[..., None],
                layout.natural_complex(self.matched, y.shape[1:3]) * (1 / sigma),
                layout.natural_complex(self.lmmse[0], grid) * (sigma / gain)[..., None],
                layout.natural_real(self.lmmse_precision, grid).copy(),
            )
            bridge.record(self._tape, block, bridge.observe, {}, (y, h, noise), self._natural)
        return self._natural

    def converted(self, bits: int | None) -> "KernelObservation":
        """Of samples and an estimate that have so many bits."""
        if bits and bits not in self._converted:
            exact, y = self.estimate.h, self.batch.all_y
            y = rounding.converted(y, y[..., : self.link.resource_elements], bits)
            parts = np.ascontiguousarray(exact).view(np.float32)
            self._tape.record(
                [exact], [h := rounding.converted(parts, parts, bits).view(np.complex64)], lambda d: [d]
            )
            self._converted[bits] = KernelObservation(
                self._tape, replace(self.batch, all_y=y), self.estimate._replace(h=h), self._eta
            )
        return self._converted[bits] if bits else self

    def blank_prior(self) -> np.ndarray:
        frames, users, _, width = self.matched.shape
        return arrays.zeros(frames, users, self.link.bits_per_symbol, width)

    def keep(self, rows: np.ndarray) -> "KernelObservation":
        """For these of the active frames, with the work that is done already."""
        kept = copy.copy(self)
        kept.batch, kept._rows = self.batch.keep(rows), self._rows[rows]
        kept._natural = self._natural and Observation(*(each[rows] for each in self._natural))
        kept._converted = {bits: each.keep(rows) for bits, each in self._converted.items()}
        for name in ("lmmse_precision", "gain_slope", "real_gram"):
            vars(kept).pop(name, None)
        for name in vars(self).keys() & {"_products", "_noises", "lmmse"}:
            vars(kept)[name] = tuple(arrays.take(each, rows) for each in vars(self)[name])
        return kept
