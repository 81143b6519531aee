"""The fast Fourier transform of many windows of samples, one in each lane, for any size.

It decimates in frequency and in place, so the bins end in the order of their reversed digits. The transposes
on the way in and out take the samples from where they lie, and put the wanted bins in order.
"""

import functools
import math

import numpy as np

from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import helper, inline, kernel
from duidd.core.vectors.fixed_shapes import as_scratch_vectors
from duidd.core.vectors.shuffles import as_pairs, transpose
from duidd.core.vectors.simd import imag, load, make_complex, real, rint, store
from duidd.core.vectors.vector_math import Vector, sin_cos
from duidd.core.vectors.vector_types import LANES

LEAST_LENGTH = LANES // 2  # of a window, and of the bins


@inline
def _in_every_lane(pairs: np.ndarray, place: int) -> Vector:
    return make_complex(pairs[np.uint64(2 * place)], pairs[np.uint64(2 * place + 1)])


@inline
def _around(middle: Vector, side: Vector) -> tuple[Vector, Vector]:
    """middle ∓ j·side."""
    return (
        make_complex(real(middle) + imag(side), imag(middle) - real(side)),
        make_complex(real(middle) - imag(side), imag(middle) + real(side)),
    )


@inline
def _odd_butterfly(x: np.ndarray, at: int, gap: int, radix: int, roots: np.ndarray, twiddle: int) -> None:
    """Inputs i and radix − i share a cosine and a sine. Their sums and differences go behind the samples."""
    size, half = len(roots) // 2, radix // 2 + 1
    first = total = load(x, (0, at, 0))
    for i in range(1, half):
        a, b = load(x, (0, at + i * gap, 0)), load(x, (0, at + (radix - i) * gap, 0))
        store(x, (0, size + i, 0), a + b)
        store(x, (0, size + radix - i, 0), b - a)
        total += a + b
    store(x, (0, at, 0), total)
    unit = size // radix
    for q in range(1, half):
        even, odd, angle = first, make_complex(0, 0), 0
        for i in range(1, half):
            angle += q * unit - size * (angle + q * unit >= size)
            root = _in_every_lane(roots, angle)
            even += load(x, (0, size + i, 0)) * real(root)
            odd += load(x, (0, size + radix - i, 0)) * imag(root)
        a, b = _around(even, odd)
        store(x, (0, at + q * gap, 0), a * _in_every_lane(roots, q * twiddle))
        store(x, (0, at + (radix - q) * gap, 0), b * _in_every_lane(roots, (radix - q) * twiddle))


@helper
def _split(work: np.ndarray, first: int, stop: int, span: int, radix: int, roots: np.ndarray) -> None:
    """Each transform of `span` samples from `first` to `stop` becomes `radix` shorter ones."""
    x, gap, step = as_scratch_vectors((), work), span // radix, len(roots) // 2 // span
    for j in range(gap):
        twiddle = j * step
        if radix == 4:
            once, twice = _in_every_lane(roots, twiddle), _in_every_lane(roots, 2 * twiddle)
            thrice, at = _in_every_lane(roots, 3 * twiddle), first + j
            while at < stop:  # a range would divide by its step
                a, b = load(x, (0, at, 0)), load(x, (0, at + gap, 0))
                c, d = load(x, (0, at + 2 * gap, 0)), load(x, (0, at + 3 * gap, 0))
                (one, three), two = _around(a - c, b - d), (a + c) - (b + d)
                store(x, (0, at, 0), (a + c) + (b + d))
                store(x, (0, at + gap, 0), one * once if j else one)
                store(x, (0, at + 2 * gap, 0), two * twice if j else two)
                store(x, (0, at + 3 * gap, 0), three * thrice if j else three)
                at += span
        elif radix == 2:
            for at in range(first + j, stop, span):
                a, b = load(x, (0, at, 0)), load(x, (0, at + gap, 0))
                store(x, (0, at, 0), a + b)
                store(x, (0, at + gap, 0), (a - b) * _in_every_lane(roots, twiddle))
        else:
            for at in range(first + j, stop, span):
                _odd_butterfly(x, at, gap, radix, roots, twiddle)


@helper
def _transform(x: np.ndarray, radices: np.ndarray, roots: np.ndarray) -> None:
    """After the first split each part is finished alone, while it is in the cache."""
    size = len(roots) // 2
    part = size // radices[0]
    _split(x, np.int64(0), size, size, radices[0], roots)
    for first in range(0, size, part):
        span = part
        for radix in radices[1:]:
            _split(x, first, first + part, span, radix, roots)
            span //= radix


@kernel
def _spectra(
    samples: np.ndarray,
    offsets: np.ndarray,
    before: tuple[np.ndarray, np.ndarray],
    turns: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scratch: tuple[np.ndarray, np.ndarray],
    result: np.ndarray,
) -> None:
    (constants, window), (radices, roots, inward, outward), (work, ramp) = before, tables, scratch
    flat, channel_floats = result.reshape(-1), result.shape[2] * result.shape[3]
    for row in range(0, offsets.shape[1], LANES):
        for start in range(0, len(inward), LANES):
            at = min(start, len(inward) - LANES)
            transpose(samples[at:], offsets[0, row:], work, inward[at:])
        for k in range(len(ramp)):
            turn = load(turns, (0, row)) + load(turns, (1, row)) * (k - len(ramp) // 2)
            sine, cosine = sin_cos((turn - rint(turn)) * math.pi)
            store(ramp, (k, 0), make_complex(cosine * cosine - sine * sine, 2 * sine * cosine))
        for channel in range(len(work)):
            x, constant = as_scratch_vectors((), work[channel:]), _in_every_lane(constants, channel)
            for n in range(len(window) // 2):
                store(x, (0, n, 0), (load(x, (0, n, 0)) - constant) * _in_every_lane(window, n))
            for n in range(len(window) // 2, len(roots) // 2):
                store(x, (0, n, 0), 0.0)
            _transform(x, radices, roots)
            for k in range(len(ramp)):
                place = outward[2 * k] // (2 * LANES)
                store(x, (0, place, 0), load(x, (0, place, 0)) * load(ramp, (k, 0)))
            for start in range(0, len(outward), LANES):
                at = min(start, len(outward) - LANES)
                transpose(x, outward[at:], flat[channel * channel_floats + at :], offsets[1, row:])


@functools.lru_cache(maxsize=512)
def _tables(size: int, length: int, channels: int, bins: range) -> tuple[int, tuple[np.ndarray, ...]]:
    """The vectors of a channel's work; the radices, the roots, and where each float of a row lies there."""
    radices, span, digits, places = [], size, np.array(bins) % size, np.zeros(len(bins), int)
    while span > 1:
        radices.append(radix := next(each for each in (4, *range(2, span + 1)) if span % each == 0))
        digits, digit = np.divmod(digits, radix)
        places += digit * (span := span // radix)
    room, roots = size + max(radices), as_pairs(np.exp(-2j * np.pi * np.arange(size) / size))
    inward, outward = (
        (LANES * (2 * each[..., None] + np.arange(2))).astype(np.int32).ravel()
        for each in (np.arange(length)[:, None] + room * np.arange(channels), places)
    )
    return room, (np.array(radices), roots, inward, outward)


def spectra(
    samples: np.ndarray,
    firsts: np.ndarray,
    window: np.ndarray,
    size: int,
    bins: range,
    turns: tuple[np.ndarray, np.ndarray] | None = None,
    constants: np.ndarray | None = None,
) -> np.ndarray:
    """Σₙ (samples[first + n] − constant)·window[n]·exp(−2πj·n·bin/size), as [frame, channel, row, bin].

    Args:
        samples: [sample, channel].
        firsts: [frame, row].
        window: At most `size` long.
        size: Of the transform.
        bins: They may be negative.
        turns: By which the result's phase is advanced in the middle bin, and from bin to bin: [frame, row].
        constants: [channel].
    """
    (frames, rows), channels = firsts.shape, samples.shape[1]
    assert min(len(bins), len(window)) >= LEAST_LENGTH
    assert len(window) <= size
    assert 0 <= firsts.min() <= firsts.max() <= len(samples) - len(window)
    room, tables = _tables(size, len(window), channels, bins)
    own = np.minimum(np.arange(arrays.padded(firsts.size)), firsts.size - 1)  # spare lanes repeat the last
    offsets = np.array([channels * firsts.take(own), len(bins) * (own + own // rows * rows * (channels - 1))])
    result = np.empty((frames, channels, rows, len(bins)), np.complex64)
    _spectra(
        as_pairs(samples).reshape(-1),
        2 * offsets,
        (as_pairs(np.zeros(channels) if constants is None else constants), as_pairs(window)),
        np.array([each.take(own) for each in turns] if turns else np.zeros(offsets.shape), np.float32),
        tables,
        (arrays.empty(channels, room, 2, LANES), arrays.empty(len(bins), 2, LANES)),
        result.view(np.float32),
    )
    return result
