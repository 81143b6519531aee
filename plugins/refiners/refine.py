import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pydantic

from duidd import core
from duidd.core import ChannelEstimate, Cost, Grid, Parameter, Params, Tensor, abs2, diagonal, scale, tf
from duidd.plugins.refiners.modes import (
    CURVES,
    TINY,
    WIDEST_BAND,
    curves,
    own_share,
    to_delays,
    to_subcarriers,
    wiener_gains,
)

FEW_MODES = 1e-3  # keeps a mean over the modes finite where none is kept
MOSTLY_INTERFERENCE = 0.25  # the noise's share of N0, below which the modes' powers are measured behind T
BEYOND_PEAKS = 5.0  # times the threshold, which an interferer's peaks hardly reach


class _Noise(NamedTuple):
    """What is left for the smoothing to deal with. Both variances broadcast to a channel's axes."""

    on_a_sample: Tensor
    in_a_mode: Tensor
    suppression: Tensor | None = None  # T, [frame, 1, subcarrier, antenna, antenna]; None in white noise


class _Curves:
    """Between a channel [frame, symbol, subcarrier, antenna, stream] and its weights on the curves.

    The streams' offsets are taken out on the way there, and put back on the way back.
    """

    def __init__(self, symbols: np.ndarray, times: int, rotation: Tensor | None) -> None:
        self.times, self._basis = times, tf.constant(curves(symbols[:times]), tf.complex64)
        self._rotation = (
            1.0 if rotation is None else tf.gather(rotation, symbols[:times], axis=1)[:, :, :, None]
        )

    def correlate(self, values: Tensor) -> Tensor:
        steady = values * tf.math.conj(tf.cast(self._rotation, tf.complex64))
        basis = tf.broadcast_to(self._basis, [values.shape[1], self._basis.shape[1]])
        return tf.einsum("tm,ftsbu->fmsbu", basis, steady)

    def fit(self, h: Tensor) -> Tensor:
        return self.correlate(h) / self.times

    def channel(self, weights: Tensor) -> Tensor:
        return tf.einsum("tm,fmsbu->ftsbu", self._basis, weights) * self._rotation


class Refine(core.Refiner):
    """Smooths the estimate over frequency and time by what the frame itself shows, then adds soft symbols.

    The estimator's channel is split into modes: delays, times curves over the symbols if it moves. A mode
    of power P is multiplied by max(1 − threshold·noise/P, 0). With a prior, the correlation of the residual
    with the soft symbols then corrects the modes that are kept. An element's own subcarrier is left out of
    its correction, and every `refine` starts from the estimator's channel, so no symbol counts twice.

    Under a noise covariance C, the estimator's channel and the residual count through T = σ²·C⁻¹, where σ²
    is the noise of the cleanest directions. In the directions of an interferer an earlier estimate stays.
    """

    name = "refine"
    uses_pilots = False
    mixes_modulations = True

    class Options(core.Options):
        symbols: bool = pydantic.Field(True, description="use the soft symbols where there is a prior")

    @property
    def aided(self) -> bool:
        return self.options.symbols and self.place.stage > 1

    @property
    def largest_share(self) -> float:
        """Of the measured noise over N0. Behind a distortion the estimator's error has the excess already."""
        return 1.0 if self.link.distortion else math.inf

    def parameters(self) -> Mapping[str, Parameter]:
        starts = {"threshold": 1.2, "error": 1.0} | ({"trust": 1.0} if self.aided else {})
        return {name: Parameter(start, low=0.0) for name, start in starts.items()}

    def refine(self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params) -> ChannelEstimate:
        first = grid.first_estimate.h
        first = tf.broadcast_to(first, [*first.shape[:2], self.link.subcarriers, *first.shape[3:]])
        over_time = _Curves(self.pilots.data_symbols, first.shape[1], grid.rotation)
        noise, fitted = self._noise(grid), over_time.fit(first)

        cleaned = fitted
        if noise.suppression is not None:
            earlier = self._earlier(grid, estimate.h, over_time, fitted, noise, params["threshold"])
            cleaned = earlier + noise.suppression @ (fitted - earlier)

        modes = to_delays(cleaned)
        gains = wiener_gains(modes, params["threshold"] * noise.in_a_mode)
        h = first - over_time.channel(fitted - cleaned + to_subcarriers(scale(modes, 1 - gains)))
        gains = tf.gather(gains, np.minimum(range(gains.shape[1]), 1), axis=1)  # pilots cannot show a bend
        error = noise.in_a_mode * tf.reduce_mean(gains, 2, keepdims=True)

        if self.aided:
            free_of_interference = first if noise.suppression is None else tf.stop_gradient(h)
            pull, energy = self._soft_symbols(grid.y, h, free_of_interference, prior, noise, over_time)
            correction, error_left = _correction(pull, energy, gains, params["trust"] * noise.in_a_mode)
            h, error = h + over_time.channel(correction), error * error_left
        return ChannelEstimate(h, params["error"] * tf.reduce_sum(error, 1, keepdims=True)[:, :, :, 0])

    def _mode_noise(self, grid: Grid) -> Tensor:
        """In a mode of the estimator's channel, if the noise is white and N0."""
        return tf.reduce_mean(grid.first_estimate.err_var, [1, 2])[:, None, None, None] * self.pilots.density

    def _noise(self, grid: Grid) -> _Noise:
        n0 = grid.n0[:, None, None, None, None]
        if grid.noise_covariance is None:
            return _Noise(n0, self._mode_noise(grid))
        covariance = tf.stop_gradient(tf.reduce_mean(grid.noise_covariance, 1, keepdims=True))
        precision = core.noise_precision(covariance, self.link.subcarriers)
        cleanest = tf.reduce_sum(diagonal(precision), -1) / tf.reduce_sum(abs2(precision), [-2, -1])
        cleanest = cleanest[..., None, None]
        floor = tf.reduce_mean(cleanest, 2, keepdims=True)
        share = tf.minimum(floor / (n0 + TINY), self.largest_share)
        return _Noise(floor, self._mode_noise(grid) * share, scale(precision, cleanest))

    def _earlier(
        self, grid: Grid, latest: Tensor, over_time: _Curves, fitted: Tensor, noise: _Noise, threshold: Tensor
    ) -> Tensor:
        """The last refiner's channel, or else the estimator's, smoothed as if the noise were white.

        Its gains are P/(P + threshold·N) for a mode's power P and the estimator's noise N. An interferer's
        peaks would pass for paths, so P is measured where it is turned down. T may turn the stream down too,
        so a mode that stands far above N is kept in any case.
        """
        if self.place.refined and latest.shape[1:3] == (over_time.times, self.link.subcarriers):
            return over_time.fit(latest)
        modes, share = to_delays(fitted), noise.on_a_sample / (grid.n0[:, None, None, None, None] + TINY)
        interfered = share < MOSTLY_INTERFERENCE
        measured = tf.where(interfered, to_delays(noise.suppression @ fitted), modes)
        share = tf.where(interfered, share, 1.0)
        gains = wiener_gains(measured, threshold * self._mode_noise(grid) * share)
        gains = gains * share / (1 - gains * (1 - share) + TINY)
        evident = wiener_gains(modes, threshold * self._mode_noise(grid) * BEYOND_PEAKS)
        return to_subcarriers(scale(modes, gains + tf.nn.relu(evident - gains)))

    def _soft_symbols(
        self, y: Tensor, h: Tensor, reference: Tensor, prior: Tensor, noise: _Noise, over_time: _Curves
    ) -> tuple[Tensor, Tensor]:
        """The residual's correlation with them on each curve, and their energy on each subcarrier.

        An element counts by the inverse of its noise and of the streams' doubt, through `reference`.
        """
        mean, variance = (each[:, :, :, None] for each in core.moments(prior, self.link.modulation))
        doubt = tf.reduce_sum(variance * tf.reduce_mean(abs2(reference), 3, keepdims=True), 4, keepdims=True)
        weighted = scale(mean, 1 / (noise.on_a_sample + doubt + TINY))
        residual = y[..., None] - tf.reduce_sum(h * mean, 4, keepdims=True)
        pull = over_time.correlate(residual * tf.math.conj(weighted))
        energy = tf.reduce_sum(tf.math.real(weighted * tf.math.conj(mean)), 1, keepdims=True)
        return pull if noise.suppression is None else noise.suppression @ pull, energy

    def cost(self) -> Cost:
        """With fast transforms, of log₂(band) operations for each real value."""
        link = self.link
        times = link.data_symbols // link.coherence
        real_values = 2 * link.users * link.antennas * link.subcarriers  # of one curve
        transforms = 2 * math.log2(min(link.subcarriers, WIDEST_BAND)) + 2 * times * (times > 1)
        suppressing = (2 * link.antennas + transforms) * self.place.coloured
        smoothing = real_values * min(CURVES, times) * (transforms + 2 + suppressing)
        a_symbol = 8 * link.antennas + 2 ** (link.bits_per_symbol // 2 + 2)
        correcting = smoothing + link.resource_elements * link.users * a_symbol
        behind_t = real_values * min(CURVES, times) * (2 * link.antennas + math.log2(WIDEST_BAND))
        operations = smoothing + self.aided * correcting
        operations += behind_t * (self.place.coloured and not self.place.refined)
        return Cost(operations=operations, memory_bits=32 * real_values * times)


def _correction(pull: Tensor, energy: Tensor, gains: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """A Wiener filter's answer to the other subcarriers' `pull`, and the share of the error it leaves."""
    from_others = to_subcarriers(scale(to_delays(pull), gains)) - scale(pull, own_share(gains))
    others_energy = (tf.reduce_sum(energy, 2, keepdims=True) - energy) / max(energy.shape[2] - 1, 1)
    typical_gain = tf.reduce_sum(gains**2, 2, keepdims=True) / (
        tf.reduce_sum(gains, 2, keepdims=True) + FEW_MODES
    )
    error_left = 1 / (1 + step * typical_gain * others_energy)
    return scale(from_others, step * error_left), error_left
