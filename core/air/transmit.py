"""The transmitter: bits to symbols, and symbols through the channel."""

import functools

import numpy as np

from duidd.core.air import layout
from duidd.core.air.samples import FROM_SOURCE_AXES, Planes, Samples, Transmission
from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths import qam
from duidd.core.vectors import arrays, philox
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.fixed_shapes import Sides, as_vectors, sides
from duidd.core.vectors.simd import load, prefetch, store
from duidd.core.vectors.vector_math import load_ahead
from duidd.core.vectors.vector_types import LANES


@functools.lru_cache(maxsize=64)
def _points(bits_per_symbol: qam.Bits) -> np.ndarray:
    """[stream or 1, label]."""
    return np.atleast_2d(qam.constellation(bits_per_symbol))


@kernel
def _modulate(bits: np.ndarray, places: tuple[int, ...], table: np.ndarray, symbols: np.ndarray) -> None:
    """Numba compiles for each length of the tuple `places`, which unrolls the loop over a label's bits."""
    count = len(places)
    elements = bits.shape[1] // count
    for word in range(len(bits)):
        sent, real, imag = bits[word], symbols[word, 0], symbols[word, 1]
        points = table[word % len(table)]
        for element in range(elements):
            label = 0
            for bit in range(count):
                label += (sent[np.uint64(count * element + bit)] & 1) << (count - 1 - bit)
            real[element], imag[element] = points[np.uint64(label)].real, points[np.uint64(label)].imag
        real[elements:], imag[elements:] = 0, 0


def modulate(bits: np.ndarray, link: LinkShape) -> np.ndarray:
    """uint8 [frame, user, n] → complex planes [frame, user, 2, element]."""
    (frames, users, n), bits_per_symbol = bits.shape, link.bits_per_symbol
    symbols = arrays.empty(frames * users, 2, arrays.padded(n // bits_per_symbol))
    _modulate(bits.reshape(-1, n), tuple(range(bits_per_symbol)), _points(link.modulation), symbols)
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


def propagate(
    symbols: np.ndarray, h: np.ndarray, period: int, deviation: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """y ← h·symbols + deviation·y, in place."""
    _propagate(sides(symbols.shape[1]), symbols, h, period, deviation, y)
    return y


def sent_grid(code_bits: np.ndarray, link: LinkShape) -> np.ndarray:
    """What each stream sends, pilots included: complex64 [frame, stream, symbol, subcarrier]."""
    symbols = layout.interleaved(modulate(code_bits, link), link.resource_elements)
    grid = link.transmitter.grid_of(symbols.reshape(*code_bits.shape[:2], link.data_symbols, -1))
    return link.transmitter.send(grid)


def through(channel: np.ndarray, sent: np.ndarray, others: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Σ channel·sent + amplitude·others, as `propagate` for complex arrays.

    Args:
        channel: [frame, stream, antenna, symbol or 1, subcarrier or 1].
        sent: [frame, stream, symbol, subcarrier].
        others: What else arrives, [frame, antenna, symbol, subcarrier]. The result has its axes.
        amplitude: [frame].
    """
    grid = others.shape[2:]
    width = arrays.padded(grid[0] * grid[1])
    symbols, y = (layout.complex_planes(each.reshape(*each.shape[:2], -1), width) for each in (sent, others))
    if channel.shape[3] > 1:
        channel = np.broadcast_to(channel, (*channel.shape[:3], *grid))
    h = layout.channel_planes(channel.transpose(FROM_SOURCE_AXES))
    propagate(symbols, h, channel.shape[3] * channel.shape[4], amplitude, y)
    return layout.interleaved(y, grid[0] * grid[1]).reshape(others.shape)


def received_planes(samples: Samples, believed: np.ndarray | None = None) -> np.ndarray:
    """y as [frame, antenna, 2, element]. `believed` is the planes of `samples.h`, if they are at hand."""
    link, sent = samples.link, samples.y
    width = arrays.padded(link.resource_elements)
    if isinstance(sent, Planes):
        return sent.values
    if not isinstance(sent, Transmission):
        return layout.complex_planes(np.moveaxis(sent, 3, 1).reshape(len(sent), link.antennas, -1), width)
    h = believed if believed is not None and sent.h is samples.h else layout.channel_planes(sent.h)
    y, period = arrays.empty(samples.frames, link.antennas, 2, width), sent.h.shape[1] * sent.h.shape[2]
    philox.fill_normal(*sent.noise_key, y)
    return propagate(sent.elements(), h, period, sent.deviation, y)


def received(samples: Samples) -> np.ndarray:
    """y as [frame, symbol, subcarrier, antenna]."""
    if not isinstance(samples.y, Transmission | Planes):
        return samples.y
    return layout.natural_complex(
        received_planes(samples), (samples.link.data_symbols, samples.link.subcarriers)
    )
