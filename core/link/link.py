"""The transmitter and the channel: from a seed and a frame number to what the receiver gets."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.estimator import Estimator
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link import correlation
from duidd.core.link.air import Air, Use
from duidd.core.link.axis import Axis
from duidd.core.link.channels import Channels, Sender, require_channel_shape
from duidd.core.link.samples import FROM_SOURCE_AXES, Harq, Samples, on_grid
from duidd.core.link.scenario import Scenario
from duidd.core.link.streams import BlockMap, owners_of
from duidd.core.support.errors import NumericalError
from duidd.core.vectors import arrays


class Link(ABC):
    """What all links share. Construction is quick: channels load when the first frame is drawn.

    A subclass says who transmits, and how payloads become the bits of the streams.
    """

    transmissions = 1  # of a transport block, at most

    def __init__(
        self, scenario: Scenario, shape: LinkShape, senders: list[Sender], gains: np.ndarray
    ) -> None:
        """`gains` has each stream's amplitude, which is part of its channel."""
        self.scenario, self.gains = scenario, gains
        self._channels = Channels(senders, shape, gains)
        self.shape = moving(shape) if self._channels.time_varying else shape
        self.pilots = PilotLayout.of(self.shape)
        self.maps = self._build_maps()
        self.owners = owners_of(self.maps)  # each stream's user
        self.estimator: Estimator = scenario.csi.build(self.shape, self.frequency_covariance)
        self.estimator.covariances = self.covariances
        if self.estimated:
            self.pilots.require_room()

    @abstractmethod
    def _build_maps(self) -> Sequence[BlockMap]: ...

    @abstractmethod
    def _encode(self, random: FrameRandom, harq: Harq | None) -> tuple[np.ndarray, np.ndarray]:
        """Random payloads, as `Samples.info_bits` and `Samples.code_bits`."""

    @property
    @abstractmethod
    def payloads(self) -> Sequence[int]:
        """The size of each user's transport block, in bits."""

    @property
    @abstractmethod
    def axis(self) -> Axis: ...

    @abstractmethod
    def noise_variance(self, level: np.ndarray) -> np.ndarray:
        """N0 at these places on the `axis`."""

    @abstractmethod
    def bit_errors(self, info_llr: np.ndarray, samples: Samples) -> np.ndarray:
        """In each user's payload, [frame, user]."""

    @property
    def channels(self) -> list[ChannelSource]:
        return self._channels.sources

    @property
    def channel(self) -> ChannelSource:
        """The first user's."""
        return self.channels[0]

    @property
    def code(self) -> Code:
        """The first user's."""
        return self.maps[0].code

    @property
    def estimated(self) -> bool:
        return not self.estimator.oracle

    @property
    def unknowns(self) -> set[str]:
        """What a refiner may estimate here; see `Refiner.estimates`."""
        return {"channel"} if self.estimated else set()

    @functools.cached_property
    def carries_bit(self) -> np.ndarray:
        """bool [stream, n]: false on pilots, and for the bits that a stream's modulation lacks."""
        return np.concatenate([each.carries_bit for each in self.maps])

    @functools.cached_property
    def pilots_among_data(self) -> bool:
        """Whether a data symbol also holds pilots."""
        return not self.pilots.carries_data.all()

    @functools.cached_property
    def served_by(self) -> list[np.ndarray]:
        """For each map, which users it serves: bool [user]."""
        return [np.isin(range(len(self.payloads)), each.users) for each in self.maps]

    def carried(self, values: Any) -> np.ndarray:
        """Of [frame, stream, n], the places that hold a coded bit."""
        return np.asarray(values)[:, self.carries_bit]

    @functools.cached_property
    def _air(self) -> Air:
        return Air(self.shape)

    @functools.cached_property
    def channel_values(self) -> int:
        """How many numbers a frame's channels are."""
        return self._tuning_channels(0, 1).size

    def prepare(self) -> None:
        for channel in self.channels:
            channel.prepare()

    def draw(
        self, seed: int, purpose: Purpose, first_frame: int, frames: int, level: float | tuple[float, float]
    ) -> Samples:
        """Consecutive frames at one level, or each at its own from a range. It only scales the noise."""
        return self.draw_numbered(seed, purpose, np.arange(first_frame, first_frame + frames), level)

    def screen(self, seed: int, purpose: Purpose, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These frames' channels alone, and a lot in (0, 1) for each that depends on nothing else."""
        random = functools.partial(FrameRandom._of, seed, purpose, numbers)
        return self._channels.draw(random(Use.CHANNEL)), random(Use.LOT).uniform()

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

        def random(use: Use) -> FrameRandom:
            attempt = harq.attempt if harq and use != Use.BITS else 0
            return FrameRandom._of(seed, purpose, numbers, use.at_attempt(attempt))

        if isinstance(level, tuple):
            levels = level[0] + (level[1] - level[0]) * random(Use.LEVEL).uniform()
        else:
            levels = np.full(len(numbers), level)
        info_bits, code_bits = self._encode(random(Use.BITS), harq)
        channel = self._channels.draw(random(Use.CHANNEL)) if channel is None else channel
        samples = self._air.send(code_bits, channel, self.noise_variance(levels), random)
        return self.as_believed(replace(samples, info_bits=info_bits, harq=harq))

    def as_believed(self, samples: Samples) -> Samples:
        """With the estimator's channel in place of the true one."""
        if not self.estimated:
            return samples
        assert samples.y_pilots
        h, err_var = self.estimate(np.moveaxis(samples.y_pilots(), 3, 1), samples.n0)
        return replace(samples, h=h, err_var=err_var)

    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From [frame, antenna, pilot symbol, subcarrier] to `Samples.h` and `Samples.err_var`."""
        h, err_var = self.estimator.estimate(self.pilots.separate(y_pilots), n0)
        require_channel_shape(h, len(n0), self.shape, self.shape.data_symbols, self.estimator.name)
        h, err_var = np.ascontiguousarray(h, np.complex64), np.ascontiguousarray(err_var, np.float32)
        if not (arrays.all_finite(h.view(np.float32)) and arrays.all_finite(err_var)):
            raise NumericalError(f"the estimator '{self.estimator.name}' returned NaN or infinity")
        err_var = err_var.swapaxes(1, 2)[:, None]
        return on_grid(h.transpose(FROM_SOURCE_AXES), self.shape, err_var), err_var

    def _tuning_channels(self, first_frame: int, frames: int) -> np.ndarray:
        return self._channels.draw(FrameRandom(0, Purpose.TUNE, first_frame, frames, Use.CHANNEL))

    def frequency_covariance(self) -> np.ndarray:
        """Of the training channels, [subcarrier, subcarrier]."""
        return correlation.across_subcarriers(self._tuning_channels, self.shape)

    def covariances(self, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each stream's, on training channels: across `width` adjacent subcarriers, and across symbols."""
        return correlation.of_each_stream(self._tuning_channels, self.shape, width)


def moving(shape: LinkShape) -> LinkShape:
    """With a channel that changes within a frame."""
    return replace(shape, time_varying=True, dmrs=shape.dmrs and replace(shape.dmrs, moving=True))


def encoded(code: Code, info_bits: np.ndarray) -> np.ndarray:
    """[frame, code block, k] → [frame, code block, n]."""
    encode: Callable[[np.ndarray], np.ndarray] = kernel_of(code, "encode") or code.encode
    codewords = np.ascontiguousarray(encode(info_bits.reshape(-1, code.k)), np.uint8)
    return codewords.reshape(*info_bits.shape[:2], -1)
