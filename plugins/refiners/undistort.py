import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from duidd import core
from duidd.core import (
    ChannelEstimate,
    Cost,
    Distortion,
    Grid,
    InputError,
    LinkShape,
    Parameter,
    Params,
    Place,
    Refinement,
    Tensor,
    abs2,
    dft,
    scale,
    tf,
)
from duidd.plugins.refiners.sent import sent_moments
from duidd.plugins.waveforms.amplifier import OVERSAMPLING, Amplifier

IN_BAND = 2 / 3  # of the power of a third-order distortion
VARIANCES, POWERS = 32, 128  # a table's rows and columns. Place i of n is for the value i/(n − i)


@functools.lru_cache(maxsize=16)
def expectations(amplifier: Amplifier, gain: float) -> np.ndarray:
    """[ν, |ū|², 2]: the distortion's mean over ū and its variance over ν, for a sample u ~ CN(ū, ν).

    The distortion is the amplifier's output over its Bussgang `gain`, less u.
    """
    variance, power = (np.arange(count) / (count - np.arange(count)) + 1e-8 for count in (VARIANCES, POWERS))
    nodes, weights = np.polynomial.hermite.hermgauss(16)
    offsets, weights = (nodes[:, None] + 1j * nodes).ravel(), np.outer(weights, weights).ravel() / np.pi
    samples = np.sqrt(power)[:, None] + np.sqrt(variance)[:, None, None] * offsets
    distortion = samples * (amplifier.compression(np.abs(samples) ** 2) * amplifier.scale / gain - 1)
    mean = distortion.real @ weights
    spread = np.abs(distortion - mean[..., None]) ** 2 @ weights
    return np.stack([mean / np.sqrt(power), spread / variance[:, None]], -1).astype(np.float32)


class Undistort(core.Refiner):
    """Passes the soft symbols, with their uncertainty, through the amplifiers.

    Each time sample is taken as a Gaussian around that of the soft symbols. The distortion's mean under it
    is taken out of the samples, and its variance is what is left as noise. The distortion is what remains
    beside Bussgang's gain, so its mean slope is zero: an element's own mean does not come back to it.
    That needs Gaussian time samples, so behind `spread` it holds only roughly.
    """

    name = "undistort"
    estimates = "distortion"
    uses_pilots = False
    mixes_modulations = True

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        self.amplifiers = [each for each in link.waveforms if isinstance(each, Amplifier)]
        if not self.amplifiers:
            raise InputError(
                "the refiner 'undistort' needs the waveform 'amplifier', and this link has none; leave it "
                "out, or set waveform=amplifier"
            )
        for amplifier in self.amplifiers:
            beside = (each for each in link.waveforms if each is not amplifier and not each.is_linear)
            for other in (each for each in beside if each.streams == amplifier.streams):
                raise InputError(
                    "the refiner 'undistort' needs the waveform 'amplifier' to be the only one that distorts "
                    f"its stream, and here '{other.name}' does too"
                )

    @classmethod
    def example_link(cls) -> dict[str, Any]:
        return {"waveform": "amplifier"}

    def parameters(self) -> Mapping[str, Parameter]:
        starts = {"doubt": 1.0, "depth": 1.0, "noise": 1.0, "floor": 0.05}
        return {name: Parameter(start, low=0.0) for name, start in starts.items()}

    @functools.cached_property
    def tables(self) -> np.ndarray:
        """Each stream's `expectations`; zeros for one with no amplifier."""
        tables = np.zeros((self.link.users, VARIANCES, POWERS, 2), np.float32)
        for amplifier in self.amplifiers:
            for stream in amplifier.streams:
                tables[stream] = expectations(amplifier, float(self.first.gain[stream].real))
        return tables

    @property
    def first(self) -> core.Bussgang:
        """Each stream's gain and distortion while nothing is known."""
        assert self.link.distortion
        return self.link.distortion

    @functools.cached_property
    def amplified(self) -> np.ndarray:
        """1 for each stream that has an amplifier. The others keep their distortion."""
        streams = [stream for amplifier in self.amplifiers for stream in amplifier.streams]
        return np.isin(range(self.link.users), streams).astype(np.float32)

    def refine(self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params) -> Refinement:
        subcarriers = self.link.subcarriers
        mean, variance = sent_moments(self, prior)
        variance *= params["doubt"]
        padded = tf.pad(mean, [[0, 0], [0, 0], [0, (OVERSAMPLING - 1) * subcarriers], [0, 0]])
        samples = dft(padded, 2, inverse=True) * math.sqrt(OVERSAMPLING)

        factor, spread = self._looked_up(variance, abs2(samples))
        in_band = dft(scale(samples, factor), 2)[:, :, :subcarriers] / math.sqrt(OVERSAMPLING)
        left = IN_BAND * tf.reduce_mean(spread * variance, [1, 2])

        removed = tf.nn.relu(self.first.noise * (1 - params["floor"]) - params["noise"] * left)
        distortion = Distortion(self.first.noise - self.amplified * removed, scale(in_band, params["depth"]))
        return Refinement(estimate, distortion=distortion)

    def _looked_up(self, variance: Tensor, power: Tensor) -> list[Tensor]:
        """Both parts of the `tables`, interpolated along both axes."""
        (row, down), (column, along) = _place(variance, VARIANCES), _place(power, POWERS)
        corner = (np.arange(self.link.users, dtype=np.int32) * VARIANCES + row) * POWERS + column

        def on_row(start: Tensor) -> Tensor:
            left, right = (tf.gather(self.tables.reshape(-1, 2), start + step) for step in (0, 1))
            return left + (right - left) * along

        upper, lower = on_row(corner), on_row(corner + POWERS)
        return list(tf.unstack(upper + (lower - upper) * down, axis=-1))

    def cost(self) -> Cost:
        """Two fast transforms, a look-up of 12 multiplications a time sample, and h·mean on each antenna."""
        link, samples = self.link, OVERSAMPLING * self.link.subcarriers
        in_time = OVERSAMPLING * (4 * math.log2(samples) + 12)
        an_element = 2 ** (link.bits_per_symbol // 2 + 2) + in_time + 4 * link.antennas
        elements = link.resource_elements * int(self.amplified.sum())
        tables = len(self.amplifiers) * VARIANCES * POWERS
        return Cost(operations=elements * an_element, memory_bits=64 * (elements + tables))

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        return stage > 1


def _place(value: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """In a table: the entry before it, and the share of the way to the next. The last two are extended."""
    place = count * value / (1 + value)
    before = tf.stop_gradient(tf.minimum(tf.floor(place), count - 2))
    return tf.cast(before, tf.int32), (place - before)[..., None]
