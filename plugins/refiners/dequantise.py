import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from duidd import core
from duidd.core import (
    ChannelEstimate,
    Cost,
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
    diagonal,
    matvec,
    scale,
    tf,
)
from duidd.plugins.impairments.converter import Converter
from duidd.plugins.refiners.modes import TINY
from duidd.plugins.refiners.sent import sent_moments

FAR = 5.0  # deviations. A cell that is further from the mean is treated as if it were this far
OPEN = 1e12  # deviations to the edge that an outermost cell lacks
LEAST = 1e-3  # of 1 − v, and of the new noise over Bussgang's


class Dequantise(core.Refiner):
    """Cuts what the soft symbols predict of each time sample to the converter's cell.

    The prediction is a Gaussian of the mean p and the variance τ, from the symbols' doubt, the estimate's
    error and the noise. Within the cell it has the mean m, and keeps the share v of its variance, averaged
    over an OFDM symbol. Dividing the prediction out again leaves the extrinsic sample p + (m − p)/(1 − v),
    with the noise τ·v/(1 − v). That replaces Bussgang's if it is less, unless a refiner has estimated the
    noise.

    No gradient flows from τ to the channel estimate.
    """

    name = "dequantise"
    estimates = "impairment"
    uses_pilots = False
    mixes_modulations = True

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        if not (link.impairments and isinstance(last := link.impairments[-1], Converter)):
            found = f"ends with '{link.impairments[-1].name}'" if link.impairments else "has none"
            raise InputError(
                f"the refiner 'dequantise' needs 'converter' as the last impairment, and this link {found}; "
                "leave it out, or set impairments=converter"
            )
        self.converter = last

    @classmethod
    def example_link(cls) -> dict[str, Any]:
        return {"impairments": "converter"}

    def parameters(self) -> Mapping[str, Parameter]:
        of_the_prediction = {"doubt": Parameter(1.0, low=0.0), "floor": Parameter(0.1, low=LEAST)}
        return of_the_prediction | ({} if self.place.noise_refined else {"noise": Parameter(1.0, low=0.1)})

    def refine(self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params) -> Refinement:
        assert grid.bussgang
        received, converter = tf.stop_gradient(grid.first_y), self.converter
        power = tf.reduce_mean(abs2(received), [1, 2], keepdims=True)
        coarse = converter.error * power  # Bussgang's noise
        predicted, variance = self._prediction(grid, estimate, prior, params, coarse)

        turn = tf.sign(grid.bussgang.gain)[:, None, None]  # an earlier impairment's phase
        levels = _parts(dft(received * turn, 2, inverse=True)) * (1 - converter.error)
        deviation = tf.sqrt(variance / 2)
        means = _parts(dft(predicted * turn, 2, inverse=True))
        shift, kept = cut(*self._edges(levels, power, means, deviation[..., None]))

        kept = tf.reduce_mean(kept, [2, 4])[:, :, None]
        learnt = tf.maximum(1 - kept, LEAST)
        correction = scale(tf.complex(*tf.unstack(shift, axis=-1)), deviation / learnt)
        y = predicted + dft(correction, 2) * tf.math.conj(turn)
        if self.place.noise_refined:
            return Refinement(estimate, y=y)
        fine = tf.reduce_mean(variance * kept / learnt, 1, keepdims=True)
        saved = coarse - params["noise"] * tf.minimum(fine + LEAST * coarse, coarse)
        covariance = grid.first_noise_covariance - tf.cast(tf.linalg.diag(saved), tf.complex64)
        return Refinement(estimate, covariance, y)

    def _prediction(
        self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params, coarse: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean of what reaches the converter, and its variance [frame, symbol, 1, antenna]."""
        mean, variance = sent_moments(self, prior)
        variance *= params["doubt"]
        if grid.distortion:
            variance += grid.distortion.variance[:, None, None]
            mean += 0 if grid.distortion.mean is None else grid.distortion.mean
        gains = tf.reduce_mean(abs2(estimate.h), [1, 2], keepdims=True)
        error = tf.reduce_mean(tf.reduce_sum(estimate.err_var, 3, keepdims=True), [1, 2], keepdims=True)
        noise = tf.reduce_mean(diagonal(grid.first_noise_covariance), [1, 2], keepdims=True)
        others = tf.stop_gradient(tf.nn.relu(noise - coarse) + error + TINY) + params["floor"] * coarse
        return matvec(estimate.h, mean), matvec(tf.stop_gradient(gains), variance) + others

    def steps(self, smallest: Any, power: Any, rounded: Any = np.rint, where: Any = np.where) -> Any:
        """The converter's, from each antenna's smallest level, which is an odd number of half steps.

        The samples' `power` tells which number. Samples that lie on no levels get the step of that power.
        """
        expected = self.converter.step * (power * (1 - self.converter.error) / 2) ** 0.5 + TINY
        found = smallest / (rounded(smallest / expected - 0.5) + 0.5)
        return where(found > expected / 4, found, expected)

    def _edges(
        self, levels: Tensor, power: Tensor, means: Tensor, deviation: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each cell's lower and upper one, in deviations from the mean."""
        smallest = tf.reduce_min(tf.abs(levels), [1, 2, 4], keepdims=True)
        step = self.steps(smallest, power[..., None], tf.round, tf.where)
        outermost = (2 ** (self.converter.options.bits - 1) - 1) * step
        return (
            tf.where(levels < -outermost, -OPEN, (levels - means - step / 2) / deviation),
            tf.where(levels > outermost, OPEN, (levels - means + step / 2) / deviation),
        )

    def cost(self) -> Cost:
        """Two fast transforms, h·x̄, and 30 multiplications to cut each real part. The levels are kept."""
        link = self.link
        a_sample = 4 * math.log2(link.subcarriers) + 4 * link.users + 2 * 30
        an_element = link.users * 2 ** (link.bits_per_symbol // 2 + 2) + link.antennas * a_sample
        stored = link.resource_elements * link.antennas * 2 * (32 + self.converter.options.bits)
        return Cost(operations=link.resource_elements * an_element, memory_bits=stored)

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        return stage > 1


def _parts(values: Tensor) -> Tensor:
    return tf.stack([tf.math.real(values), tf.math.imag(values)], -1)


def cut(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a standard Gaussian, given that it lies between `low` and `high`.

    The cell is mirrored to lie from a to b with |a| ≤ b, where its probability is a difference of upper
    tails, which keep their digits. One beyond `FAR` is moved there, so that they cannot underflow either.
    """
    low, high = tf.cast(low, tf.float64), tf.cast(high, tf.float64)
    is_above = low + high >= 0
    near, far = tf.where(is_above, low, -high), tf.where(is_above, high, -low)
    beyond = tf.nn.relu(near - FAR)
    a = tf.clip_by_value(near, -FAR, FAR)
    b = tf.minimum(tf.maximum(far - beyond, a + 1e-5), 2 * FAR)
    mass = (tf.math.erfc(a / math.sqrt(2)) - tf.math.erfc(b / math.sqrt(2))) * math.sqrt(math.pi / 2)
    at_a, at_b = tf.exp(-a * a / 2) / mass, tf.exp(-b * b / 2) / mass
    mean = at_a - at_b
    variance = 1 + a * at_a - b * at_b - mean**2
    shift = tf.where(is_above, mean + beyond, -mean - beyond)
    return tf.cast(shift, tf.float32), tf.cast(tf.nn.relu(variance), tf.float32)
