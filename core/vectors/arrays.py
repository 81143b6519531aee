"""Arrays that suit vectors: aligned, and padded to whole ones."""

import ctypes
import math

import numpy as np
from numpy.typing import DTypeLike

from duidd.core.vectors.compiler import helper, kernel
from duidd.core.vectors.simd import absolute, as_floats, as_words, lane_bits, load, load_first, total
from duidd.core.vectors.vector_types import LANES

_LINE_BYTES = 64
_address, _first_byte = ctypes.addressof, ctypes.c_char.from_buffer


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def empty(*shape: int, dtype: DTypeLike = np.float32) -> np.ndarray:
    """An array that starts on a cache line."""
    buffer = np.empty(math.prod(shape) + _LINE_BYTES, dtype)
    return np.ndarray(shape, dtype, buffer, -_address(_first_byte(buffer.data)) % _LINE_BYTES)


def zeros(*shape: int) -> np.ndarray:
    array = empty(*shape)
    array.fill(0)
    return array


@kernel
def _all_finite(values: np.ndarray) -> bool:
    whole = len(values) - len(values) % LANES
    poison = as_words(load_first(values, whole, len(values) - whole) * 0)  # ±0, or NaN
    for start in range(whole - LANES, -1, -LANES):  # the end is still in cache, and the start is needed next
        poison |= as_words(load(values, start) * 0)
    return total(as_floats(poison)) == 0


def all_finite(values: np.ndarray) -> bool:
    return _all_finite(values.reshape(-1))


@helper
def all_zero(array: np.ndarray, first: int, count: int) -> bool:
    """Of the rows `first` … `first + count − 1`, as far as they exist. Quick if they are not."""
    for row in range(first, min(first + count, len(array))):
        values = array[row].reshape(-1)
        whole = len(values) - len(values) % LANES
        if lane_bits(as_words(absolute(load_first(values, whole, len(values) - whole))) != 0):
            return False
        for start in range(0, whole, LANES):
            if lane_bits(as_words(absolute(load(values, start))) != 0):
                return False
    return True


def take(array: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """`array[frames]`, aligned."""
    return np.take(
        array, frames, axis=0, out=empty(len(frames), *array.shape[1:], dtype=array.dtype), mode="clip"
    )
