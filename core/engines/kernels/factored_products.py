"""The Gram matrix and the matched filter of a factored channel, in one pass over the samples."""

import numpy as np

from duidd.core.air import layout
from duidd.core.air.factored import FactoredChannel
from duidd.core.engines.kernels.coloured_noise import Precision
from duidd.core.vectors import arrays
from duidd.core.vectors.chunks import AHEAD, CHUNK, SPAN, combine, entry, fetch, repeat, turn
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import conj, imag, load, make_complex, prefetch, real, splat, store
from duidd.core.vectors.vector_math import load_some, store_some
from duidd.core.vectors.vector_types import LANES

Room = tuple[np.ndarray, np.ndarray]
_WHITE = np.zeros((0, 0, 0, 2, 0), np.float32)


@inline
def _weigh(precision: np.ndarray, period: int, first: int, chunk: np.ndarray, weighed: np.ndarray) -> None:
    """P is the same in all symbols, so it is applied to the few rows."""
    for u, i, k in np.ndindex(len(chunk), len(precision), chunk.shape[2]):
        for c in range(0, CHUNK, LANES):
            at, total = (0 if first + c >= period else first + c), make_complex(splat(0), splat(0))
            for j in range(len(precision)):
                value = make_complex(load(chunk, (u, 2 * j, k, c)), load(chunk, (u, 2 * j + 1, k, c)))
                total += load(precision, (i, j, at)) * value
            store(weighed, (u, 2 * i, k, c), real(total))
            store(weighed, (u, 2 * i + 1, k, c), imag(total))


@kernel
def _products(
    channel: FactoredChannel,
    y: np.ndarray,
    precision: np.ndarray,
    period: int,
    plain: Room,
    weighed: Room,
    gram: np.ndarray,
    matched: np.ndarray,
) -> None:
    """In white noise the two rooms are one."""
    (frames, streams, antennas, _, _, count), symbols = channel.rows.shape, channel.shapes.shape[1]
    h, left, along, across = plain[1], weighed[1], channel.along, channel.across
    for f in range(frames):
        for start in range(0, count, SPAN):
            fetch(channel.rows[f], start, plain[0])
            chunks = min(len(plain[0]), (count - start + CHUNK - 1) // CHUNK)
            for number in range(chunks if len(precision) else 0):
                _weigh(precision[f], period, start + number * CHUNK, plain[0][number], weighed[0][number])
            for t, number in np.ndindex(symbols, chunks):
                first = start + number * CHUNK
                combine(plain[0][number], channel.shapes, t, h)
                if len(precision):
                    combine(weighed[0][number], channel.shapes, t, left)
                for s in range(first, min(first + CHUNK, count), LANES):
                    c, r, some = s - first, t * count + s, count - s
                    for b in range(antennas):
                        prefetch(y, (f, b, r + AHEAD))
                    for u in range(streams):
                        back = conj(turn(along, across, f, u, t, s))
                        total, power = make_complex(splat(0), splat(0)), splat(0)
                        for b in range(antennas):
                            own = conj(entry(left, u, b, c))
                            total += own * load_some(y[f, b], r, some)
                            power += real(own * entry(h, u, b, c))
                        prefetch(matched, (f, u, r + AHEAD))
                        prefetch(gram, (f, u, u, r + AHEAD))
                        store_some(matched[f, u], r, total * back, some)
                        store_some(gram[f, u, u], r, make_complex(power, splat(0)), some)
                        for v in range(u):
                            total = make_complex(splat(0), splat(0))
                            for b in range(antennas):
                                total += conj(entry(left, u, b, c)) * entry(h, v, b, c)
                            total = total * (back * turn(along, across, f, v, t, s))
                            prefetch(gram, (f, u, v, r + AHEAD))
                            prefetch(gram, (f, v, u, r + AHEAD))
                            store_some(gram[f, u, v], r, total, some)
                            store_some(gram[f, v, u], r, conj(total), some)
        for u in range(streams):
            repeat(matched[f, u], symbols * count)
            for v in range(streams):
                repeat(gram[f, u, v], symbols * count)


def products_of(
    channel: FactoredChannel, y: np.ndarray, precision: Precision | None
) -> tuple[np.ndarray, np.ndarray]:
    """hᴴPh and hᴴPy, for a precision that is the same in all symbols."""
    (frames, streams), (symbols, subcarriers) = channel.rows.shape[:2], channel.grid
    gram = arrays.empty(frames, streams, streams, 2, layout.period_width(symbols * subcarriers))
    matched, plain = arrays.empty(frames, streams, 2, y.shape[3]), channel.room()
    if precision:
        _products(channel, y, precision.planes, precision.period, plain, channel.room(), gram, matched)
    else:
        _products(channel, y, _WHITE, 1, plain, plain, gram, matched)
    return gram, matched
