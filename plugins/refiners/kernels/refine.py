"""`refine`, step by step as its definition has it. Arrays have the axes of `curves.py`'s weights."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from duidd.core import Params
from duidd.core.air.factored import FactoredChannel
from duidd.core.engines.kernels.batch import Batch
from duidd.core.engines.kernels.coloured_noise import Precision
from duidd.core.engines.kernels.estimate import KernelEstimate
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import load, splat, store_first
from duidd.core.vectors.vector_math import dot, load_some, store_some
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners.kernels.bands import by_band, smoothed, to_delays, transformed, wiener_gains
from duidd.plugins.refiners.kernels.curves import Curves
from duidd.plugins.refiners.kernels.factored_curves import FactoredCurves
from duidd.plugins.refiners.modes import TINY
from duidd.plugins.refiners.refine import BEYOND_PEAKS, FEW_MODES, MOSTLY_INTERFERENCE, Refine


class _Noise(NamedTuple):
    on_a_sample: np.ndarray  # [frame]
    in_a_mode: np.ndarray
    suppression: np.ndarray | None = None  # [frame, antenna, antenna, 2, subcarrier]


@kernel
def _suppression(precision: np.ndarray, period: int, cleanest: np.ndarray, suppression: np.ndarray) -> None:
    frames, antennas, _, _, count = suppression.shape
    for f in range(frames):
        for s in range(0, count, LANES):
            at, trace, squares = s % period, splat(0), splat(0)
            for i in range(antennas):
                trace += load(precision, (f, i, i, 0, at))
                for j in range(antennas):
                    squares += dot(load(precision, (f, i, j, at)), load(precision, (f, i, j, at)))
            store_first(cleanest, (f, s), trace / squares, count - s)
            for i, j in np.ndindex(antennas, antennas):
                store_some(
                    suppression[f, i, j], s, load(precision, (f, i, j, at)) * (trace / squares), count - s
                )


@kernel
def _suppress(matrices: np.ndarray, weights: np.ndarray, result: np.ndarray) -> None:
    (frames, streams, antennas, _, size), count = weights.shape, matrices.shape[-1]
    for f, u, i in np.ndindex(frames, streams, antennas):
        for start in range(0, size, count):
            for s in range(0, count, LANES):
                some = count - s
                entry = load_some(matrices[f, i, 0], s, some) * load_some(weights[f, u, 0], start + s, some)
                for j in range(1, antennas):
                    entry += load_some(matrices[f, i, j], s, some) * load_some(
                        weights[f, u, j], start + s, some
                    )
                store_some(result[f, u, i], start + s, entry, some)


def _suppressed(suppression: np.ndarray, weights: Taped) -> Taped:
    def apply(values: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(values, np.float32).reshape(*values.shape[:4], -1)
        _suppress(suppression, rows, result := arrays.empty(*rows.shape))
        return result.reshape(values.shape)

    return weights.linear(apply, apply)  # T is Hermitian


class _Run:
    def __init__(self, block: Refine, tape: Tape, seen: KernelObservation, params: Params) -> None:
        self._block, self._tape, self._seen, self._link = block, tape, seen, block.link
        self._params = {name: Taped(tape, value) for name, value in params.items()}
        self._first = first = KernelEstimate.first(tape, seen.batch)
        frames, symbols = len(seen.batch.frames), block.pilots.data_symbols
        self._over_time: Any
        if first.factors and seen.estimate.factors and not tape.recording:
            self._over_time = FactoredCurves(tape, symbols, first.factors)
        else:
            self._over_time = Curves(block.link, symbols, first.grid[0], frames, seen.batch.offsets)
        self._start = self._channel_of(first)
        self._mode_noise = (
            first.err_var.mean(axis=(1, 2)).reshape(frames, -1, 1, 1, 1, 1) * block.pilots.density
        )

    def refine(self, prior: np.ndarray | None) -> KernelEstimate:
        over_time, noise, params = self._over_time, self._noise(), self._params
        if noise.suppression is None:
            modes = self._first_modes()
        else:
            earlier = self._earlier(noise.on_a_sample, noise.suppression)
            modes = to_delays(earlier + _suppressed(noise.suppression, self._fitted - earlier))
        gains = wiener_gains(modes, params["threshold"] * noise.in_a_mode)
        if isinstance(over_time, FactoredCurves):
            h = over_time.with_weights(self._start, smoothed(modes, gains))
        else:
            h = over_time.added(self._start, smoothed(modes, gains) - self._fitted)
        gains = gains.linear(_bend_as_slope, _bend_as_slope_adjoint)
        error = gains.sum(5) * (noise.in_a_mode / self._link.subcarriers)

        if self._block.aided and prior is not None:
            free_of_interference = self._start if noise.suppression is None else h
            given = self._seen.batch.y, self._seen.moments(prior), noise.on_a_sample
            push, energy = over_time.soft_symbols(h, free_of_interference, *given)
            push = push if noise.suppression is None else _suppressed(noise.suppression, push)
            correction, error_left = _correction(push, energy, gains, params["trust"] * noise.in_a_mode)
            h, error = over_time.added(h, correction), error * error_left
        err_var = (params["error"] * error.sum(4)).linear(
            lambda values: values[:, :, 0, 0].transpose(0, 2, 3, 1),
            lambda d: np.moveaxis(d, 3, 1)[:, :, None, None],
        )
        values = h.value if isinstance(h, Taped) else h
        return KernelEstimate(self._tape, values, over_time.grid, err_var.value)

    def _channel_of(self, estimate: KernelEstimate) -> Any:
        """In the form that the curves take."""
        if isinstance(self._over_time, FactoredCurves):
            return estimate.factors
        return Taped(self._tape, estimate.planes_on(self._over_time.grid))

    def _once(self, name: str, step: Callable[[], Taped]) -> Taped:
        """Every stage starts from the estimator's channel, so they share the first steps on it."""
        if isinstance(self._start, Taped) and self._tape.moves(self._start.value):
            return step()
        return Taped(self._tape, self._seen.batch.remembered(name, lambda: step().value))

    @functools.cached_property
    def _fitted(self) -> Taped:
        return self._once("curves", lambda: self._over_time.fit(self._start))

    def _first_modes(self) -> Taped:
        if isinstance(self._over_time, FactoredCurves):
            return self._over_time.fit(first_in_delays(self._seen.batch, self._start))
        return self._once("modes", lambda: to_delays(self._fitted))

    def _noise(self) -> _Noise:
        seen, subcarriers = self._seen, self._link.subcarriers
        if seen.covariance is None or seen.precision is None:
            return _Noise(seen.batch.n0, self._mode_noise)
        precision = seen.precision
        if seen.covariance.shape[1] > 1:
            precision = Precision(Tape(), seen.covariance.mean(axis=1, keepdims=True), subcarriers)
        cleanest = arrays.empty(len(precision.planes), subcarriers)
        suppression = arrays.empty(*precision.planes.shape[:4], subcarriers)
        _suppression(precision.planes, precision.period, cleanest, suppression)
        floor = cleanest.mean(axis=1)
        share = (floor / (seen.batch.n0 + np.float32(TINY))).reshape(-1, 1, 1, 1, 1, 1)
        return _Noise(floor, self._mode_noise * np.minimum(share, self._block.largest_share), suppression)

    def _earlier(self, floor: np.ndarray, suppression: np.ndarray) -> Taped:
        latest, over_time = self._seen.estimate, self._over_time
        if self._block.place.refined and latest.grid == over_time.grid:
            return over_time.fit(self._channel_of(latest))
        measured = modes = self._first_modes()
        share = (floor / (self._seen.batch.n0 + np.float32(TINY))).reshape(-1, 1, 1, 1, 1, 1)
        interfered = share < MOSTLY_INTERFERENCE
        if interfered.any():
            measured = to_delays(_suppressed(suppression, self._fitted)) * interfered + modes * ~interfered
        share = np.where(interfered, share, np.float32(1))
        gains = wiener_gains(measured, self._params["threshold"] * (self._mode_noise * share))
        if interfered.any():
            gains = gains * share / (1 - gains * (1 - share) + TINY)
            evident = wiener_gains(modes, self._params["threshold"] * (self._mode_noise * BEYOND_PEAKS))
            gains = gains + (evident - gains).relu()
        return smoothed(modes, gains)


def first_in_delays(batch: Batch, first: FactoredChannel) -> FactoredChannel:
    """The estimator's channel with its rows transformed, which all refiners of a pass share."""
    return first._replace(rows=batch.remembered("delays", lambda: by_band(first.rows, back=False)))


def _bend_as_slope(gains: np.ndarray) -> np.ndarray:
    return gains.take(np.minimum(range(gains.shape[4]), 1), axis=4)


def _bend_as_slope_adjoint(d_gains: np.ndarray) -> np.ndarray:
    curves = d_gains.shape[4]
    return np.asarray(np.eye(curves, dtype=np.float32)[:, np.minimum(range(curves), 1)] @ d_gains)


def _correction(push: Taped, energy: Taped, gains: Taped, step: Taped) -> tuple[Taped, Taped]:
    own_share = transformed(gains, back=True, power=2)
    from_others = push * own_share - smoothed(to_delays(push), gains)
    others_energy = (energy.sum(5) - energy) * (1 / max(energy.value.shape[5] - 1, 1))
    typical_gain = (gains * gains).sum(5) * (1 / (gains.sum(5) + FEW_MODES))
    error_left = 1 / (1 + step * typical_gain * others_energy)
    return from_others * (step * error_left), error_left


def refine(
    block: Refine, tape: Tape, seen: KernelObservation, prior: np.ndarray | None, params: Params
) -> KernelEstimate:
    if seen.batch.samples.err_var is None and seen.estimate.is_first:  # it is exact
        return seen.estimate
    return _Run(block, tape, seen, params).refine(prior)
