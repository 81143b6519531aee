"""A frame as it was received. Axes marked `*` have length 1 where nothing changes along them."""

from typing import NamedTuple

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor


class ChannelEstimate(NamedTuple):
    """What the receiver believes of the channel.

    Attributes:
        h: complex64 [frame, symbol*, subcarrier*, antenna, stream].
        err_var: The variance of each entry's error, float32 [frame, symbol*, subcarrier*, stream].
    """

    h: Tensor
    err_var: Tensor


class Refinement(NamedTuple):
    """A refiner's result, if it has more to say than a channel estimate.

    Attributes:
        estimate: The new channel estimate, or the one that the refiner was given.
        noise_covariance: Of noise and interference over the antennas, in the units of |y|²: Hermitian
            complex64 [frame, symbol*, band, antenna, antenna]. Subcarrier s of S lies in the band
            ⌊s·bands/S⌋. It takes the place of N0, and later detectors are whitened by it. None keeps
            the last.
    """

    estimate: ChannelEstimate
    noise_covariance: Tensor | None = None


class Grid(NamedTuple):
    """A frame before any whitening: y = h·x + noise.

    Attributes:
        n0: The noise variance that the receiver was told, or has estimated from the pilots, [frame].
        y: complex64 [frame, data symbol, subcarrier, antenna].
        first_estimate: The estimator's channel, before any refiner.
        y_pilots: complex64 [frame, pilot symbol, subcarrier, antenna]; None unless the step `uses_pilots`.
        pilots: What was sent, zero where a stream is silent: [pilot symbol, subcarrier, stream]; likewise.
        noise_covariance: For a refiner: the latest `Refinement`'s, or None while the noise is white.
        rotation: For a refiner: the phases that each stream's frequency and timing offset put on its channel,
            complex64 [frame, symbol, subcarrier, stream] over all `link.symbols`. None where the receiver
            looks for no offsets. A channel is smooth only once it is divided by them.
    """

    n0: Tensor
    y: Tensor = None
    first_estimate: ChannelEstimate = None  # type: ignore[assignment]
    y_pilots: Tensor = None
    pilots: Tensor = None
    noise_covariance: Tensor = None
    rotation: Tensor = None


def blank_grid(link: LinkShape) -> Grid:
    def zeros(*shape: int) -> Tensor:
        return ops.zeros([*shape], ops.complex64)

    places = 1, link.data_symbols // link.coherence, link.subcarriers
    rest = link.subcarriers, link.antennas
    estimate = ChannelEstimate(zeros(*places, link.antennas, link.users), ops.zeros([*places, link.users]))
    count = len(PilotLayout.of(link).pilot_symbols)
    pilots = zeros(1, count, *rest), zeros(count, link.subcarriers, link.users)
    return Grid(ops.ones(1), zeros(1, link.data_symbols, *rest), estimate, *pilots)


def blank_prior(link: LinkShape) -> Tensor:
    return ops.zeros([1, link.data_symbols, link.subcarriers, link.users, link.bits_per_symbol])
