"""The transmitter and the channel: from a seed and a frame number to what the receiver gets."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duidd.core.air.air import Air, Use
from duidd.core.air.block_map import BlockMap, owners_of
from duidd.core.air.channels import Later, Sender, require_channel_shape
from duidd.core.air.factored import FactoredChannel, Turns
from duidd.core.air.propagation import Propagation, Surroundings
from duidd.core.air.samples import FROM_SOURCE_AXES, Harq, Samples, on_grid
from duidd.core.air.transmit import received
from duidd.core.frontend import correlation, noise_level, offset_search
from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.estimator import ChannelStatistics, Estimator
from duidd.core.interfaces.impairment import Impairment
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.waveform import Waveform
from duidd.core.link.axis import EBNO, Axis
from duidd.core.link.impairments import ImpairmentModel
from duidd.core.maths.offsets import rotation
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import NumericalError
from duidd.core.support.progress import log
from duidd.core.vectors import arrays


class Part(NamedTuple):
    """Frames of one shape, by their numbers on the link that draws them."""

    link: "Link"
    numbers: np.ndarray


class Supply(NamedTuple):
    """What a link has if its frames are finite, so that later ones repeat them with other noise."""

    frames: int
    independent: int  # slots; one may hold several frames


class Link(ABC):
    """What all links share. Construction is quick: channels load when the first frame is drawn.

    A subclass says who transmits, and how payloads become the bits of the streams.
    """

    transmissions = 1  # of a transport block, at most
    harq_interval_s: float | None = None  # between them, if the channel goes on; None for a fresh one

    def __init__(
        self, scenario: Scenario, shape: LinkShape, senders: list[Sender], gains: np.ndarray
    ) -> None:
        """`gains` has each stream's amplitude, which is part of its channel."""
        self.scenario, self.gains = scenario, gains
        self._surroundings = around = Surroundings(scenario, shape, senders, gains)
        is_real_air = around.users_have_offsets or bool(scenario.interferers) or self._estimates_noise
        self.finds_offsets = is_real_air and not (scenario.csi.block.oracle or shape.carries_pilots)  # type: ignore[attr-defined]
        is_told_moving_covariance = around.interferers_move and scenario.csi.block.oracle  # type: ignore[attr-defined]
        self.shape = moving(shape) if around.users_move or is_told_moving_covariance else shape
        self.pilots = PilotLayout.of(self.shape)
        self.blocks_on_air: list[Waveform | Impairment] = [*self.shape.waveforms, *self.shape.impairments]
        self.impairment_model = ImpairmentModel(self.shape.impairments)
        self.maps = self._build_maps()
        self.owners = owners_of(self.maps)  # each stream's user
        statistics = ChannelStatistics(self.frequency_covariance, self.covariances)
        self.estimator: Estimator = scenario.csi.build(self.shape, statistics)
        if self.estimated:
            self.pilots.require_room()
        elif scenario.interferers and self._estimates_noise:
            log.warning(
                "noise = estimated has no effect: with perfect CSI the receiver is told the covariance"
            )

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
        return self._surroundings.channels.sources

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
    def training_levels(self) -> tuple[float, float]:
        """The scenario's `training_ebno`, on the `axis`."""
        low, high = self.scenario.settings.training_ebno
        shift = 0 if self.axis.bits_db is None else self.axis.level(EBNO, 0)
        return low + shift, high + shift

    @property
    def unknowns(self) -> set[str]:
        """What a refiner may estimate here; see `Refiner.estimates`."""
        is_unknown = {
            "impairment": self.shape.impairments,
            "distortion": self.shape.transmitter.distorting,
            "noise": self.estimated and (self.scenario.interferers or self._estimates_noise),
            "channel": self.estimated,
        }
        return {what for what, holds in is_unknown.items() if holds}

    @property
    def _estimates_noise(self) -> bool:
        return self.scenario.settings.noise == "estimated"

    @functools.cached_property
    def carries_bit(self) -> np.ndarray:
        """bool [stream, n]: false in the gaps, and for the bits that a stream's modulation lacks."""
        return np.concatenate([each.carries_bit for each in self.maps])

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Whether a stream has elements with no coded bit: pilots, control information or erased ones."""
        return any(each.has_gaps for each in self.maps)

    @functools.cached_property
    def served_by(self) -> list[np.ndarray]:
        """For each map, which users it serves: bool [user]."""
        return [np.array([user in each.users for user in range(len(self.payloads))]) for each in self.maps]

    def carried(self, values: Any) -> np.ndarray:
        """Of [frame, stream, n], the places that hold a coded bit."""
        return np.asarray(values)[:, self.carries_bit]

    @functools.cached_property
    def air(self) -> Air:
        for_noise = self._estimates_noise and noise_level.needs_data(self.pilots, self.shape.antennas)
        return Air(self.shape, for_noise or (self.finds_offsets and offset_search.needs_data(self.pilots)))

    @functools.cached_property
    def channel_values(self) -> int:
        """How many numbers a frame's channels are."""
        way = self.screen(0, Purpose.TUNE, np.arange(1))[0]
        return sum(each.size for each in way if each is not None)

    def prepare(self) -> None:
        for channel in self.channels:
            channel.prepare()

    def input_files(self) -> list[Path]:
        """That its frames are read from, besides those of its blocks."""
        return []

    @property
    def widest_frame(self) -> float:
        """The subcarriers of the widest of its `parts`, over those of `shape`."""
        return 1

    def supply(self, purpose: Purpose) -> Supply | None:
        """None if every frame is new."""
        return None

    def parts(self, purpose: Purpose, numbers: np.ndarray, known_bits: bool = False) -> list[Part]:
        """These frames, sorted by shape. With `known_bits`, the numbers count only frames with known bits."""
        return [Part(self, numbers)]

    def commonest_part(self, purpose: Purpose, frames: int) -> Part:
        """Among the first frames with known bits, for a study that needs them in one shape."""
        return max(
            self.parts(purpose, np.arange(frames), known_bits=True), key=lambda part: len(part.numbers)
        )

    def origins(self, numbers: np.ndarray) -> np.ndarray:
        """A number for each of these frames, which is the same for those that are not independent."""
        return numbers

    def draw(
        self, seed: int, purpose: Purpose, first_frame: int, frames: int, level: float | tuple[float, float]
    ) -> Samples:
        """Consecutive frames at one level, or each at its own from a range. It only scales the noise."""
        return self.draw_numbered(seed, purpose, np.arange(first_frame, first_frame + frames), level)

    def screen(self, seed: int, purpose: Purpose, numbers: np.ndarray) -> tuple[Propagation, np.ndarray]:
        """These frames' channels alone, and a lot in (0, 1) for each that depends on nothing else."""
        random = functools.partial(FrameRandom._of, seed, purpose, numbers)
        return self._propagation(random, 0), random(Use.LOT).uniform()

    def _propagation(self, random: Callable[[int], FrameRandom], attempt: int) -> Propagation:
        later = None
        if attempt and self.harq_interval_s:
            innovations = [random(Use.CHANNEL.at_attempt(each + 1)) for each in range(attempt)]
            attempt, later = 0, Later(innovations, self.harq_interval_s)
        channels, conditions = (random(use.at_attempt(attempt)) for use in (Use.CHANNEL, Use.CONDITIONS))
        return self._surroundings.draw(channels, conditions, self.owners, later)

    def draw_numbered(
        self,
        seed: int,
        purpose: Purpose,
        numbers: np.ndarray,
        level: float | tuple[float, float] | np.ndarray,
        way: Propagation | None = None,
        harq: Harq | None = None,
    ) -> Samples:
        """Any frames.

        `way` is theirs, if `screen` has drawn it already. With `harq` they repeat their bits.
        """
        of_frames = functools.partial(FrameRandom._of, seed, purpose, numbers)
        attempt = harq.attempt if harq else 0

        def random(use: Use) -> FrameRandom:
            return of_frames(use.at_attempt(attempt))

        info_bits, code_bits = self._encode(of_frames(Use.BITS), harq)
        n0 = self.noise_variance(levels_of(level, random(Use.LEVEL)))
        samples = self.air.send(code_bits, way or self._propagation(of_frames, attempt), n0, random)
        return self.as_believed(replace(samples, info_bits=info_bits, harq=harq))

    def as_believed(self, samples: Samples) -> Samples:
        """With what the receiver estimates in place of the truth."""
        if not self.estimated and samples.truth and self.scenario.interferers:
            samples = replace(samples, noise_covariance=samples.truth.covariance())
        elif self._estimates_noise:
            samples = replace(samples, n0=self.noise_of(samples))
        return self.with_estimate(samples) if self.estimated else self.linearised(samples)

    def linearised(self, samples: Samples) -> Samples:
        """With the waveforms and the impairments taken as gains and noise, unless they are already.

        The channel is that of propagation, or if the link estimates it, what the pilots show of it.
        """
        samples, transmitter = self._unbiased(samples), self.shape.transmitter
        if samples.has_gain or transmitter.bussgang is None:
            return samples
        gain, truth = transmitter.bussgang.gain, samples.truth
        factor = gain / transmitter.on_pilots.gain if self.estimated else gain
        return replace(
            samples,
            h=samples.estimate.h * factor,
            err_var=None if samples.err_var is None else samples.err_var * np.abs(factor) ** 2,
            truth=truth and truth._replace(h=truth.h * gain),
            has_gain=True,
        )

    def _unbiased(self, samples: Samples) -> Samples:
        if samples.bussgang is not None or not self.shape.impairments:
            return samples
        is_measured = self._estimates_noise and samples.noise_covariance is None
        return self.impairment_model.unbiased(samples, is_measured)

    def noise_of(self, samples: Samples) -> np.ndarray:
        """N0 and the mean power of any interference, as the samples show it."""
        y_pilots, share = self._heard(samples)
        y = received(samples) if noise_level.needs_data(self.pilots, self.shape.antennas) else None
        return noise_level.estimate_noise(self.pilots, y_pilots, y, share).astype(np.float32)

    def _heard(self, samples: Samples) -> tuple[np.ndarray, float]:
        """`y_pilots` without the distortion that is known, and the share of their power that still is one."""
        assert samples.y_pilots
        if not self.shape.transmitter.distorting:
            return samples.y_pilots(), 0.0
        on_pilots = self.shape.transmitter.on_pilots
        return samples.y_pilots() * on_pilots.undo[..., None], on_pilots.share

    def with_estimate(self, samples: Samples) -> Samples:
        """With the estimator's channel, and `linearised`."""
        return self.linearised(self._with_pilots_channel(self._unbiased(samples)))

    def _with_pilots_channel(self, samples: Samples) -> Samples:
        """Offsets are taken out of the estimator's pilots, and put back on its result."""
        (heard, share), shape, pilots = self._heard(samples), self.shape, self.pilots
        y_pilots, n0 = heard.transpose(0, 3, 1, 2), samples.n0
        if share:
            n0 = n0 + noise_level.pilot_distortion(pilots, heard, n0, share)
        if not self.finds_offsets:
            h, err_var = self._estimated(pilots.separate(y_pilots), n0)
            if not isinstance(h, FactoredChannel):
                h = on_grid(h.transpose(FROM_SOURCE_AXES), shape, err_var)
            return replace(samples, h=h, err_var=err_var)
        y = (
            np.moveaxis(received(samples), 3, 1)
            if shape.time_varying and offset_search.needs_data(pilots)
            else None
        )
        found = offset_search.find_offsets(pilots, y_pilots, y, shape.time_varying, samples.n0)
        turns = Turns.of(found, pilots, shape.subcarriers)
        h, err_var = self._estimated(pilots.separate_turned(y_pilots, turns.on_pilots), n0)
        if isinstance(h, FactoredChannel):
            h = FactoredChannel(h.rows, h.shapes, turns.along, turns.across)
        else:
            symbols = pilots.data_symbols[: shape.data_symbols // shape.coherence]
            h = (h * rotation(found, symbols, shape.subcarriers)).transpose(FROM_SOURCE_AXES)
        return replace(samples, h=h, err_var=err_var, offsets=found)

    def _estimated(
        self, separated: np.ndarray, n0: np.ndarray
    ) -> tuple[np.ndarray | FactoredChannel, np.ndarray]:
        """The estimator's channel, and `Samples.err_var`."""
        estimator, shape = self.estimator, self.shape
        if shape.coherence < shape.data_symbols and (kernel := kernel_of(estimator, "estimate", "_factors")):
            h, err_var = kernel(separated, n0)
            values = h.rows
        else:
            h, err_var = estimator.estimate(separated, n0)
            require_channel_shape(h, len(n0), shape, shape.data_symbols, estimator.name)
            h = np.ascontiguousarray(h, np.complex64)
            err_var = np.asarray(err_var, np.float32).swapaxes(1, 2)[:, None]
            values = h.view(np.float32)
        if not (arrays.all_finite(values) and np.isfinite(err_var).all()):
            raise NumericalError(f"the estimator '{estimator.name}' returned NaN or infinity")
        return h, err_var

    def _tuning_channels(self, first_frame: int, frames: int) -> np.ndarray:
        """As an estimator meets them: without the offsets that a search would find in them."""
        random = FrameRandom(0, Purpose.TUNE, first_frame, frames, Use.CHANNEL)
        h = self._surroundings.channels.draw(random)[0]
        if not self.finds_offsets:
            return h
        shape, pilots = self.shape, self.pilots
        on_pilots = h.take(pilots.pilot_symbols, axis=3) if h.shape[3] > 1 else h
        heard = (on_pilots * pilots.sent().transpose(2, 0, 1)[:, None]).sum(axis=1)
        found = offset_search.find_offsets(pilots, heard, None, h.shape[3] > 1)
        return np.asarray(h * rotation(-found, np.arange(h.shape[3]), shape.subcarriers))

    def frequency_covariance(self) -> np.ndarray:
        """Of the training channels, [subcarrier, subcarrier]."""
        return correlation.across_subcarriers(self._tuning_channels, self.shape)

    def covariances(self, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each stream's, on training channels: across `width` adjacent subcarriers, and across symbols."""
        return correlation.of_each_stream(self._tuning_channels, self.shape, width)


def levels_of(level: float | tuple[float, float] | np.ndarray, random: FrameRandom) -> np.ndarray:
    """Each frame's: the one that is given, or its own from a range."""
    if isinstance(level, tuple):
        return level[0] + (level[1] - level[0]) * random.uniform()
    return np.full(random.frames, level)


def moving(shape: LinkShape) -> LinkShape:
    """With a channel that changes within a frame."""
    return replace(shape, time_varying=True, dmrs=shape.dmrs and replace(shape.dmrs, moving=True))


def encoded(code: Code, info_bits: np.ndarray) -> np.ndarray:
    """[frame, code block, k] → [frame, code block, n]."""
    encode: Callable[[np.ndarray], np.ndarray] = kernel_of(code, "encode") or code.encode
    codewords = np.ascontiguousarray(encode(info_bits.reshape(-1, code.k)), np.uint8)
    return codewords.reshape(*info_bits.shape[:2], -1)
