"""Philox4x32-10 (Salmon et al., 2011), a vector of counters at a time.

The key is the seed and the counter is (place, stream, frame), so a frame's numbers depend on nothing else.
They are laid out in groups of 16 counters, whatever the width of the vectors.
"""

import math

import numpy as np

from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import (
    as_floats,
    count_from,
    flip,
    high_product,
    load,
    make_complex,
    splat_word,
    sqrt,
    store,
    to_floats,
)
from duidd.core.vectors.vector_math import Vector, log, sin_cos, store_ahead
from duidd.core.vectors.vector_types import LANES

GROUP = 16


@inline
def _philox(seed: int, stream: int, frame: int, place: int) -> tuple[Vector, Vector, Vector, Vector]:
    a, b, c, d = count_from(place), splat_word(stream), splat_word(frame), splat_word(frame >> 32)
    low_key, high_key = splat_word(seed), splat_word(seed >> 32)
    for _ in range(10):
        a, b, c, d = (
            high_product(c, 0xCD9E8D57) ^ b ^ low_key,
            c * 0xCD9E8D57,
            high_product(a, 0xD2511F53) ^ d ^ high_key,
            a * 0xD2511F53,
        )
        low_key += 0x9E3779B9
        high_key += 0xBB67AE85
    return a, b, c, d


@inline
def _box_muller(radial: Vector, angular: Vector) -> Vector:
    """A complex normal of unit variance. The angle covers a half turn and the lowest bit mirrors it."""
    radius = sqrt(0 - log((to_floats(radial >> 1) + 0.5) * 2.0**-31))
    sine, cosine = sin_cos(to_floats(angular) * (math.pi * 2.0**-32))
    return make_complex(flip(radius * cosine, as_floats(angular << 31)), radius * sine)


@kernel
def fill_words(seed: int, stream: int, numbers: np.ndarray, out: np.ndarray) -> None:
    """`numbers` are the frames'. out: uint32 [frame, group, 4, GROUP]."""
    for frame in range(out.shape[0]):
        for place in range(0, out.shape[1] * GROUP, LANES):
            vectors = _philox(seed, stream, numbers[frame], place)
            for word in range(4):
                store(out, (frame, place // GROUP, word, place % GROUP), vectors[word])


def fill_normal(seed: int, stream: int, numbers: np.ndarray, out: np.ndarray) -> None:
    """out: complex planes [frame, row, 2, whole vectors]."""
    groups = -(-out.shape[-1] // (2 * GROUP))
    _fill_normal(seed, stream, numbers, np.empty((2, groups * 2 * GROUP), np.uint32), out)


@kernel
def _fill_normal(seed: int, stream: int, numbers: np.ndarray, words: np.ndarray, out: np.ndarray) -> None:
    """`words` holds a row's radial and angular numbers."""
    (frames, rows, _, width), groups = out.shape, words.shape[1] // (2 * GROUP)
    for frame in range(frames):
        for row in range(rows):
            # Two short loops, since the processor cannot overlap the turns of one long one.
            for place in range(0, groups * GROUP, LANES):
                a, b, c, d = _philox(seed, stream, numbers[frame], row * groups * GROUP + place)
                at = place + place // GROUP * GROUP
                store(words, (0, at), a)
                store(words, (1, at), b)
                store(words, (0, at + GROUP), c)
                store(words, (1, at + GROUP), d)
            for at in range(0, width, LANES):
                store_ahead(out, (frame, row, at), _box_muller(load(words, (0, at)), load(words, (1, at))))
