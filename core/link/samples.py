"""A batch of frames as it reaches a receiver. Axes marked `*` have length 1 where nothing changes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.grid import ChannelEstimate
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Step
from duidd.core.support.errors import InputError


class Transmission(NamedTuple):
    """y = h·x + noise, stated and not yet worked out, so that an engine can do that in its own layout."""

    bits: np.ndarray  # uint8 [frame, stream, n]
    h: np.ndarray  # the true channel, with the axes of `Samples.h`
    deviation: np.ndarray  # of the noise, [frame]
    noise_key: tuple[int, int, np.ndarray]  # Philox's seed, stream and frames


class Harq(NamedTuple):
    """What a retransmission adds."""

    versions: np.ndarray  # [frame, user]: places in the sequence of redundancy versions
    soft: list[np.ndarray]  # each user's LLRs of earlier transmissions, [frame, code block, n]
    prior: np.ndarray  # the same on the streams, [frame, stream, n]


@dataclass(frozen=True)
class Samples:
    link: LinkShape
    y: np.ndarray | Transmission  # [frame, symbol, subcarrier, antenna]
    h: np.ndarray  # [frame, symbol*, subcarrier*, antenna, stream]: what the receiver believes
    n0: np.ndarray  # [frame]
    err_var: np.ndarray | None = None  # [frame, symbol*, subcarrier*, stream]; None if h is exact
    info_bits: np.ndarray | None = None  # uint8 [frame, user, k]
    code_bits: np.ndarray | None = None  # uint8 [frame, stream, n]
    y_pilots: Callable[[], np.ndarray] | None = None  # gives [frame, pilot symbol, subcarrier, antenna]
    weights: np.ndarray | None = None  # [frame]: how many frames each stands for; None is one
    harq: Harq | None = None

    @property
    def frames(self) -> int:
        return self.n0.shape[0]

    @property
    def estimate(self) -> ChannelEstimate:
        exact = np.zeros((self.frames, 1, 1, self.link.users), np.float32)
        return ChannelEstimate(self.h, exact if self.err_var is None else self.err_var)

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
