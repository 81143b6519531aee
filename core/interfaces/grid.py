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


class Bussgang(NamedTuple):
    """A nonlinear block as a receiver takes it: the result is gain·(input + uncorrelated noise).

    Attributes:
        gain: Complex.
        noise: Its variance, in the units of the input. Both have one shape.
    """

    gain: Tensor
    noise: Tensor


class Distortion(NamedTuple):
    """What the receiver believes of d in y = h·(x + d) + noise, where x has the mean power 1.

    Attributes:
        variance: float32 [frame, stream]. Later detectors count h·diag(variance)·hᴴ as noise.
        mean: complex64 [frame, data symbol, subcarrier, stream], or None for zero. Later steps get the
            samples without h·mean. Both go by the latest h.
    """

    variance: Tensor
    mean: Tensor = None


class Refinement(NamedTuple):
    """A refiner's result, if it has more to say than a channel estimate.

    Attributes:
        estimate: The new channel estimate, or the one that the refiner was given.
        noise_covariance: Of noise and interference over the antennas, in the units of |y|²: Hermitian
            complex64 [frame, symbol*, band, antenna, antenna]. Subcarrier s of S lies in the band
            ⌊s·bands/S⌋. It takes the place of N0, and later detectors are whitened by it. None keeps
            the last.
        y: New samples in the place of `Grid.first_y`, with any distortion still in them. None keeps the last.
        distortion: None keeps the last.
    """

    estimate: ChannelEstimate
    noise_covariance: Tensor | None = None
    y: Tensor | None = None
    distortion: Distortion | None = None


class Beliefs(NamedTuple):
    """The latest channel estimate, and the latest noise covariance or None."""

    estimate: ChannelEstimate
    noise_covariance: Tensor | None = None


class Grid(NamedTuple):
    """A frame before any whitening: y = h·x + noise.

    Attributes:
        n0: The noise variance that the receiver was told, or has estimated from the pilots, [frame]. It
            includes the mean of `bussgang.noise`.
        y: The latest, without the distortion's mean: complex64 [frame, data symbol, subcarrier, antenna].
        first_estimate: The estimator's channel, before any refiner.
        y_pilots: complex64 [frame, pilot symbol, subcarrier, antenna]; None unless the step `uses_pilots`.
        pilots: What was sent, behind any waveforms: [pilot symbol, subcarrier, stream]; likewise.
        noise_covariance: For a refiner: the latest `Refinement`'s, or None while the noise is white.
        rotation: For a refiner: the phases that each stream's frequency and timing offset put on its channel,
            complex64 [frame, symbol, subcarrier, stream] over all `link.symbols`. None where the receiver
            looks for no offsets. A channel is smooth only once it is divided by them.
        distortion: For a refiner: the latest `Refinement`'s, else the link's, or None if it has none.
        first_y, first_noise_covariance: For a refiner: as they were before any refiner.
        bussgang: For a refiner: of the link's impairments, [frame, antenna], or None if it has none. All
            samples have been divided by its gain.
        decoded: For a detector that `adapts_work`: see `Observation.decoded`.
    """

    n0: Tensor
    y: Tensor = None
    first_estimate: ChannelEstimate = None  # type: ignore[assignment]
    y_pilots: Tensor = None
    pilots: Tensor = None
    noise_covariance: Tensor = None
    rotation: Tensor = None
    distortion: Distortion | None = None
    first_y: Tensor = None
    first_noise_covariance: Tensor = None
    bussgang: Bussgang | None = None
    decoded: Tensor = None


def blank_grid(link: LinkShape) -> Grid:
    def zeros(*shape: int) -> Tensor:
        return ops.zeros([*shape], ops.complex64)

    places = 1, link.data_symbols // link.coherence, link.subcarriers
    rest = link.subcarriers, link.antennas
    estimate = ChannelEstimate(zeros(*places, link.antennas, link.users), ops.zeros([*places, link.users]))
    count = len(PilotLayout.of(link).pilot_symbols)
    pilots = zeros(1, count, *rest), zeros(count, link.subcarriers, link.users)
    y = zeros(1, link.data_symbols, *rest)
    grid = Grid(ops.ones(1), y, estimate, *pilots, first_y=y)
    if link.transmitter.distorting:
        grid = grid._replace(distortion=Distortion(ops.zeros([1, link.users])))
    if link.impairments:
        white = ops.eye(link.antennas, batch_shape=[1, 1, 1], dtype=ops.complex64)
        ideal = Bussgang(1 + zeros(1, link.antennas), ops.zeros([1, link.antennas]))
        grid = grid._replace(noise_covariance=white, first_noise_covariance=white, bussgang=ideal)
    return grid


def blank_prior(link: LinkShape) -> Tensor:
    return ops.zeros([1, link.data_symbols, link.subcarriers, link.users, link.bits_per_symbol])
