"""Bits to symbols, and symbols through the channel."""

import functools

import numpy as np

from duidd.core import qam
from duidd.core.kernels import layout
from duidd.core.kernels.compiler import kernel
from duidd.core.kernels.fixed_shapes import Sides, as_vectors, sides
from duidd.core.kernels.simd import load, prefetch, store
from duidd.core.kernels.vector_math import load_ahead
from duidd.core.kernels.vector_types import LANES

_points = functools.cache(qam.constellation)


@kernel
def _modulate(bits: np.ndarray, places: tuple[int, ...], points: np.ndarray, symbols: np.ndarray) -> None:
    """Numba compiles for each length of the tuple `places`, which unrolls the loop over a label's bits."""
    count = len(places)
    elements = bits.shape[1] // count
    for word in range(len(bits)):
        sent, real, imag = bits[word], symbols[word, 0], symbols[word, 1]
        for element in range(elements):
            label = 0
            for bit in range(count):
                label += (sent[np.uint64(count * element + bit)] & 1) << (count - 1 - bit)
            real[element], imag[element] = points[np.uint64(label)].real, points[np.uint64(label)].imag
        real[elements:], imag[elements:] = 0, 0


def modulate(bits: np.ndarray, bits_per_symbol: int) -> np.ndarray:
    """uint8 [frame, user, n] → complex planes [frame, user, 2, element]."""
    frames, users, n = bits.shape
    symbols = layout.empty(frames * users, 2, layout.padded(n // bits_per_symbol))
    _modulate(bits.reshape(-1, n), tuple(range(bits_per_symbol)), _points(bits_per_symbol), symbols)
    return symbols.reshape(frames, users, 2, -1)


@kernel
def _propagate(
    known: Sides, symbols: np.ndarray, h: np.ndarray, period: int, deviation: np.ndarray, y: np.ndarray
) -> None:
    (frames, antennas, _, width), symbols = y.shape, as_vectors(known, symbols)
    for f in range(frames):
        for r in range(0, width, LANES):
            c = r % period
            for u in range(symbols.shape[1]):
                prefetch(symbols, (f + 1, u, r))
            for b in range(antennas):
                sample = load_ahead(y, (f, b, r)) * deviation[f]
                for u in range(symbols.shape[1]):
                    sample += load(h, (f, u, b, c)) * load(symbols, (f, u, r))
                store(y, (f, b, r), sample)


def propagate(symbols: np.ndarray, h: np.ndarray, period: int, deviation: np.ndarray, y: np.ndarray) -> None:
    """y ← h·symbols + deviation·y, where y comes in as noise of unit variance."""
    _propagate(sides(symbols.shape[1]), symbols, h, period, deviation, y)


@kernel
def add_pilots(h: np.ndarray, symbols: np.ndarray, comb: int, value: float, y: np.ndarray) -> None:
    """Add each user's pilots, through h [frame, user, antenna, symbol*, subcarrier*], to y.

    y is [frame, antenna, pilot symbol, subcarrier]. Both are float32 views of complex arrays.
    """
    frames, users, antennas, times, _ = h.shape
    stride, gain = 2 if h.shape[4] > 2 else 0, np.float32(value)
    for f in range(frames):
        for u in range(users):
            for b in range(antennas):
                for slot in range(u // comb, 4, 2):
                    source, target = h[f, u, b, symbols[slot] if times > 1 else 0], y[f, b, slot]
                    for s in range(u % comb, len(target) // 2, comb):
                        target[np.uint64(2 * s)] += gain * source[np.uint64(stride * s)]
                        target[np.uint64(2 * s + 1)] += gain * source[np.uint64(stride * s + 1)]


@kernel
def count_bit_errors(llr: np.ndarray, bits: np.ndarray, errors: np.ndarray) -> None:
    """llr and bits [block, k] → errors [block]."""
    for block in range(len(llr)):
        soft, sent = llr[block], bits[block]
        wrong = np.int32(0)
        for place in range(len(soft)):
            wrong = np.int32(wrong + np.int32((soft[place] > 0) != (sent[place] > 0)))
        errors[block] = wrong
