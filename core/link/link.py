"""The transmitter and the channel: from a seed and a frame number to what the receiver gets."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.estimator import Estimator
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.axis import EBNO, Axis
from duidd.core.link.counting import bit_errors
from duidd.core.link.samples import Harq, Samples, Transmission, on_grid
from duidd.core.link.scenario import Scenario
from duidd.core.link.sounding import Sounding
from duidd.core.link.streams import StreamMap
from duidd.core.support.errors import DuiddError, NumericalError
from duidd.core.vectors import arrays

_BITS, _CHANNEL, _NOISE, _PILOT_NOISE, _EBNO, _LOT = range(6)  # separate streams, so that none shifts another
_USES = 8  # of those streams, for each transmission of a block
_COVARIANCE_ROWS = 2**16
_TO_SAMPLES = (0, 3, 4, 2, 1)  # from a channel source's axes


class Link:
    """The paper's link, built. Construction is quick: channels load when the first frame is drawn."""

    streams: StreamMap = ()
    transmissions = 1  # of a block, at most

    def __init__(self, scenario: Scenario, cache_dir: Path) -> None:
        self.scenario = scenario
        shape = scenario.shape(cache_dir)
        self.channels = [scenario.channel.build_channel(shape)]
        self.shape = dataclasses.replace(shape, time_varying=self.channel.time_varying)
        self.code: Code = scenario.code.build(self.shape)
        self._build_estimator()

    def _build_estimator(self) -> None:
        self.estimator: Estimator = self.scenario.csi.build(self.shape, self.frequency_covariance)
        self.estimator.covariances = self.covariances
        if self.estimated:
            self.estimator.pilots.require_room()

    @property
    def channel(self) -> ChannelSource:
        """The first user's."""
        return self.channels[0]

    @property
    def estimated(self) -> bool:
        return not self.estimator.oracle

    @property
    def payloads(self) -> Sequence[int]:
        """Each user's information bits."""
        return [self.code.k] * self.shape.users

    @property
    def axis(self) -> Axis:
        return Axis(EBNO, 10 * math.log10(self.shape.bits_per_symbol * self.code.k / self.shape.n))

    def prepare(self) -> None:
        for channel in self.channels:
            channel.prepare()

    def noise_variance(self, level: np.ndarray) -> np.ndarray:
        """N0 = 1 / (Eb/N0 · Q · R), with no overhead for pilots or prefix."""
        info_bits_per_symbol = self.shape.bits_per_symbol * self.code.k / self.shape.n
        return (10 ** (-level / 10) / info_bits_per_symbol).astype(np.float32)

    def bit_errors(self, info_llr: np.ndarray, samples: Samples) -> np.ndarray:
        """[frame, user]."""
        assert samples.info_bits is not None
        return bit_errors(info_llr, samples.info_bits)

    def carried(self, values: Any) -> np.ndarray:
        """Of [frame, stream, n], the places that hold a coded bit."""
        return np.asarray(values)

    def draw(
        self, seed: int, purpose: Purpose, first_frame: int, frames: int, level: float | tuple[float, float]
    ) -> Samples:
        """Consecutive frames at one level, or each at its own from a range. It only scales the noise."""
        return self.draw_numbered(seed, purpose, np.arange(first_frame, first_frame + frames), level)

    def screen(self, seed: int, purpose: Purpose, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These frames' channels alone, and a lot in (0, 1) for each that depends on nothing else."""
        random = functools.partial(FrameRandom._of, seed, purpose, numbers)
        return self._channel(random(_CHANNEL)), random(_LOT).uniform()

    def draw_numbered(
        self,
        seed: int,
        purpose: Purpose,
        numbers: np.ndarray,
        level: float | tuple[float, float],
        channel: np.ndarray | None = None,
        harq: Harq | None = None,
    ) -> Samples:
        """Any frames. `channel` is theirs, if `screen` has drawn it already.

        With `harq` they carry the same bits again, through another channel.
        """

        def random(use: int) -> FrameRandom:
            attempt = 0 if harq is None or use == _BITS else int(harq.versions.max())
            return FrameRandom._of(seed, purpose, numbers, use + _USES * attempt)

        if isinstance(level, tuple):
            n0 = self.noise_variance(level[0] + (level[1] - level[0]) * random(_EBNO).uniform())
        else:
            n0 = self.noise_variance(np.full(len(numbers), level))
        info_bits, code_bits = self._encode(random(_BITS), harq)
        true = self._channel(random(_CHANNEL)) if channel is None else channel
        at_data = true.take(self.estimator.pilots.data_symbols, axis=3) if true.shape[3] > 1 else true
        h, err_var = on_grid(at_data.transpose(_TO_SAMPLES), self.shape), None
        sent = Transmission(code_bits, h, n0**0.5, random(_NOISE)._next())
        y_pilots = functools.cache(lambda: self._sounding.received(true, n0, random(_PILOT_NOISE)))
        if self.estimated:
            h, err_var = self.estimate(y_pilots(), n0)
        return Samples(
            self.shape,
            sent,
            h,
            n0,
            err_var,
            info_bits,
            code_bits,
            lambda: np.moveaxis(y_pilots(), 1, 3),
            harq=harq,
        )

    @functools.cached_property
    def _sounding(self) -> Sounding:
        return Sounding(self.estimator.pilots)

    def _encode(self, random: FrameRandom, harq: Harq | None) -> tuple[np.ndarray, np.ndarray]:
        """`Samples.info_bits` and `Samples.code_bits`."""
        info_bits = random.bits(self.shape.users, self.code.k)
        return info_bits, encoded(self.code, info_bits)

    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From [frame, antenna, pilot symbol, subcarrier] to `Samples.h` and `Samples.err_var`."""
        h, err_var = self.estimator.estimate(self.estimator.pilots.separate(y_pilots), n0)
        _require_channel_shape(h, len(n0), self.shape, self.shape.data_symbols, self.estimator.name)
        h, err_var = np.ascontiguousarray(h, np.complex64), np.ascontiguousarray(err_var, np.float32)
        if not (arrays.all_finite(h.view(np.float32)) and arrays.all_finite(err_var)):
            raise NumericalError(f"the estimator '{self.estimator.name}' returned NaN or infinity")
        err_var = err_var.swapaxes(1, 2)[:, None]
        return on_grid(h.transpose(_TO_SAMPLES), self.shape, err_var), err_var

    def _channel(self, random: FrameRandom) -> np.ndarray:
        return drawn(self.channel, random)

    def frequency_covariance(self) -> np.ndarray:
        """The source's own covariance across subcarriers, or else that of its training channels."""
        if not self.streams and (known := self.channel.frequency_covariance()) is not None:
            return known
        shape, rows = self.shape, self.shape.users * self.shape.antennas
        covariance = np.zeros((shape.subcarriers,) * 2, complex)
        starts = range(0, max(_COVARIANCE_ROWS // rows, 1024), 8)
        for start in starts:
            h = self._channel(FrameRandom(0, Purpose.TUNE, start, 8, _CHANNEL))[:, :, :, 0]
            h = h.reshape(8 * rows, -1)
            covariance += h.T.astype(complex) @ h.conj() / len(h)
        return covariance / len(starts)

    def covariances(self, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each stream's, on training channels: across `width` adjacent subcarriers, and across symbols."""
        shape, windows = self.shape, self.shape.subcarriers // width
        across: Any = 0
        along: Any = 0
        starts = range(0, max(_COVARIANCE_ROWS // (8 * shape.antennas * windows), 256), 4)
        for start in starts:
            h = self._channel(FrameRandom(0, Purpose.TUNE, start, 4, _CHANNEL)).swapaxes(0, 1)
            h = np.broadcast_to(h, (*h.shape[:3], shape.symbols, shape.subcarriers))
            across += _outer_mean(h[:, :, :, 0, : windows * width].reshape(shape.users, -1, width))
            along += _outer_mean(
                h[..., :: 1 + shape.subcarriers // 24].swapaxes(3, 4).reshape(shape.users, -1, shape.symbols)
            )
        return list(zip(across / len(starts), along / len(starts), strict=True))


def _outer_mean(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.swapaxes(1, 2).astype(complex) @ rows.conj() / rows.shape[1])


def _require_channel_shape(h: np.ndarray, frames: int, link: LinkShape, symbols: int, source: str) -> None:
    leading, subcarriers = (frames, link.users, link.antennas), link.subcarriers
    if h.shape not in {(*leading, t, s) for t in (1, symbols) for s in (1, subcarriers)}:
        raise DuiddError(
            f"'{source}' returned a channel of shape {h.shape}; it must be [frame, user, antenna] = "
            f"{leading}, then {symbols} or 1 symbols and {subcarriers} or 1 subcarriers"
        )


def encoded(code: Code, info_bits: np.ndarray) -> np.ndarray:
    """[frame, block, k] → [frame, block, n]."""
    encode: Callable[[np.ndarray], np.ndarray] = kernel_of(code, "encode") or code.encode
    return np.ascontiguousarray(encode(info_bits.reshape(-1, code.k)), np.uint8).reshape(
        *info_bits.shape[:2], -1
    )


def drawn(channel: ChannelSource, random: FrameRandom) -> np.ndarray:
    h = np.ascontiguousarray(channel.draw(random), np.complex64)
    _require_channel_shape(h, random.frames, channel.link, channel.link.symbols, channel.name)
    if not arrays.all_finite(h.view(np.float32)):
        raise NumericalError(f"the channel '{channel.name}' returned NaN or infinity")
    return normalized(h, axes=(2, 3, 4)) if channel.power_control and not channel._prescaled else h


def normalized(h: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Power control: a mean |h|² of 1 over `axes`. A silent user stays silent."""
    power = np.square(np.abs(h), dtype=np.float64).mean(axis=axes, keepdims=True)
    return (h / np.sqrt(np.where(power > 0, power, 1))).astype(np.complex64)
