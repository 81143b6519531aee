"""The transmitter and the channel: from a seed and a frame number to what the receiver gets."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.estimator import Estimator
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.link.axis import EBNO, Axis
from duidd.core.link.counting import bit_errors
from duidd.core.link.samples import Samples, Transmission, on_grid
from duidd.core.link.scenario import Scenario
from duidd.core.link.sounding import received_pilots
from duidd.core.link.streams import StreamMap, gathered
from duidd.core.support.errors import DuiddError, NumericalError
from duidd.core.vectors import arrays

_BITS, _CHANNEL, _NOISE, _PILOT_NOISE, _EBNO, _LOT = range(6)  # separate streams, so that none shifts another
_COVARIANCE_ROWS = 2**16
_TO_SAMPLES = (0, 3, 4, 2, 1)  # from a channel source's axes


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
        self.streams = StreamMap()
        if self.estimated:
            self.estimator.pilots.require_room()

    @property
    def estimated(self) -> bool:
        return not self.estimator.oracle

    @property
    def payloads(self) -> Sequence[int]:
        """Each user's information bits."""
        return [self.code.k] * self.shape.users

    def bit_errors(self, info_llr: np.ndarray, samples: Samples) -> np.ndarray:
        """[frame, user]."""
        assert samples.info_bits is not None
        return bit_errors(info_llr, samples.info_bits)

    def carried(self, values: Any) -> np.ndarray:
        """Of [frame, stream, n], the places that hold a coded bit."""
        return np.asarray(values)

    @property
    def axis(self) -> Axis:
        return Axis(EBNO, 10 * math.log10(self.shape.bits_per_symbol * self.code.k / self.shape.n))

    def noise_variance(self, ebno_db: np.ndarray) -> np.ndarray:
        """N0 = 1 / (Eb/N0 · Q · R), with no overhead for pilots or prefix."""
        info_bits_per_symbol = self.shape.bits_per_symbol * self.code.k / self.shape.n
        return (10 ** (-ebno_db / 10) / info_bits_per_symbol).astype(np.float32)

    def draw(
        self, seed: int, purpose: Purpose, first_frame: int, frames: int, ebno_db: float | tuple[float, float]
    ) -> Samples:
        """Consecutive frames at one Eb/N0, or each at its own from a range. Eb/N0 only scales the noise."""
        return self.draw_numbered(seed, purpose, np.arange(first_frame, first_frame + frames), ebno_db)

    def screen(self, seed: int, purpose: Purpose, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These frames' channels alone, and a lot in (0, 1) for each that depends on nothing else."""
        random = functools.partial(FrameRandom._of, seed, purpose, numbers)
        return self._channel(random(_CHANNEL)), random(_LOT).uniform()

    def draw_numbered(
        self,
        seed: int,
        purpose: Purpose,
        numbers: np.ndarray,
        ebno_db: float | tuple[float, float],
        channel: np.ndarray | None = None,
    ) -> Samples:
        """Any frames. `channel` is theirs, if `screen` has drawn it already."""
        shape, frames, random = (
            self.shape,
            len(numbers),
            functools.partial(FrameRandom._of, seed, purpose, numbers),
        )
        if isinstance(ebno_db, tuple):
            n0 = self.noise_variance(ebno_db[0] + (ebno_db[1] - ebno_db[0]) * random(_EBNO).uniform())
        else:
            n0 = self.noise_variance(np.full(frames, ebno_db))
        info_bits = random(_BITS).bits(shape.users, self.code.k)
        encode = kernel_of(self.code, "encode") or self.code.encode
        code_bits = encode(info_bits.reshape(-1, self.code.k))
        code_bits = np.ascontiguousarray(code_bits, np.uint8).reshape(frames, shape.users, shape.n)

        true, pilots = self._channel(random(_CHANNEL)) if channel is None else channel, self.estimator.pilots
        at_data = true[:, :, :, pilots.data_symbols] if true.shape[3] > 1 else true
        h, err_var = on_grid(at_data.transpose(_TO_SAMPLES), shape), None
        sent = Transmission(self.streams.to_streams(code_bits, gathered), h, n0**0.5, random(_NOISE)._next())

        @functools.cache
        def y_pilots() -> np.ndarray:
            return received_pilots(true, n0, pilots, shape.subcarriers, random(_PILOT_NOISE))

        if self.estimated:
            h, err_var = self._estimate(y_pilots(), n0)
        return Samples(
            shape, sent, h, n0, err_var, info_bits, code_bits, lambda: np.moveaxis(y_pilots(), 1, 3)
        )

    def _estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h, err_var = self.estimator.estimate(y_pilots, n0)
        self._require_channel_shape(h, len(n0), self.shape.data_symbols, self.estimator.name)
        h, err_var = np.ascontiguousarray(h, np.complex64), np.ascontiguousarray(err_var, np.float32)
        if not (arrays.all_finite(h.view(np.float32)) and arrays.all_finite(err_var)):
            raise NumericalError(f"the estimator '{self.estimator.name}' returned NaN or infinity")
        err_var = err_var.swapaxes(1, 2)[:, None]
        return on_grid(h.transpose(_TO_SAMPLES), self.shape, err_var), err_var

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
        if not arrays.all_finite(h.view(np.float32)):
            raise NumericalError(f"the channel '{self.channel.name}' returned NaN or infinity")
        scaled_here = self.channel.power_control and not self.channel._prescaled
        return normalized(h, axes=(2, 3, 4)) if scaled_here else h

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
