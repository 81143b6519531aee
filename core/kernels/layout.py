"""How the kernels lay out a batch: resource elements last, padded to whole vectors.

- LLRs are bit planes, [frame, user, bit, element]. That is also the order of a 5G codeword before
  its interleaver, so nothing is permuted between detector and decoder.
- Complex data has its real and imaginary parts on the axis before the last.
- A channel repeats along the elements with a *period*: 1 if flat, the subcarrier count if constant
  in time, otherwise the element count. It is stored for one period and a vector more, so the channel
  of the vector of elements from r on is one load at r mod period.
"""

import ctypes
import math

import numpy as np

from duidd.core.kernels.compiler import helper, kernel
from duidd.core.kernels.simd import absolute, as_floats, as_words, lane_bits, load, load_first, total
from duidd.core.kernels.vector_types import LANES
from duidd.core.shape import LinkShape

_LINE_BYTES = 64


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def empty(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    size = math.prod(shape)
    buffer = np.empty(4 * size + _LINE_BYTES, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) % _LINE_BYTES
    return np.ndarray(shape, np.float32, buffer, start)


def zeros(*shape: int) -> np.ndarray:
    array = empty(*shape)
    array.fill(0)
    return array


def period_width(period: int) -> int:
    return padded(period - math.gcd(period, LANES) + LANES)


@kernel
def _repeat_planes(pairs: np.ndarray, planes: np.ndarray) -> None:
    period = pairs.shape[1] // 2
    for row in range(len(pairs)):
        source, real, imag = pairs[row], planes[row, 0], planes[row, 1]
        if period == 1:
            real[:], imag[:] = source[0], source[1]
            continue
        for start in range(0, len(real), period):
            real_run, imag_run = real[start:], imag[start:]
            for place in range(min(period, len(real) - start)):
                real_run[place] = source[2 * place]
                imag_run[place] = source[2 * place + 1]


def complex_planes(values: np.ndarray, width: int) -> np.ndarray:
    """complex […, period] → […, 2, width], repeating."""
    pairs = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(-1, 2 * values.shape[-1])
    planes = empty(len(pairs), 2, width)
    _repeat_planes(pairs, planes)
    return planes.reshape(*values.shape[:-1], 2, width)


def llr_planes(llr: np.ndarray, link: LinkShape) -> np.ndarray:
    """[frame, user, n] → bit planes."""
    planes = zeros(*llr.shape[:2], link.bits_per_symbol, padded(link.resource_elements))
    planes[..., : link.resource_elements] = llr.reshape(*llr.shape[:2], -1, link.bits_per_symbol).swapaxes(
        2, 3
    )
    return planes


def natural_llr(planes: np.ndarray, link: LinkShape) -> np.ndarray:
    """Bit planes → [frame, user, n]."""
    return planes[..., : link.resource_elements].swapaxes(2, 3).reshape(*planes.shape[:2], link.n)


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
    return np.take(array, frames, axis=0, out=empty(len(frames), *array.shape[1:]), mode="clip")
