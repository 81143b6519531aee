"""A batch of frames as it reaches a receiver. Axes marked `*` have length 1 where nothing changes."""

import functools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.air.factored import FactoredChannel
from duidd.core.interfaces.grid import Bussgang, ChannelEstimate, Distortion
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Step
from duidd.core.support.errors import InputError

# From a channel source's [frame, stream, antenna, symbol, subcarrier] to the axes of `Samples.h`.
FROM_SOURCE_AXES = (0, 3, 4, 2, 1)


class Transmission(NamedTuple):
    """y = h·x + noise, stated and not yet worked out, so that an engine can do that in its own layout."""

    elements: Callable[[], np.ndarray]  # gives x, as planes [frame, stream, 2, element]
    h: np.ndarray  # the true channel, with the axes of `Samples.h`
    deviation: np.ndarray  # of the noise, [frame]
    noise_key: tuple[int, int, np.ndarray]  # Philox's seed, stream and frames


class Planes(NamedTuple):
    """Samples that are already as kernels hold them."""

    values: np.ndarray  # float32 [frame, antenna, 2, element], padded to whole vectors with finite numbers


class Harq(NamedTuple):
    """What a retransmission adds."""

    attempt: int  # 1 for the first retransmission
    versions: np.ndarray  # [frame, user]: places in the sequence of redundancy versions
    soft: list[np.ndarray]  # each user's LLRs of earlier transmissions, [frame, code block, n]
    prior: np.ndarray  # the same on the streams, [frame, stream, n]

    @classmethod
    def of(
        cls, maps: Sequence[BlockMap], attempt: int, versions: np.ndarray, soft: list[np.ndarray]
    ) -> "Harq":
        priors = [each.to_streams(soft[user], versions[:, user]) for user, each in enumerate(maps)]
        return cls(attempt, versions, soft, np.concatenate(priors, 1))


class Truth(NamedTuple):
    """What a receiver can only estimate."""

    h: np.ndarray
    n0: np.ndarray
    covariance: Callable[[], np.ndarray | None]  # gives that of noise and interferers, or None in white noise


@dataclass(frozen=True)
class Samples:
    link: LinkShape
    y: np.ndarray | Transmission | Planes  # [frame, symbol, subcarrier, antenna]
    h: np.ndarray | FactoredChannel  # what the receiver believes; `estimate` has it as an array
    n0: np.ndarray  # [frame]
    err_var: np.ndarray | None = None  # [frame, symbol*, subcarrier*, stream]; None if h is exact
    info_bits: np.ndarray | None = None  # uint8 [frame, user, k]
    code_bits: np.ndarray | None = None  # uint8 [frame, stream, n]
    y_pilots: Callable[[], np.ndarray] | None = None  # gives [frame, pilot symbol, subcarrier, antenna]
    weights: np.ndarray | None = None  # [frame]: how many frames each stands for; None is one
    harq: Harq | None = None
    noise_covariance: np.ndarray | None = None  # [frame, symbol*, band, antenna, antenna], if it is told
    offsets: np.ndarray | None = None  # that the receiver has found, if it looked; see `offsets.py`
    truth: Truth | None = None  # of a simulation
    seeds: np.ndarray | None = None  # int64 [frame], of the random numbers that plugins draw
    bussgang: Bussgang | None = None  # [frame, antenna], once the impairments' gain is out of the samples
    has_gain: bool = False  # `h` includes the gain of the waveforms that distort

    @property
    def frames(self) -> int:
        return self.n0.shape[0]

    @property
    def error_variance(self) -> np.ndarray:
        return (
            np.zeros((self.frames, 1, 1, self.link.users), np.float32)
            if self.err_var is None
            else self.err_var
        )

    @functools.cached_property
    def estimate(self) -> ChannelEstimate:
        h = self.h.natural() if isinstance(self.h, FactoredChannel) else self.h
        return ChannelEstimate(h, self.error_variance)

    @property
    def distortion(self) -> Distortion | None:
        """The link's, before any refiner."""
        measured = self.link.distortion
        return measured and Distortion(np.tile(measured.noise, (self.frames, 1)))

    def frame_seeds(self) -> np.ndarray:
        """A captured frame has no number, so its seed follows from its samples."""
        if self.seeds is not None:
            return self.seeds
        y = self.y.values if isinstance(self.y, Planes) else np.asarray(self.y)
        return np.array([zlib.crc32(frame.tobytes()) for frame in y], np.int64)

    def versions_of(self, user: int) -> np.ndarray:
        """[frame]: the user's place in its sequence of redundancy versions."""
        return self.harq.versions[:, user] if self.harq else np.zeros(self.frames, np.int64)

    def pilots_for(self, step: Step) -> np.ndarray | None:
        if not getattr(step, "uses_pilots", False):
            return None
        if self.y_pilots is None:
            raise InputError(
                f"the {step.kind} '{step.name}' uses the pilots; give them as y_pilots, with the axes "
                "[frame, pilot symbol, subcarrier, antenna]"
            )
        return self.y_pilots()


def on_grid(h: np.ndarray, link: LinkShape, err_var: np.ndarray | None = None) -> np.ndarray:
    """A channel that changes in time, or whose error changes in frequency, is given on every subcarrier."""
    if h.shape[1] == 1 and (err_var is None or err_var.shape[2] == 1):
        return h
    return np.broadcast_to(h, (*h.shape[:2], link.subcarriers, *h.shape[3:]))
