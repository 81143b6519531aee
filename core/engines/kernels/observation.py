"""The work derived from a channel estimate. Each part is done once, for kernels and definitions alike.

In white noise the kernels' arrays are not whitened. The noise variance stays apart, so that a detector's
adjoint has one number per channel matrix to account for. Coloured noise is first made white, of variance 1.
"""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core.air import layout
from duidd.core.air.samples import Samples
from duidd.core.air.transmit import propagate
from duidd.core.engines.kernels import bridge, coloured_noise, distortion, frontend, qam, rounding, waveforms
from duidd.core.engines.kernels.attach import KernelRefinement
from duidd.core.engines.kernels.batch import Batch, rows_of
from duidd.core.engines.kernels.coloured_noise import Precision
from duidd.core.engines.kernels.estimate import KernelEstimate
from duidd.core.engines.kernels.factored_products import products_of
from duidd.core.engines.kernels.planes import as_natural
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.grid import Beliefs, ChannelEstimate, Distortion, Grid
from duidd.core.interfaces.observation import Observation, band_of_subcarriers
from duidd.core.interfaces.step import Step
from duidd.core.support.nests import map_present
from duidd.core.vectors import arrays


class KernelObservation:
    """Of the active frames, in the layout of `layout.py`. Every part is computed when it is first read."""

    def __init__(self, tape: Tape, batch: Batch, latest: KernelRefinement, eta: np.ndarray | None) -> None:
        self.link, self.batch = batch.samples.link, batch
        self.estimate, self.covariance, self._refined_y, self.distortion = latest
        estimate, covariance = latest[:2]
        self.moments_behind: list[waveforms.Pair] = []  # each linear waveform, since the last `moments`
        self._last_moments: tuple[np.ndarray | None, list[waveforms.Pair]] = None, []
        self._tape, self._eta = tape, eta
        self.grid = estimate.grid  # the symbols and subcarriers that differ
        if covariance is not None and covariance.shape[1:3] != (1, 1):
            self.grid = max(self.grid[0], covariance.shape[1]), self.link.subcarriers
        self.period = self.grid[0] * self.grid[1]
        self._natural: Any = None
        self._converted: dict[int, KernelObservation] = {}

    @classmethod
    def first(cls, tape: Tape, samples: Samples, eta: np.ndarray | None) -> "KernelObservation":
        """Before any refiner."""
        batch = Batch.of(samples)
        estimate = KernelEstimate.first(tape, batch)
        return cls(
            tape, batch, KernelRefinement(estimate, samples.noise_covariance, None, samples.distortion), eta
        )

    @property
    def beliefs(self) -> Beliefs:
        """As a definition sees them."""
        return Beliefs(self.estimate.natural, self.covariance)

    @functools.cached_property
    def natural_y(self) -> np.ndarray:
        return as_natural(self._tape, self.batch.y, self.link)

    def grid_for(self, block: Step) -> Grid:
        """As much as its definition may read."""
        batch, natural = self.batch, functools.partial(as_natural, self._tape, link=self.link)
        pilots = rows_of(batch.samples.pilots_for(block), batch.frames)
        if pilots is None and block.kind != "refiner":
            return Grid(batch.n0)
        grid = Grid(batch.n0, self.natural_y, batch.first_estimate, pilots)
        if block.kind != "refiner":
            return grid
        believed = self.distortion
        return grid._replace(
            distortion=believed and believed._replace(mean=map_present(natural, believed.mean)),
            first_y=None if batch.new_y is None else natural(batch.first_y),
            first_noise_covariance=batch.first_covariance,
            bussgang=batch.bussgang,
        )

    def refined(self, result: KernelRefinement) -> "KernelObservation":
        """With a refiner's result. What that leaves out stays, and so does the inverse of a covariance."""
        earlier = KernelRefinement(self.estimate, self.covariance, self._refined_y, self.distortion)
        latest = earlier._replace(**{name: new for name, new in result._asdict().items() if new is not None})
        estimate, _, y, believed = latest
        if believed and believed.mean is not None:
            h, period = estimate.planes_on(estimate.grid), estimate.grid[0] * estimate.grid[1]
            y = distortion.without_mean(
                self._tape, self.batch.first_y if y is None else y, h, period, believed.mean
            )
        batch = self.batch if y is self.batch.new_y else replace(self.batch, new_y=y)
        refined = KernelObservation(self._tape, batch, latest, self._eta)
        refined._last_moments = self._last_moments
        if batch is self.batch and "natural_y" in vars(self):
            refined.natural_y = self.natural_y
        if result.noise_covariance is None and "precision" in vars(self):
            refined.precision = self.precision
        return refined

    @functools.cached_property
    def precision(self) -> Precision | None:
        """The inverse of the noise covariance, or None in white noise."""
        if self.covariance is None:
            return None
        return Precision(self._tape, self.covariance, self.link.subcarriers)

    @functools.cached_property
    def channel(self) -> np.ndarray:
        """[frame, stream, antenna, 2, channel place]."""
        return self.estimate.planes_on(self.grid)

    @functools.cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        y, period, precision = self.batch.y, self.period, self.precision
        if (
            not self._tape.recording
            and self.estimate.factors
            and (precision is None or precision.grid[0] == 1)
        ):
            return products_of(self.estimate.factors, y, precision)
        h = self.channel
        weighed = precision.times(h) if precision else h
        products = frontend.gram_of(weighed, h), frontend.match(weighed, period, y)

        def pullback(d_gram: np.ndarray | None, d_matched: np.ndarray | None) -> Arrays:
            by_matched = np.zeros_like(h) if d_matched is None else frontend.correlate(y, d_matched, period)
            by_gram = np.zeros_like(h) if d_gram is None else frontend.gram_adjoint(h, d_gram)
            d_y = None
            if d_matched is not None and self._tape.moves(y):
                d_y = propagate(d_matched, weighed, period, np.zeros(len(y), np.float32), np.zeros_like(y))
            if precision is None:
                return d_y, by_matched + by_gram
            return d_y, precision.times(by_matched + by_gram), precision.gradient(by_matched + by_gram / 2, h)

        self._tape.record([y, h, precision.planes] if precision else [y, h], products, pullback)
        return products

    @functools.cached_property
    def _products_in_distortion(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.distortion
        return distortion.as_noise(
            self._tape, *self._products, self.noise, self.distortion.variance, self.period
        )

    @property
    def gram(self) -> np.ndarray:
        """[frame, stream, stream, 2, channel place]."""
        return (self._products_in_distortion if self.distortion else self._products)[0]

    @property
    def matched(self) -> np.ndarray:
        """[frame, stream, 2, element]."""
        return (self._products_in_distortion if self.distortion else self._products)[1]

    @functools.cached_property
    def _noises(self) -> tuple[np.ndarray, np.ndarray]:
        """`noise` as planes, and as [frame, symbol*, subcarrier*]."""
        tape, err_var = self._tape, self.estimate.err_var
        error = Taped(tape, err_var).sum(3).reshape(*err_var.shape[:3])
        if self._eta is not None:
            error = error * Taped(tape, self._eta)
        if self.precision:
            total = error * Taped(tape, self.precision.mean) + np.float32(1)
        else:
            total = error + self.batch.n0[:, None, None]
        planes = frontend.floored(total.value, self._products[0], self.grid)
        noise = layout.natural_real(planes, self.grid)
        noise = total.derive(noise, (total, lambda d: d * (noise <= total.value))).value
        tape.record([noise], [planes], lambda d: [layout.folded(d, self.period).reshape(noise.shape)])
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
        """[frame, stream, channel place]."""
        return frontend.lmmse_at_once(self.gram, self.noise, self.matched[:0])[1]

    @functools.cached_property
    def gain_slope(self) -> np.ndarray:
        return frontend.gain_slope(self.gram, self.lmmse[0])

    @functools.cached_property
    def real_gram(self) -> np.ndarray:
        """The Gram matrix of the real system, whose unknown 2u is Re xᵤ and 2u + 1 is Im xᵤ."""
        frames, users, _, _, width = self.gram.shape
        real, imag = self.gram[:, :, :, 0], self.gram[:, :, :, 1]
        blocks = arrays.empty(frames, users, 2, users, 2, width)
        blocks[:, :, 0, :, 0], blocks[:, :, 0, :, 1] = real, -imag
        blocks[:, :, 1, :, 0], blocks[:, :, 1, :, 1] = imag, real
        result = blocks.reshape(frames, 2 * users, 2 * users, width)

        def pullback(gradient: np.ndarray) -> Arrays:
            d = gradient.reshape(blocks.shape)
            return [np.stack([d[:, :, 0, :, 0] + d[:, :, 1, :, 1], d[:, :, 1, :, 0] - d[:, :, 0, :, 1]], 3)]

        self._tape.record([self.gram], [result], pullback)
        return result

    def moments(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The elements' mean [frame, stream, 2, element] and variance [frame, stream, element]."""
        known, chain = self._last_moments
        if known is not prior or self._tape.recording:  # a detector mostly has its refiner's prior
            moments = qam.moments(self._tape, self.link, prior)
            chain = [moments, *waveforms.to_elements(self._tape, self.link, moments)]
        self._last_moments, self.moments_behind = (prior, chain), chain[1:]
        return chain[-1]

    def demap(self, estimate: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """LLRs, from arrays with the axes of those moments."""
        symbols = waveforms.to_symbols(self._tape, self.link, (estimate, precision), self.moments_behind)
        return qam.demap(self._tape, self.link, *symbols)

    @property
    def is_white(self) -> bool:
        """Whether `batch.y` and `channel` are in white noise as they are."""
        return self.covariance is None and self.distortion is None

    def _to_whiten(self) -> tuple[Any, ...]:
        variance = self.distortion and self.distortion.variance
        return self.natural_y, self.estimate.natural.h, self.covariance, variance, self._noises[1]

    def natural(self, block: Block) -> Observation:
        """As a definition sees it. The kernels give the values, and `observe` their gradients."""
        if self._natural is None:
            given, noise, grid = self._to_whiten(), self._noises[1], self.grid
            white_y, white_h = _white(*given)
            variance, gain = noise[..., None], layout.natural_real(self.lmmse[1], grid)
            self._natural = Observation(
                y=white_y * variance**-0.5,
                h=white_h * variance[..., None] ** -0.5,
                gram=layout.natural_complex(self.gram, grid) / variance[..., None],
                matched=layout.natural_complex(self.matched, white_y.shape[1:3]) * (1 / variance),
                lmmse_filter=layout.natural_complex(self.lmmse[0], grid) * (variance / gain)[..., None],
                lmmse_precision=layout.natural_real(self.lmmse_precision, grid).copy(),
            )
            bridge.record(self._tape, block, bridge.observe, {}, given, self._natural)
        return self._natural

    def decorrelated(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """y and hᵀ on every element, [frame, symbol, subcarrier, …], in the white noise `noise`."""
        y, h = _white(*(given := self._to_whiten()))
        found = y, np.broadcast_to(h, (*y.shape, h.shape[-1])).swapaxes(3, 4)
        bridge.record(self._tape, block, bridge.decorrelate, {}, given, found)
        return found

    def converted(self, bits: int | None) -> "KernelObservation":
        """Of samples and an estimate that have so many bits."""
        if not bits:
            return self
        if bits not in self._converted:
            (exact, err_var), covariance = self.beliefs
            y = rounding.converted(self.batch.y, self.batch.y[..., : self.link.resource_elements], bits)
            parts = np.ascontiguousarray(exact).view(np.float32)
            h = rounding.converted(parts, parts, bits).view(np.complex64)
            for given, rounded in ((exact, h), (self.batch.y, y)):
                self._tape.record([given], [rounded], lambda gradient: [gradient])
            estimate = KernelEstimate.of(self._tape, ChannelEstimate(h, err_var))
            latest = KernelRefinement(estimate, covariance, None, self.distortion)
            batch = replace(self.batch, new_y=y)
            self._converted[bits] = KernelObservation(self._tape, batch, latest, self._eta)
        return self._converted[bits]

    def blank_prior(self) -> np.ndarray:
        link, width = self.link, arrays.padded(self.link.resource_elements)
        return arrays.zeros(len(self.batch.frames), link.users, link.bits_per_symbol, width)

    def keep(self, rows: np.ndarray) -> "KernelObservation":
        """For these of the active frames. Costly work that is done already is kept, and the rest dropped."""
        kept = copy.copy(self)
        kept.batch, kept.estimate = self.batch.keep(rows), self.estimate.keep(rows)
        kept.covariance, kept._refined_y = rows_of(self.covariance, rows), rows_of(self._refined_y, rows)
        kept.distortion = self.distortion and Distortion(*(rows_of(part, rows) for part in self.distortion))
        kept._natural = self._natural and Observation(*(each[rows] for each in self._natural[:-1]))
        kept._converted = {bits: each.keep(rows) for bits, each in self._converted.items()}
        done = vars(kept)  # where `cached_property` keeps its results
        for name in ("channel", "natural_y", "lmmse_precision", "gain_slope", "real_gram"):
            done.pop(name, None)
        for name in done.keys() & {"_products", "_products_in_distortion", "_noises", "lmmse"}:
            done[name] = tuple(arrays.take(each, rows) for each in done[name])
        if done.get("precision"):
            done["precision"] = done["precision"].keep(rows)
        return kept


def _white(y: np.ndarray, h: np.ndarray, covariance: Any, variance: Any, noise: np.ndarray) -> Any:
    """As the bridge's."""
    if covariance is not None:
        y, h = _whitened(y, h, covariance)
    if variance is None:
        return y, h
    weighed = h * (variance[:, None, None, None] / noise[..., None, None])
    return _whitened(y, h, weighed @ h.conj().swapaxes(3, 4) + np.eye(h.shape[3], dtype=np.float32))


def _whitened(y: np.ndarray, h: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `observation.whitened`."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(coloured_noise.conditioned(covariance)))
    if covariance.shape[1:3] != (1, 1):
        inverse_root = inverse_root[:, :, band_of_subcarriers(covariance.shape[2], y.shape[2])]
    return (inverse_root @ y[..., None])[..., 0], inverse_root @ h
