"""`modes.py` on planes [frame, stream, antenna, 2, curve, subcarrier or delay]."""

import functools

import numpy as np

from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import first_lanes, load, load_first, splat, store_first, where
from duidd.core.vectors.vector_math import Vector
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners.modes import TINY, WIDEST_BAND, cosines, delays

Three = tuple[Vector, Vector, Vector]
_NO_GAINS = np.zeros((0, 0, 0), np.float32)


@functools.lru_cache(maxsize=512)
def _edges(subcarriers: int) -> np.ndarray:
    return np.array([0, *(band.stop for band, _ in cosines(subcarriers))])


@functools.lru_cache(maxsize=128)
def _factor(width: int, back: bool, power: int) -> np.ndarray:
    """One band's transform [from, to], padded to the widest."""
    ((_, matrix),), factor = cosines(width), arrays.zeros(width, WIDEST_BAND)
    factor[:, :width] = (matrix if back else matrix.T) ** power
    return factor


@inline
def _plus(sums: Three, row: Three, value: float) -> Three:
    return sums[0] + row[0] * value, sums[1] + row[1] * value, sums[2] + row[2] * value


@inline
def _put(target: np.ndarray, at: int, sums: Three, count: int) -> None:
    store_first(target, at, sums[0], count)
    store_first(target, at + LANES, sums[1], count - LANES)
    store_first(target, at + 2 * LANES, sums[2], count - 2 * LANES)


@kernel
def _transform(
    values: np.ndarray,
    gains: np.ndarray,
    edges: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray],
    live: np.ndarray,
    result: np.ndarray,
) -> None:
    """Of [group, row, curve, place], with `gains` [group, curve, place]. Places of no gain are left out.

    Four rows of three vectors are summed at a time, which the registers of any CPU hold.
    """
    groups, rows, curves, _ = values.shape
    for g, m, band in np.ndindex(groups, curves, len(edges) - 1):
        start, width, count = edges[band], edges[band + 1] - edges[band], 0
        factor = factors[0] if width == len(factors[0]) else factors[1]
        for place in range(width):
            live[count] = place
            count += gains[g, m, start + place] != 0 if len(gains) else True
        for row in range(0, rows, 4):
            j, k, n = min(row + 1, rows - 1), min(row + 2, rows - 1), min(row + 3, rows - 1)
            first, second = values[g, row, m, start:], values[g, j, m, start:]
            third, fourth = values[g, k, m, start:], values[g, n, m, start:]
            for to in range(0, width, 3 * LANES):
                a = b = c = d = splat(0), splat(0), splat(0)
                for number in range(count):
                    at = live[number]
                    line = (
                        load(factor, (at, to)),
                        load(factor, (at, to + LANES)),
                        load(factor, (at, to + 2 * LANES)),
                    )
                    if len(gains):
                        gain = gains[g, m, np.uint64(start + at)]
                        line = line[0] * gain, line[1] * gain, line[2] * gain
                    a, b = _plus(a, line, first[at]), _plus(b, line, second[at])
                    c, d = _plus(c, line, third[at]), _plus(d, line, fourth[at])
                _put(result[g, row, m], start + to, a, width - to)
                _put(result[g, j, m], start + to, b, width - to)
                _put(result[g, k, m], start + to, c, width - to)
                _put(result[g, n, m], start + to, d, width - to)


def by_band(values: np.ndarray, back: bool, power: int = 1, gains: np.ndarray = _NO_GAINS) -> np.ndarray:
    """The cosine transform along the last axis, of the values times any `gains`."""
    size, result = values.shape[-1], arrays.empty(*values.shape)
    edges, shape = _edges(size), (1, -1, 1, size)
    if len(gains):
        gains = np.ascontiguousarray(gains, np.float32).reshape(-1, *values.shape[-2:])
        shape = len(gains), -1, values.shape[-2], size
    factors = _factor(int(edges[1]), back, power), _factor(int(size - edges[-2]), back, power)
    given = np.ascontiguousarray(values, np.float32).reshape(shape)
    _transform(given, gains, edges, factors, np.empty(WIDEST_BAND, np.uint32), result.reshape(shape))
    return result


def transformed(values: Taped, back: bool, power: int = 1) -> Taped:
    return values.linear(lambda given: by_band(given, back, power), lambda d: by_band(d, not back, power))


def to_delays(values: Taped) -> Taped:
    return transformed(values, back=False)


def smoothed(modes: Taped, gains: Taped) -> Taped:
    """`to_subcarriers(modes·gains)`, with one gain for all antennas."""
    result = by_band(modes.value, back=True, gains=gains.value)
    if not modes.tape.recording:
        return Taped(modes.tape, result)
    weighed = modes * gains
    return weighed.derive(result, (weighed, lambda d: by_band(d, back=False)))


@kernel
def _power(modes: np.ndarray, edges: np.ndarray, power: np.ndarray) -> None:
    """Of [group, antenna and part, curve, delay]: the mean of |mode|² over the antennas and the bands."""
    groups, rows, curves, _ = modes.shape
    for g, m in np.ndindex(groups, curves):
        for delay in range(0, edges[1], LANES):
            total = count = splat(0)
            for band in range(len(edges) - 1):
                at, some, squares = edges[band] + delay, edges[band + 1] - edges[band] - delay, splat(0)
                for row in range(rows):
                    value = load_first(modes, (g, row, m, at), some)
                    squares += value * value
                total, count = total + squares, count + where(first_lanes(some), rows / 2, 0)
            for band in range(len(edges) - 1):
                some = edges[band + 1] - edges[band] - delay
                store_first(power, (g, m, edges[band] + delay), total / count, some)


@functools.lru_cache(maxsize=16)
def _averaging(subcarriers: int) -> np.ndarray:
    members = np.eye(delays(subcarriers).max() + 1, dtype=np.float32)[delays(subcarriers)]
    return np.asarray(members / members.sum(axis=0))


def wiener_gains(modes: Taped, noise: Taped | np.ndarray) -> Taped:
    values = np.ascontiguousarray(modes.value, np.float32)
    frames, streams, antennas, _, curves, size = values.shape
    power = arrays.empty(frames * streams, curves, size)
    _power(values.reshape(len(power), -1, curves, size), _edges(size), power)

    def pullback(d_power: np.ndarray) -> np.ndarray:
        return np.asarray((d_power @ _averaging(size)).take(delays(size), axis=-1) * (2 / antennas) * values)

    found = modes.derive(power.reshape(frames, streams, 1, 1, curves, size), (modes, pullback))
    return (1 - noise * (1 / (found + TINY))).relu()
