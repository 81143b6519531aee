"""`refine`, step by step as its definition has it. Arrays have the axes of `curves.py`'s weights."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from duidd.core import Params
from duidd.core.engines.kernels.coloured_noise import Precision
from duidd.core.engines.kernels.estimate import KernelEstimate
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import load, splat, store
from duidd.core.vectors.vector_math import dot, load_some, store_some
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners.kernels.curves import Curves
from duidd.plugins.refiners.modes import TINY, cosines, delays
from duidd.plugins.refiners.refine import BEYOND_PEAKS, FEW_MODES, MOSTLY_INTERFERENCE, Refine


class _Noise(NamedTuple):
    on_a_sample: np.ndarray  # [frame]
    in_a_mode: np.ndarray
    suppression: np.ndarray | None = None  # [frame, antenna, antenna, 2, subcarrier]


@functools.lru_cache(maxsize=64)
def _factors(subcarriers: int, back: bool, power: int) -> list[tuple[slice, np.ndarray]]:
    """Each run of bands of one width, and their transform."""
    runs: dict[int, tuple[slice, np.ndarray]] = {}
    for band, matrix in cosines(subcarriers):
        start = runs[len(matrix)][0].start if len(matrix) in runs else band.start
        runs[len(matrix)] = (
            slice(start, band.stop),
            np.ascontiguousarray((matrix if back else matrix.T) ** power),
        )
    return list(runs.values())


def by_band(values: np.ndarray, back: bool, power: int = 1) -> np.ndarray:
    """The cosine transform along the last axis: one matrix product for each run of bands."""
    rows, result = values.reshape(-1, values.shape[-1]), arrays.empty(*values.shape)

    def bands(array: np.ndarray, run: slice, width: int) -> np.ndarray:
        return array[:, run].reshape(len(rows), -1, width).swapaxes(0, 1)

    for run, factor in _factors(values.shape[-1], back, power):
        np.matmul(
            bands(rows, run, len(factor)), factor, out=bands(result.reshape(rows.shape), run, len(factor))
        )
    return result


def _transformed(values: Taped, back: bool, power: int = 1) -> Taped:
    forward, adjoint = (functools.partial(by_band, back=way, power=power) for way in (back, not back))
    return values.linear(forward, adjoint)


def to_delays(values: Taped) -> Taped:
    return _transformed(values, back=False)


def to_subcarriers(modes: Taped) -> Taped:
    return _transformed(modes, back=True)


@functools.lru_cache(maxsize=16)
def _averaging(subcarriers: int) -> np.ndarray:
    members = np.eye(delays(subcarriers).max() + 1, dtype=np.float32)[delays(subcarriers)]
    return np.asarray(members / members.sum(axis=0))


def _over_bands(power: np.ndarray) -> np.ndarray:
    """Each delay's mean over the bands. This map is its own adjoint."""
    means = power.reshape(-1, power.shape[-1]) @ _averaging(power.shape[-1])
    return np.asarray(means[:, delays(power.shape[-1])].reshape(power.shape))


def wiener_gains(modes: Taped, noise: Taped | np.ndarray) -> Taped:
    values, antennas = modes.value, modes.value.shape[2]
    squares = np.einsum("fubpms,fubpms->fums", values, values)[:, :, None, None] / antennas
    power = modes.derive(squares, (modes, lambda d: d * values * (2 / antennas)))
    return (1 - noise * (1 / (power.linear(_over_bands, _over_bands) + TINY))).relu()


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


@kernel
def _mean_gain(h: np.ndarray, period: int, gain: np.ndarray) -> None:
    """The mean |h|² over the antennas, on every element."""
    for f, u in np.ndindex(gain.shape[:2]):
        for r in range(0, gain.shape[2], LANES):
            c, total = r % period, splat(0)
            for b in range(h.shape[2]):
                total += dot(load(h, (f, u, b, c)), load(h, (f, u, b, c)))
            store(gain, (f, u, r), total * (1 / h.shape[2]))


class _Run:
    def __init__(self, block: Refine, tape: Tape, seen: KernelObservation, params: Params) -> None:
        self._block, self._tape, self._seen, self._link = block, tape, seen, block.link
        self._params = {name: Taped(tape, value) for name, value in params.items()}
        self._first = first = KernelEstimate.first(tape, seen.batch)
        frames, symbols = len(seen.batch.frames), block.pilots.data_symbols
        self._over_time = Curves(block.link, symbols, first.grid[0], frames, seen.batch.offsets)
        self._mode_noise = (
            first.err_var.mean(axis=(1, 2)).reshape(frames, -1, 1, 1, 1, 1) * block.pilots.density
        )

    def refine(self, prior: np.ndarray | None) -> KernelEstimate:
        over_time, noise, params = self._over_time, self._noise(), self._params
        first = Taped(self._tape, self._first.planes_on(over_time.grid))
        cleaned = fitted = self._once("curves", first, over_time.fit)
        if noise.suppression is not None:
            earlier = self._earlier(fitted, noise.on_a_sample, noise.suppression)
            cleaned = earlier + _suppressed(noise.suppression, fitted - earlier)

        modes = self._once("modes", fitted, to_delays) if cleaned is fitted else to_delays(cleaned)
        gains = wiener_gains(modes, params["threshold"] * noise.in_a_mode)
        change = to_subcarriers(modes * (gains - 1))
        h = over_time.added(first, change if cleaned is fitted else change + cleaned - fitted)
        as_the_slope = np.eye(over_time.count, dtype=np.float32)[np.minimum(range(over_time.count), 1)]
        gains = gains.linear(lambda values: as_the_slope @ values, lambda d: as_the_slope.T @ d)
        error = gains.sum(5) * (noise.in_a_mode / self._link.subcarriers)

        if self._block.aided and prior is not None:
            free_of_interference = first if noise.suppression is None else h
            push, energy = self._soft_symbols(h, free_of_interference.value, prior, noise)
            correction, error_left = _correction(push, energy, gains, params["trust"] * noise.in_a_mode)
            h, error = over_time.added(h, correction), error * error_left
        err_var = (params["error"] * error.sum(4)).linear(
            lambda values: np.moveaxis(values[:, :, 0, 0], 1, 3),
            lambda d: np.moveaxis(d, 3, 1)[:, :, None, None],
        )
        return KernelEstimate(self._tape, h.value, over_time.grid, err_var.value)

    def _once(self, name: str, of_the_estimator: Taped, step: Callable[[Taped], Taped]) -> Taped:
        """Every stage starts from the estimator's channel, so they share the first steps on it."""
        if self._tape.moves(of_the_estimator.value):
            return step(of_the_estimator)
        return Taped(self._tape, self._seen.batch.remembered(name, lambda: step(of_the_estimator).value))

    def _noise(self) -> _Noise:
        seen, subcarriers = self._seen, self._link.subcarriers
        if seen.covariance is None or seen.precision is None:
            return _Noise(seen.batch.n0, self._mode_noise)
        precision = seen.precision
        if seen.covariance.shape[1] > 1:
            precision = Precision(Tape(), seen.covariance.mean(axis=1, keepdims=True), subcarriers)
        planes = precision.planes[..., : precision.period]
        cleanest = np.einsum("fiis->fs", planes[:, :, :, 0]) / np.einsum("fijps,fijps->fs", planes, planes)
        suppression = arrays.empty(*planes.shape[:4], subcarriers)
        np.multiply(planes, cleanest[:, None, None, None], out=suppression)
        floor = cleanest.mean(axis=1)
        share = (floor / (seen.batch.n0 + np.float32(TINY))).reshape(-1, 1, 1, 1, 1, 1)
        return _Noise(floor, self._mode_noise * np.minimum(share, self._block.largest_share), suppression)

    def _earlier(self, fitted: Taped, floor: np.ndarray, suppression: np.ndarray) -> Taped:
        latest, over_time = self._seen.estimate, self._over_time
        if self._block.place.refined and latest.grid == over_time.grid:
            return over_time.fit(Taped(self._tape, latest.planes_on(over_time.grid)))
        measured = modes = self._once("modes", fitted, to_delays)
        share = (floor / (self._seen.batch.n0 + np.float32(TINY))).reshape(-1, 1, 1, 1, 1, 1)
        interfered = share < MOSTLY_INTERFERENCE
        if interfered.any():
            measured = to_delays(_suppressed(suppression, fitted)) * interfered + modes * ~interfered
        share = np.where(interfered, share, np.float32(1))
        gains = wiener_gains(measured, self._params["threshold"] * (self._mode_noise * share))
        if interfered.any():
            gains = gains * share / (1 - gains * (1 - share) + TINY)
            evident = wiener_gains(modes, self._params["threshold"] * (self._mode_noise * BEYOND_PEAKS))
            gains = gains + (evident - gains).relu()
        return to_subcarriers(modes * gains)

    def _soft_symbols(
        self, h: Taped, reference: np.ndarray, prior: np.ndarray, noise: _Noise
    ) -> tuple[Taped, Taped]:
        """The first result is the *push*, which is minus the definition's pull."""
        link, over_time = self._link, self._over_time
        mean, variance = (Taped(self._tape, planes) for planes in self._seen.moments(prior))
        frames, streams, width = variance.value.shape
        _mean_gain(reference, over_time.period, gain := arrays.empty(frames, streams, width))
        disturbance = (variance * gain).sum(1) + (noise.on_a_sample[:, None, None] + np.float32(TINY))
        on_the_grid = np.float32(np.arange(width) < link.resource_elements)
        weighted = mean * (on_the_grid / disturbance).reshape(frames, 1, 1, width)
        push = over_time.correlate(over_time.excess(h, mean, self._seen.batch.y), weighted)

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
        return push if noise.suppression is None else _suppressed(noise.suppression, push), energy


def _correction(push: Taped, energy: Taped, gains: Taped, step: Taped) -> tuple[Taped, Taped]:
    own_share = _transformed(gains, back=True, power=2)
    from_others = push * own_share - to_subcarriers(to_delays(push) * gains)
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
