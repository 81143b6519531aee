"""Gray QAM of unit energy (TS 38.211), one real axis at a time, as differentiable array code.

Even bits set the real part and odd bits the imaginary. With signs s = 1 − 2·bit, an axis of three
bits is at s₀·(4 − s₁·(2 − s₂)) units. Where users differ, `bits_per_symbol` lists each one's, and the bits
that a user lacks come last and have LLRs of zero.
"""

import contextvars
from collections.abc import Sequence
from typing import Any

import numpy as np

from duidd.core.maths.dispatch import overridable
from duidd.core.maths.linalg import matvec
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor

Bits = int | Sequence[int]
CERTAIN_LLR = 40.0  # beyond this a bit's uncertainty is far below float32 resolution
# While a step runs behind a linear waveform, its `interfaces.elements.Elements`.
elements = contextvars.ContextVar[Any]("elements", default=None)


def _require_single_symbols() -> None:
    if through := elements.get():
        raise through.refuse("it uses `posterior` or a helper for one axis, which are for single symbols")


def unit(bits_per_symbol: Bits) -> np.ndarray:
    """Half the distance between neighbouring points."""
    return np.sqrt(1.5 / (2 ** np.array(bits_per_symbol) - 1))


def reaches(bits_per_symbol: Bits) -> np.ndarray:
    """[bit of an axis, (user)]: …, 4, 2, 1, and 0 for a bit that is lacking."""
    halves = np.array(bits_per_symbol) // 2
    return np.array([np.floor(2.0 ** (halves - 1 - bit)) for bit in range(halves.max())], np.float32)


def bit_table(bits: int) -> np.ndarray:
    """[2**bits, bits]: every word, first bit most significant."""
    return (np.arange(2**bits)[:, None] >> np.arange(bits)[::-1]) & 1


def _amplitudes(axis_bits: np.ndarray, bits_per_symbol: Bits) -> np.ndarray:
    """[word, bit of the axis] → [(user), word]."""
    amplitude = np.zeros(len(axis_bits))
    for reach, bit in zip(reaches(bits_per_symbol)[::-1], axis_bits.T[::-1], strict=True):
        amplitude = (1 - 2 * bit) * (reach[..., None] - amplitude)
    return np.asarray(unit(bits_per_symbol)[..., None] * amplitude)


def axis_levels(bits_per_symbol: Bits) -> np.ndarray:
    """The amplitudes of one axis, in the order of `bit_table(bits_per_symbol // 2)`."""
    return _amplitudes(bit_table(np.max(bits_per_symbol) // 2), bits_per_symbol).astype(np.float32)


def constellation(bits_per_symbol: Bits) -> np.ndarray:
    """The complex points, in the order of `bit_table(bits_per_symbol)`; or a row of them for each user."""
    bits = bit_table(np.max(bits_per_symbol))
    real, imag = (_amplitudes(bits[:, axis::2], bits_per_symbol) for axis in range(2))
    return (real + 1j * imag).astype(np.complex64)


@overridable
def axis_moments(llr: Tensor, bits_per_symbol: Bits | None = None) -> tuple[Tensor, Tensor]:
    """The LLRs of one axis […, bit] → its mean and variance […]."""
    _require_single_symbols()
    mean, variance, bits = 0.0, 0.0, bits_per_symbol or 2 * llr.shape[-1]
    for full, bit in zip(reaches(bits)[::-1], ops.unstack(llr, axis=-1)[::-1], strict=True):
        bit = ops.clip_by_value(bit, -CERTAIN_LLR, CERTAIN_LLR)
        one, zero = ops.sigmoid(bit), ops.sigmoid(-bit)
        reach = ops.constant(full) - mean
        mean, variance = (zero - one) * reach, variance + 4 * one * zero * reach * reach
    return mean * ops.constant(np.float32(unit(bits))), variance * ops.constant(np.float32(unit(bits) ** 2))


@overridable
def moments(llr: Tensor, bits_per_symbol: Bits | None = None) -> tuple[Tensor, Tensor]:
    """LLRs […, bit] → each symbol's complex mean and its variance […].

    In a detector or a refiner behind a linear waveform, they are those of the resource elements.
    """
    if through := elements.get():
        return through.moments(llr, bits_per_symbol)
    (real, real_variance), (imag, imag_variance) = (
        axis_moments(llr[..., axis::2], bits_per_symbol) for axis in range(2)
    )
    return ops.complex(real, imag), real_variance + imag_variance


@overridable
def axis_posterior(
    estimate: Tensor, precision: Tensor, prior: Tensor, bits_per_symbol: Bits | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and variance […] of one axis, given the likelihood exp(−ρ·(z − a)²) and LLRs […, bit]."""
    _require_single_symbols()
    levels = ops.constant(axis_levels(bits_per_symbol or 2 * prior.shape[-1]))
    labels = ops.constant(bit_table(prior.shape[-1]), ops.float32)
    belief = ops.nn.softmax(
        matvec(labels, prior) - precision[..., None] * (estimate[..., None] - levels) ** 2
    )
    mean = ops.reduce_sum(belief * levels, -1)
    return mean, ops.reduce_sum(belief * (levels - mean[..., None]) ** 2, -1)


@overridable
def posterior(
    estimate: Tensor, precision: Tensor, prior: Tensor, bits_per_symbol: Bits | None = None
) -> tuple[Tensor, Tensor]:
    """A symbol's complex mean and its variance […], given an estimate of precision ρ and LLRs […, bit]."""
    real, real_variance = axis_posterior(
        ops.math.real(estimate), precision, prior[..., 0::2], bits_per_symbol
    )
    imag, imag_variance = axis_posterior(
        ops.math.imag(estimate), precision, prior[..., 1::2], bits_per_symbol
    )
    return ops.complex(real, imag), real_variance + imag_variance


@overridable
def axis_demap(estimate: Tensor, precision: Tensor, bits_per_symbol: Bits) -> Tensor:
    """`demap` for one real axis: […] → […, bit of the axis]."""
    _require_single_symbols()
    return ops.stack(_axis_llrs(estimate, precision, bits_per_symbol), -1)


def _axis_llrs(estimate: Tensor, precision: Tensor, bits_per_symbol: Bits) -> list[Tensor]:
    """Max-log LLRs of one axis, a tensor for each bit. Each bit folds the axis for the next."""
    scale = ops.constant(np.float32(unit(bits_per_symbol)))
    x, llrs = estimate / scale, []
    for reach in map(ops.constant, reaches(bits_per_symbol)):
        beyond = ops.stop_gradient(ops.minimum(ops.floor(ops.abs(x) / 2), reach - 1))  # levels passed
        llrs.append(precision * ((beyond + 1) * (x - ops.sign(x) * beyond) * (-4 * scale**2)))
        x = -ops.abs(x) + reach
    return llrs


@overridable
def demap(estimate: Tensor, precision: Tensor, bits_per_symbol: Bits) -> Tensor:
    """Complex estimates z […] of precision ρ → max-log LLRs […, bit]:

    ρ·(min over points a with the bit 0 of |z − a|² − the same with the bit 1).

    In a detector behind a linear waveform, it takes the estimates of the resource elements.
    """
    if through := elements.get():
        return through.demap(estimate, precision, bits_per_symbol)
    real, imag = (
        _axis_llrs(part(estimate), precision, bits_per_symbol) for part in (ops.math.real, ops.math.imag)
    )
    return ops.stack([llr for pair in zip(real, imag, strict=True) for llr in pair], -1)
