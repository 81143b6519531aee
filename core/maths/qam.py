"""Gray QAM of unit energy (TS 38.211), one real axis at a time, as differentiable TensorFlow.

Even bits set the real part and odd bits the imaginary. With signs s = 1 − 2·bit, an axis of three
bits is at s₀·(4 − s₁·(2 − s₂)) units.
"""

import math

import numpy as np

from duidd.core.maths.linalg import matvec
from duidd.core.support.lazy import Tensor, tf

CERTAIN_LLR = 40.0  # beyond this a bit's uncertainty is far below float32 resolution


def unit(bits_per_symbol: int) -> float:
    """Half the distance between neighbouring points."""
    return math.sqrt(1.5 / (2**bits_per_symbol - 1))


def bit_table(bits: int) -> np.ndarray:
    """[2**bits, bits]: every word, first bit most significant."""
    return (np.arange(2**bits)[:, None] >> np.arange(bits)[::-1]) & 1


def _amplitude(axis_bits: np.ndarray) -> np.ndarray:
    amplitude = np.zeros(len(axis_bits))
    for depth, bit in enumerate(axis_bits.T[::-1]):
        amplitude = (1 - 2 * bit) * (2**depth - amplitude)
    return amplitude


def axis_levels(bits_per_symbol: int) -> np.ndarray:
    """The amplitudes of one axis, in the order of `bit_table(bits_per_symbol // 2)`."""
    return (unit(bits_per_symbol) * _amplitude(bit_table(bits_per_symbol // 2))).astype(np.float32)


def constellation(bits_per_symbol: int) -> np.ndarray:
    """The complex points, in the order of `bit_table(bits_per_symbol)`."""
    bits = bit_table(bits_per_symbol)
    points = _amplitude(bits[:, 0::2]) + 1j * _amplitude(bits[:, 1::2])
    return (unit(bits_per_symbol) * points).astype(np.complex64)


def axis_moments(llr: Tensor) -> tuple[Tensor, Tensor]:
    """The LLRs of one axis […, bit] → its mean and variance […]."""
    mean, variance = 0.0, 0.0
    for depth, bit in enumerate(tf.unstack(llr, axis=-1)[::-1]):
        bit = tf.clip_by_value(bit, -CERTAIN_LLR, CERTAIN_LLR)
        one, zero = tf.sigmoid(bit), tf.sigmoid(-bit)
        reach = 2.0**depth - mean
        mean, variance = (zero - one) * reach, variance + 4 * one * zero * reach * reach
    scale = unit(2 * llr.shape[-1])
    return scale * mean, scale**2 * variance


def moments(llr: Tensor) -> tuple[Tensor, Tensor]:
    """LLRs […, bit] → each symbol's complex mean and its variance […]."""
    (real, real_variance), (imag, imag_variance) = axis_moments(llr[..., 0::2]), axis_moments(llr[..., 1::2])
    return tf.complex(real, imag), real_variance + imag_variance


def axis_posterior(estimate: Tensor, precision: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance […] of one axis, given the likelihood exp(−ρ·(z − a)²) and LLRs […, bit]."""
    levels, labels = axis_levels(2 * prior.shape[-1]), tf.constant(bit_table(prior.shape[-1]), tf.float32)
    belief = tf.nn.softmax(matvec(labels, prior) - precision[..., None] * (estimate[..., None] - levels) ** 2)
    mean = tf.reduce_sum(belief * levels, -1)
    return mean, tf.reduce_sum(belief * (levels - mean[..., None]) ** 2, -1)


def posterior(estimate: Tensor, precision: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """A symbol's complex mean and its variance […], given an estimate of precision ρ and LLRs […, bit]."""
    real, real_variance = axis_posterior(tf.math.real(estimate), precision, prior[..., 0::2])
    imag, imag_variance = axis_posterior(tf.math.imag(estimate), precision, prior[..., 1::2])
    return tf.complex(real, imag), real_variance + imag_variance


def axis_demap(estimate: Tensor, precision: Tensor, bits_per_symbol: int) -> Tensor:
    """`demap` for one real axis: […] → […, bit of the axis]."""
    return tf.stack(_axis_llrs(estimate, precision, bits_per_symbol), -1)


def _axis_llrs(estimate: Tensor, precision: Tensor, bits_per_symbol: int) -> list[Tensor]:
    """Max-log LLRs of one axis, a tensor for each bit. Each bit folds the axis for the next."""
    scale = unit(bits_per_symbol)
    x, llrs = estimate / scale, []
    for depth in range(bits_per_symbol // 2)[::-1]:
        beyond = tf.stop_gradient(tf.minimum(tf.floor(tf.abs(x) / 2), 2.0**depth - 1))  # levels passed
        llrs.append(-4 * scale**2 * precision * (beyond + 1) * (x - tf.sign(x) * beyond))
        x = 2.0**depth - tf.abs(x)
    return llrs


def demap(estimate: Tensor, precision: Tensor, bits_per_symbol: int) -> Tensor:
    """Complex estimates z […] of precision ρ → max-log LLRs […, bit]:

    ρ·(min over points a with the bit 0 of |z − a|² − the same with the bit 1).
    """
    real, imag = (
        _axis_llrs(part(estimate), precision, bits_per_symbol) for part in (tf.math.real, tf.math.imag)
    )
    return tf.stack([llr for pair in zip(real, imag, strict=True) for llr in pair], -1)
