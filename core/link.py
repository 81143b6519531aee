"""The transmitter and the channel: from a seed and a frame number to what the receiver gets."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from duidd.core.blocks import ChannelSource, Code, Estimator
from duidd.core.errors import DuiddError, NumericalError
from duidd.core.kernels import layout, transmit
from duidd.core.randomness import FrameRandom, Purpose
from duidd.core.samples import Samples, channel_planes, error_planes
from duidd.core.scenario import Scenario

_BITS, _CHANNEL, _NOISE, _PILOT_NOISE, _EBNO = range(5)  # separate streams, so that none shifts another
_COVARIANCE_ROWS = 2**16


class Link:
    """A scenario's blocks, built. Construction is quick: channels load when the first frame is drawn."""

    def __init__(self, scenario: Scenario, cache_dir: Path) -> None:
        self.scenario = scenario
        shape = scenario.shape(cache_dir)
        self.channel: ChannelSource = scenario.channel.build(shape)
        if scenario.power_control is not None:
            self.channel.power_control = scenario.power_control
        self.shape = dataclasses.replace(shape, time_varying=self.channel.time_varying)
        self.code: Code = scenario.code.build(self.shape)
        self.estimator: Estimator = scenario.csi.build(self.shape, self.frequency_covariance)
        if self.estimated:
            self.estimator.pilots.require_room()

    @property
    def estimated(self) -> bool:
        return not self.estimator.oracle

    def noise_variance(self, ebno_db: np.ndarray) -> np.ndarray:
        """N0 = 1 / (Eb/N0 · Q · R), with no overhead for pilots or prefix."""
        info_bits_per_symbol = self.shape.bits_per_symbol * self.code.k / self.shape.n
        return (10 ** (-ebno_db / 10) / info_bits_per_symbol).astype(np.float32)

    def draw(
        self, seed: int, purpose: Purpose, first_frame: int, frames: int, ebno_db: float | tuple[float, float]
    ) -> Samples:
        """Consecutive frames at one Eb/N0, or each at its own from a range. Eb/N0 only scales the noise."""
        shape, random = self.shape, functools.partial(FrameRandom, seed, purpose, first_frame, frames)
        if isinstance(ebno_db, tuple):
            n0 = self.noise_variance(ebno_db[0] + (ebno_db[1] - ebno_db[0]) * random(_EBNO).uniform())
        else:
            n0 = self.noise_variance(np.full(frames, ebno_db))
        info_bits = random(_BITS).bits(shape.users, self.code.k)
        code_bits = self.code.encode(info_bits.reshape(-1, self.code.k))
        code_bits = np.ascontiguousarray(code_bits, np.uint8).reshape(frames, shape.users, shape.n)

        channel = self._channel(random(_CHANNEL))
        at_data = channel[:, :, :, self.estimator.pilots.data_symbols] if channel.shape[3] > 1 else channel
        h, grid = channel_planes(at_data, shape)
        y = random(_NOISE)._normal_planes(shape.antennas, layout.padded(shape.resource_elements))
        transmit.propagate(
            transmit.modulate(code_bits, shape.bits_per_symbol), h, grid[0] * grid[1], n0**0.5, y
        )

        error = None
        if self.estimated:
            estimate, err_var = self.estimator.estimate(self._pilots(channel, n0, random(_PILOT_NOISE)), n0)
            self._require_channel_shape(estimate, frames, shape.data_symbols, self.estimator.name)
            h, grid = channel_planes(estimate, shape)
            error = error_planes(err_var, h.shape[-1])
            if not (layout.all_finite(h) and layout.all_finite(error)):
                raise NumericalError(f"the estimator '{self.estimator.name}' returned NaN or infinity")
        return Samples(shape, y, h, grid, n0, error, info_bits, code_bits)

    def _require_channel_shape(self, h: np.ndarray, frames: int, symbols: int, source: str) -> None:
        leading, subcarriers = (frames, self.shape.users, self.shape.antennas), self.shape.subcarriers
        if h.shape not in {(*leading, t, s) for t in (1, symbols) for s in (1, subcarriers)}:
            raise DuiddError(
                f"'{source}' returned a channel of shape {h.shape}; it must be [frame, user, antenna] = "
                f"{leading}, then {symbols} or 1 symbols and {subcarriers} or 1 subcarriers"
            )

    def _channel(self, random: FrameRandom) -> np.ndarray:
        h = np.ascontiguousarray(self.channel.draw(random), np.complex64)
        self._require_channel_shape(h, random.frames, self.shape.symbols, self.channel.name)
        if not layout.all_finite(h.view(np.float32)):
            raise NumericalError(f"the channel '{self.channel.name}' returned NaN or infinity")
        scaled_here = self.channel.power_control and not self.channel._prescaled
        return normalized(h, axes=(2, 3, 4)) if scaled_here else h

    def _pilots(self, h: np.ndarray, n0: np.ndarray, random: FrameRandom) -> np.ndarray:
        pilots = self.estimator.pilots
        y = random.complex_normal(self.shape.antennas, len(pilots.pilot_symbols), self.shape.subcarriers)
        parts = y.view(np.float32)
        parts *= np.sqrt(n0)[:, None, None, None]
        transmit.add_pilots(h.view(np.float32), pilots.pilot_symbols, pilots.comb, pilots.value, parts)
        return y

    def frequency_covariance(self) -> np.ndarray:
        """The source's own covariance across subcarriers, or else that of its training channels."""
        if (known := self.channel.frequency_covariance()) is not None:
            return known
        shape, rows = self.shape, self.shape.users * self.shape.antennas
        covariance = np.zeros((shape.subcarriers,) * 2, complex)
        starts = range(0, max(_COVARIANCE_ROWS // rows, 1024), 8)
        for start in starts:
            h = self._channel(FrameRandom(0, Purpose.TUNE, start, 8, _CHANNEL))[:, :, :, 0].reshape(
                8 * rows, -1
            )
            covariance += h.T.astype(complex) @ h.conj() / len(h)
        return covariance / len(starts)


def normalized(h: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Power control: a mean |h|² of 1 over `axes`. A silent user stays silent."""
    power = np.square(np.abs(h), dtype=np.float64).mean(axis=axes, keepdims=True)
    return (h / np.sqrt(np.where(power > 0, power, 1))).astype(np.complex64)
