"""Elementary functions on vectors, good to a few float32 roundings."""

import math
from typing import Any

import numpy as np

from duidd.core.vectors.compiler import inline
from duidd.core.vectors.simd import (
    as_floats,
    as_words,
    conj,
    imag,
    load,
    load_first,
    make_complex,
    prefetch,
    real,
    store,
    store_first,
    to_floats,
)

Vector = Any  # `LANES` lanes of floats, complex numbers or 32-bit words

_LN2 = math.log(2)
_LN2_HEAD = 0.693359375  # few enough digits that its product with an exponent is exact
_ROUNDER = 1.5 * 2**23  # adding this leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3F3504F3


@inline
def exp(x: Vector) -> Vector:
    """For |x| < 87: a power of two times a Taylor series."""
    shifted = x * (1 / _LN2) + _ROUNDER
    power = shifted - _ROUNDER
    r = (x - power * _LN2_HEAD) - power * (_LN2 - _LN2_HEAD)
    series = (1 + r) + r * r * (
        (1 / 2 + r * (1 / 6)) + r * r * ((1 / 24 + r * (1 / 120)) + r * r * (1 / 720))
    )
    return as_floats(as_words(series) + (as_words(shifted) << 23))


@inline
def log(x: Vector) -> Vector:
    """For normal positive x = m·2ᵉ with m in [√½, √2): log m = 2·atanh((m − 1)/(m + 1))."""
    biased = (as_words(x) + (0x3F800000 - _SQRT_HALF_BITS)) >> 23
    m = as_floats(as_words(x) - ((biased - 127) << 23))
    s = (m - 1) / (m + 1)
    q = s * s
    return to_floats(biased - 127) * _LN2 + s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9)))))


@inline
def log_ratio(a: Vector, b: Vector) -> Vector:
    """log(a/b) for normal a ≥ b > 0, in one division: b is first doubled until it is near a."""
    doublings = (as_words(a) - as_words(b) + (1 << 22)) & 0x7F800000
    near = as_floats(as_words(b) + doublings)
    s = (a - near) / (a + near)
    q = s * s
    return to_floats(doublings) * (_LN2 / 2**23) + s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7))))


@inline
def sin_cos(x: Vector) -> tuple[Vector, Vector]:
    """For |x| ≤ π/2."""
    q = x * x
    sine = 1 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * (1 / 362880 - q * (1 / 39916800)))))
    tail = 1 / 40320 + q * (-1 / 3628800 + q * (1 / 479001600))
    return x * sine, 1 + q * (-1 / 2 + q * (1 / 24 + q * (-1 / 720 + q * tail)))


@inline
def dot(a: Vector, b: Vector) -> Vector:
    """Re(conj(a)·b)."""
    return real(conj(a) * b)


@inline
def add_to(array: np.ndarray, index: Any, vector: Vector) -> None:
    store(array, index, load(array, index) + vector)


@inline
def load_some(planes: np.ndarray, at: int, count: int) -> Vector:
    """Up to `count` complex values of planes [2, place]; the other lanes are zero."""
    return make_complex(load_first(planes, (0, at), count), load_first(planes, (1, at), count))


@inline
def store_some(planes: np.ndarray, at: int, vector: Vector, count: int) -> None:
    store_first(planes, (0, at), real(vector), count)
    store_first(planes, (1, at), imag(vector), count)


@inline
def load_ahead(array: np.ndarray, index: tuple[int, ...]) -> Vector:
    """`load`, and prefetch the same place of the next frame. A frame's rows are too short for the CPU to."""
    prefetch(array, (index[0] + 1,) + index[1:])  # noqa: RUF005
    return load(array, index)


@inline
def store_ahead(array: np.ndarray, index: tuple[int, ...], vector: Vector) -> None:
    prefetch(array, (index[0] + 1,) + index[1:])  # noqa: RUF005
    store(array, index, vector)
