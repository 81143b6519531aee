"""Fixed point as a differentiable definition: values are rounded, and gradients pass straight through."""

from typing import NamedTuple

import numpy as np

from duidd.core.maths.linalg import abs2
from duidd.core.support.lazy import Tensor, tf

PARTS = 16  # weights are whole sixteenths
MOST_WEIGHT = 255 / PARTS
HEADROOM = 3.5  # a converter's full scale, in standard deviations at least


def largest(bits: int) -> int:
    """Of a symmetric integer."""
    return 2 ** (bits - 1) - 1


class FixedPoint(NamedTuple):
    """A decoder's word lengths. Its values are whole multiples of its parameter `step`."""

    bits: int  # of a message
    input_bits: int
    posterior_bits: int
    geometric: bool = False  # a message's sizes are 0, 1, 3, 7, … in place of 0, 1, 2, 3, …

    @property
    def largest_message(self) -> int:
        return 2 ** largest(self.bits) - 1 if self.geometric else largest(self.bits)

    @property
    def rungs(self) -> list[tuple[int, int]]:
        """Of geometric sizes: from which size on each is taken, and how far it lies above the last."""
        return [(3 * 2**rung // 2, 2**rung) for rung in range(largest(self.bits) * self.geometric)]

    @property
    def weight_limits(self) -> np.ndarray:
        """Of μ, ξ, the scale and the offset."""
        return np.array([1, 1, MOST_WEIGHT, largest(self.posterior_bits)], np.float32)

    def saturated(self, values: Tensor) -> Tensor:
        most = largest(self.posterior_bits)
        return through(values, tf.clip_by_value(values, -most, most))

    def message(self, values: Tensor) -> Tensor:
        """The nearest that a message can be, with halves away from zero. It has no gradient."""
        size = tf.minimum(tf.floor(tf.abs(values) + 0.5), self.largest_message)
        steps = (tf.where(size >= start, float(gap), 0.0) for start, gap in self.rungs)
        return tf.sign(values) * (sum(steps) if self.geometric else size)


def through(values: Tensor, result: Tensor) -> Tensor:
    """`result`, with the gradient of `values`."""
    return tf.stop_gradient(result) + (values - tf.stop_gradient(values))


def in_steps(llr: Tensor, step: Tensor, bits: int) -> Tensor:
    return tf.clip_by_value(through(llr / step, tf.round(llr / step)), -largest(bits), largest(bits))


def in_parts(weights: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return through(weights, tf.round(tf.clip_by_value(weights, low, high) * PARTS) / PARTS)


def converted(values: Tensor, bits: int) -> Tensor:
    """Complex [frame, …] through a converter whose gain follows each frame's power in steps of 1.5 dB."""
    power = tf.reduce_mean(abs2(values), range(1, len(values.shape)), keepdims=True) / 2 + 1e-30
    step = 2 ** (tf.math.ceil(2 * tf.math.log(power) / np.log(2)) / 4) * (HEADROOM / largest(bits))
    parts = (in_steps(part(values), step, bits) * step for part in (tf.math.real, tf.math.imag))
    return through(values, tf.complex(*parts))
