"""A frame as it was received. Axes marked `*` have length 1 where nothing changes along them."""

from typing import NamedTuple

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support.lazy import Tensor, tf


class ChannelEstimate(NamedTuple):
    """What the receiver believes of the channel."""

    h: Tensor  # complex64 [frame, symbol*, subcarrier*, antenna, user]
    err_var: Tensor  # of each entry of h, float32 [frame, symbol*, subcarrier*, user]


class Grid(NamedTuple):
    """y = h·x + noise of variance `n0`. Nothing is whitened. The pilots are None unless `uses_pilots`."""

    n0: Tensor  # [frame]
    y: Tensor = None  # [frame, data symbol, subcarrier, antenna]
    first_estimate: ChannelEstimate = None  # type: ignore[assignment]  # the estimator's, before any refiner
    y_pilots: Tensor = None  # [frame, pilot symbol, subcarrier, antenna]
    pilots: Tensor = None  # what was sent, zero where a user is silent: [pilot symbol, subcarrier, user]


def blank_grid(link: LinkShape) -> Grid:
    def zeros(*shape: int) -> Tensor:
        return tf.zeros([*shape], tf.complex64)

    places, rest = (
        (1, link.data_symbols // link.coherence, link.subcarriers),
        (link.subcarriers, link.antennas),
    )
    estimate = ChannelEstimate(zeros(*places, link.antennas, link.users), tf.zeros([*places, link.users]))
    count = len(PilotLayout.of(link).pilot_symbols)
    pilots = zeros(1, count, *rest), zeros(count, link.subcarriers, link.users)
    return Grid(tf.ones(1), zeros(1, link.data_symbols, *rest), estimate, *pilots)


def blank_prior(link: LinkShape) -> Tensor:
    return tf.zeros([1, link.data_symbols, link.subcarriers, link.users, link.bits_per_symbol])
