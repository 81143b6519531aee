"""`dequantise`, step by step as its definition has it. Variances are [frame, antenna, symbol or 1]."""

import numpy as np

from duidd.core import LinkShape, Params
from duidd.core.air.transmit import propagate
from duidd.core.engines.kernels import frontend
from duidd.core.engines.kernels.attach import KernelRefinement
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.fourier import Dft
from duidd.core.vectors.vector_math import load_some, store_some
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners.dequantise import LEAST, Dequantise
from duidd.plugins.refiners.kernels.cells import cut
from duidd.plugins.refiners.kernels.sent import repeated, sent_moments, summed, transformed
from duidd.plugins.refiners.modes import TINY


def _power(planes: np.ndarray, count: int) -> np.ndarray:
    """The mean over the first `count` places."""
    return np.asarray(np.einsum("...ps,...ps->...", planes[..., :count], planes[..., :count]) / count)


@kernel
def _add_scaled(
    means: np.ndarray, shift: np.ndarray, factor: np.ndarray, count: int, result: np.ndarray
) -> None:
    for f, b, symbol in np.ndindex(factor.shape):
        for start in range(0, count, LANES):
            at, some = symbol * count + start, count - start
            scaled = load_some(shift[f, b], at, some) * factor[f, b, symbol]
            store_some(result[f, b], at, load_some(means[f, b], at, some) + scaled, some)


def _moved(means: Taped, shift: Taped, factor: Taped, link: LinkShape) -> Taped:
    """means + shift·factor, with a factor for each OFDM symbol. Unless a tape needs the shift, over that."""
    result = np.zeros_like(shift.value) if means.tape.recording else shift.value
    _add_scaled(means.value, shift.value, np.ascontiguousarray(factor.value), link.subcarriers, result)
    by_shift = shift, lambda d: d * repeated(factor.value, link)[:, :, None]
    by_factor = factor, lambda d: summed(np.sum(d * shift.value, axis=2), link)
    return means.derive(result, (means, np.asarray), by_shift, by_factor)


class _Run:
    def __init__(self, block: Dequantise, tape: Tape, seen: KernelObservation, params: Params) -> None:
        self._block, self._tape, self._seen, self._link = block, tape, seen, block.link
        self._params = {name: Taped(tape, value) for name, value in params.items()}
        self._to_time = Dft.to_time(block.link.subcarriers)
        self._levels = seen.batch.remembered("levels", self._in_time)  # all stages share these
        self._coarse, self._steps = seen.batch.remembered("steps", self._noise_and_steps).swapaxes(0, 1)

    def dequantise(self, prior: np.ndarray | None) -> KernelRefinement:
        block, link, symbols = self._block, self._link, self._link.data_symbols
        predicted, variance = self._prediction(prior)
        root = np.sqrt(variance.value / 2)
        deviation = variance.derive(root, (variance, lambda d: d / (4 * root)))
        means = transformed(self._turned(predicted, 1), self._to_time, symbols)
        shift, kept = cut(
            self._levels,
            self._steps[..., 0],
            block.converter.options.bits,
            means,
            1 / deviation,
            link.subcarriers,
        )

        learnt = (1 - kept).at_least(np.array(LEAST, np.float32))
        extrinsic = _moved(means, shift, deviation / learnt, link)
        y = self._turned(transformed(extrinsic, self._to_time.adjoint, symbols), -1)
        if block.place.noise_refined:
            return KernelRefinement(self._seen.estimate, y=y.value)
        fine, coarse = (variance * kept / learnt).sum(2) * (1 / symbols), self._coarse
        saved = coarse - self._params["noise"] * (coarse - ((1 - LEAST) * coarse - fine).relu())
        covariance = saved.linear(
            lambda values: (
                self._first_covariance - (values * np.eye(link.antennas, dtype="f"))[:, None, None]
            ),
            lambda d: -np.einsum("ftsii->fi", d.real)[..., None],
        )
        return KernelRefinement(self._seen.estimate, covariance.value, y.value)

    @property
    def _first_covariance(self) -> np.ndarray:
        return np.asarray(self._seen.batch.first_covariance)

    def _in_time(self) -> np.ndarray:
        """The converter's output."""
        dft = self._to_time._replace(factor=self._to_time.factor * (1 - self._block.converter.error))
        return dft(self._turned(Taped(Tape(), self._seen.batch.first_y), 1).value, self._link.data_symbols)

    def _noise_and_steps(self) -> np.ndarray:
        """[frame, 2, antenna, 1]: Bussgang's noise, and the converter's step."""
        block, count = self._block, self._link.resource_elements
        power, smallest = (
            _power(self._seen.batch.first_y, count),
            np.abs(self._levels[..., :count]).min((2, 3)),
        )
        return np.stack([block.converter.error * power, block.steps(smallest, power)], 1)[..., None]

    def _turned(self, planes: Taped, way: int) -> Taped:
        """By the phase of the impairments before the converter, or back."""
        if len(self._link.impairments) == 1:
            return planes
        assert self._seen.batch.bussgang
        angle = way * np.angle(self._seen.batch.bussgang.gain)
        cos, sin = np.cos(angle), np.sin(angle)
        rotation = np.stack([cos, -sin, sin, cos], -1).reshape(*angle.shape, 2, 2)
        return planes.linear(lambda values: rotation @ values, lambda d: rotation.swapaxes(2, 3) @ d)

    def _prediction(self, prior: np.ndarray | None) -> tuple[Taped, Taped]:
        tape, seen, estimate = self._tape, self._seen, self._seen.estimate
        mean, variance = sent_moments(self._block, tape, seen, prior)
        variance = variance * self._params["doubt"]
        if seen.distortion:
            variance = variance + Taped(tape, seen.distortion.variance).reshape(-1, self._link.users, 1)
            if seen.distortion.mean is not None:
                mean = mean + Taped(tape, seen.distortion.mean)

        h, period = estimate.planes_on(estimate.grid), estimate.grid[0] * estimate.grid[1]
        silence = arrays.zeros(*self._levels.shape)
        predicted = mean.derive(
            propagate(mean.value, h, period, np.zeros(len(h), np.float32), silence),
            (mean, lambda d: frontend.match(h, period, d)),
            (Taped(tape, h), lambda d: frontend.correlate(d, mean.value, period)),
        )
        gains = _power(h, period)
        error = estimate.err_var.sum(axis=3).mean(axis=(1, 2))[:, None, None]
        noise = np.einsum("ftsii->ftsi", self._first_covariance.real).mean(axis=(1, 2))[..., None]
        others = np.maximum(noise - self._coarse, 0) + error + TINY + self._params["floor"] * self._coarse
        return predicted, variance.linear(lambda v: gains.swapaxes(1, 2) @ v, lambda d: gains @ d) + others


def dequantise(
    block: Dequantise, tape: Tape, seen: KernelObservation, prior: np.ndarray | None, params: Params
) -> KernelRefinement:
    return _Run(block, tape, seen, params).dequantise(prior)
