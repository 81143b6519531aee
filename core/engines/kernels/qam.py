"""Kernels of `maths/qam.py`: symbol moments and max-log demapping.

Variances and precisions are [frame, user, element], or per real axis [frame, 2·user, element]. A
variance per axis is doubled, so that the same formulas serve both.
"""

import functools

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape, or_zeros
from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths import qam
from duidd.core.maths.qam import CERTAIN_LLR, Bits
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.fixed_shapes import Sides
from duidd.core.vectors.simd import absolute, flip, floor, load, minimum, splat, store
from duidd.core.vectors.vector_math import Vector, exp, load_ahead, store_ahead
from duidd.core.vectors.vector_types import LANES


@functools.lru_cache(maxsize=64)
def _constants(bits: Bits) -> tuple[Sides, np.ndarray]:
    """Numba compiles for each length of a tuple, which unrolls the loops over bits."""
    table = np.vstack([qam.unit(bits), qam.reaches(bits).reshape(-1, np.size(bits))]).T
    return (0,) * (table.shape[1] - 1), np.ascontiguousarray(table, np.float32)


def _of_streams(link: LinkShape, streams: np.ndarray | None) -> tuple[Sides, np.ndarray]:
    known, table = _constants(link.modulation)
    return known, table if streams is None or len(table) == 1 else table[streams]


@inline
def _of_word(known: Sides, table: np.ndarray, word: int) -> tuple[float, tuple[float, ...]]:
    """`table` has the unit and the reaches, in a row for each stream or in one for all."""
    row, last = table[word % len(table)], len(known)
    return row[0], (row[1], row[min(2, last)], row[min(3, last)], row[last])


@inline
def _sign_moments(llr: Vector) -> tuple[Vector, Vector]:
    """The mean and the variance of 1 − 2·bit."""
    odds = exp(0 - minimum(absolute(llr), CERTAIN_LLR))
    likelier = 1 / (1 + odds)
    return flip((odds - 1) * likelier, llr), 4 * odds * likelier * likelier


@kernel
def _moments(
    llr: np.ndarray, known: Sides, table: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> None:
    for word in range(len(llr)):
        scale, reaches = _of_word(known, table, word)
        for r in range(0, llr.shape[2], LANES):
            both = splat(0)
            for axis in range(2):
                centre, spread = splat(0), splat(0)
                for level in range(len(known) - 1, -1, -1):
                    sign, doubt = _sign_moments(load_ahead(llr, (word, 2 * level + axis, r)))
                    reach = reaches[level] - centre
                    centre, spread = sign * reach, spread + doubt * reach * reach
                store_ahead(mean, (word, axis, r), centre * scale)
                both += spread
                if variance.shape[1] == 2:
                    store(variance, (word, axis, r), spread * (2 * scale * scale))
            if variance.shape[1] == 1:
                store_ahead(variance, (word, 0, r), both * (scale * scale))


@kernel
def _moments_adjoint(
    llr: np.ndarray,
    known: Sides,
    table: np.ndarray,
    d_mean: np.ndarray,
    d_variance: np.ndarray,
    d_llr: np.ndarray,
    saved: np.ndarray,
) -> None:
    axes = d_variance.shape[1]
    for word in range(len(llr)):
        if arrays.all_zero(d_mean, word, 1) and arrays.all_zero(d_variance, word, 1):
            d_llr[word] = 0
            continue
        scale, reaches = _of_word(known, table, word)
        for r in range(0, llr.shape[2], LANES):
            for axis in range(2):
                centre = splat(0)
                for level in range(len(known) - 1, -1, -1):
                    sign, doubt = _sign_moments(load(llr, (word, 2 * level + axis, r)))
                    reach = reaches[level] - centre
                    centre = sign * reach
                    store(saved, (level, 0, 0), sign)
                    store(saved, (level, 1, 0), doubt)
                    store(saved, (level, 2, 0), reach)
                d_centre = load(d_mean, (word, axis, r)) * scale
                d_spread = load(d_variance, (word, min(axis, axes - 1), r)) * (axes * scale * scale)
                for level in range(len(known)):
                    sign, doubt = load(saved, (level, 0, 0)), load(saved, (level, 1, 0))
                    reach = load(saved, (level, 2, 0))
                    d_bit = doubt * reach * (d_spread * sign * reach - 0.5 * d_centre)
                    store(d_llr, (word, 2 * level + axis, r), d_bit)
                    d_centre = 0 - d_centre * sign - 2 * d_spread * doubt * reach


@inline
def _fold(x: Vector, reach: float) -> tuple[Vector, Vector]:
    """One bit's difference of squared distances over −4, and its slope in x."""
    beyond = minimum(floor(absolute(x) * 0.5), reach - 1)
    return (beyond + 1) * (x - flip(beyond, x)), beyond + 1


@kernel
def _demap(
    estimate: np.ndarray, precision: np.ndarray, known: Sides, table: np.ndarray, llr: np.ndarray
) -> None:
    for word in range(len(llr)):
        scale, reaches = _of_word(known, table, word)
        for axis in range(2):
            shared = min(axis, precision.shape[1] - 1)
            for r in range(0, llr.shape[2], LANES):
                x = load_ahead(estimate, (word, axis, r)) * (1 / scale)
                weight = load_ahead(precision, (word, shared, r)) * (-4 * scale * scale)
                for level in range(len(known)):
                    store_ahead(llr, (word, 2 * level + axis, r), weight * _fold(x, reaches[level])[0])
                    x = reaches[level] - absolute(x)


@kernel
def _demap_adjoint(
    estimate: np.ndarray,
    precision: np.ndarray,
    known: Sides,
    table: np.ndarray,
    d_llr: np.ndarray,
    d_estimate: np.ndarray,
    d_precision: np.ndarray,
) -> None:
    for word in range(len(d_llr)):
        if arrays.all_zero(d_llr, word, 1):
            d_estimate[word], d_precision[word] = 0, 0
            continue
        scale, reaches = _of_word(known, table, word)
        for r in range(0, d_llr.shape[2], LANES):
            d_weight = splat(0)
            for axis in range(2):
                shared = min(axis, precision.shape[1] - 1)
                x = load(estimate, (word, axis, r)) * (1 / scale)
                d_x, direction = splat(0), splat(1)
                if shared == axis:
                    d_weight = splat(0)
                for level in range(len(known)):
                    gradient = load(d_llr, (word, 2 * level + axis, r))
                    distance, slope = _fold(x, reaches[level])
                    d_weight += gradient * distance
                    d_x += gradient * slope * direction
                    x, direction = reaches[level] - absolute(x), flip(0 - direction, x)
                store(d_estimate, (word, axis, r), d_x * load(precision, (word, shared, r)) * (-4 * scale))
                store(d_precision, (word, shared, r), d_weight * (-4 * scale * scale))


def _by_word(words: int, *planes: np.ndarray) -> list[np.ndarray]:
    return [array.reshape(words, -1, array.shape[-1]) for array in planes]


def moments(
    tape: Tape, link: LinkShape, llr: np.ndarray, per_axis: bool = False, streams: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Bit planes → the mean (complex planes, or real per axis) and the variance.

    `streams` has each row's, unless a row is a whole frame.
    """
    frames, users, bits, width = llr.shape
    words, constants = frames * users, _of_streams(link, streams)
    mean = arrays.empty(frames, 2 * users, width) if per_axis else arrays.empty(frames, users, 2, width)
    variance = arrays.empty(frames, users * (1 + per_axis), width)
    _moments(*_by_word(words, llr), *constants, *_by_word(words, mean, variance))

    def pullback(d_mean: np.ndarray | None, d_variance: np.ndarray | None) -> Arrays:
        d_mean, d_variance = or_zeros(d_mean, mean), or_zeros(d_variance, variance)
        d_llr, saved = arrays.empty(*llr.shape), arrays.empty(bits, 3, LANES)
        _moments_adjoint(
            *_by_word(words, llr), *constants, *_by_word(words, d_mean, d_variance, d_llr), saved
        )
        return [d_llr]

    tape.record([llr], [mean, variance], pullback)
    return mean, variance


def demap(
    tape: Tape,
    link: LinkShape,
    estimate: np.ndarray,
    precision: np.ndarray,
    streams: np.ndarray | None = None,
) -> np.ndarray:
    """Symbol estimates and their precisions → bit planes."""
    frames, width = len(estimate), estimate.shape[-1]
    words = estimate.size // (2 * width)
    inputs = (*_by_word(words, estimate, precision), *_of_streams(link, streams))
    llr = arrays.empty(frames, words // frames, link.bits_per_symbol, width)
    _demap(*inputs, *_by_word(words, llr))

    def pullback(d_llr: np.ndarray) -> Arrays:
        d_estimate, d_precision = arrays.empty(*estimate.shape), arrays.empty(*precision.shape)
        _demap_adjoint(*inputs, *_by_word(words, d_llr, d_estimate, d_precision))
        return d_estimate, d_precision

    tape.record([estimate, precision], [llr], pullback)
    return llr
