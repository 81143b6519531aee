"""Random numbers that belong to a frame, not to the order in which frames are computed."""

import math
import zlib
from enum import IntEnum

import numpy as np

from duidd.core.vectors import arrays, philox


class Purpose(IntEnum):
    """Frames of different purposes share no random number, even under one seed."""

    EVALUATE = 0  # what is reported
    TRAIN = 1
    TUNE = 2  # what choices are based on: training ranges, and a search's ranking


class FrameRandom:
    """Draws for some frames. Every result has `frames` as its first axis, and every call is fresh."""

    def __init__(self, seed: int, purpose: Purpose, first_frame: int, frames: int, use: int = 0) -> None:
        self.frames = frames
        self.held_out = purpose == Purpose.EVALUATE  # a finite set must draw from its evaluation part
        self._seed, self._numbers = seed, np.arange(first_frame, first_frame + frames)
        self._stream = purpose << 28 | use << 20

    @classmethod
    def _of(cls, seed: int, purpose: Purpose, numbers: np.ndarray, use: int) -> "FrameRandom":
        """For frames that need not be consecutive."""
        random = cls(seed, purpose, 0, 0, use)
        random.frames, random._numbers = len(numbers), numbers
        return random

    def _next(self) -> tuple[int, int, np.ndarray]:
        self._stream += 1
        return self._seed, self._stream, self._numbers

    def _seeds(self) -> np.ndarray:
        """int64 [frame], for generators that are not ours."""
        return zlib.crc32(f"{self._seed} {self._stream}".encode()) + self._numbers.astype(np.int64)

    def _words(self, count: int) -> np.ndarray:
        words = np.empty((self.frames, -(-count // (4 * philox.GROUP)), 4, philox.GROUP), np.uint32)
        philox.fill_words(*self._next(), words)
        return words.reshape(self.frames, -1)[:, :count]

    def bits(self, *shape: int) -> np.ndarray:
        count = math.prod(shape)
        octets = self._words(-(-count // 32)).view(np.uint8)
        return np.unpackbits(octets, axis=1, count=count).reshape(self.frames, *shape)

    def uniform(self, *shape: int) -> np.ndarray:
        """In (0, 1)."""
        return ((self._words(math.prod(shape)) + 0.5) * 2.0**-32).reshape(self.frames, *shape)

    def complex_normal(self, *shape: int) -> np.ndarray:
        """Circularly symmetric, of unit variance."""
        count = math.prod(shape)
        planes = arrays.empty(self.frames, 1, 2, arrays.padded(count))
        philox.fill_normal(*self._next(), planes)
        values = np.empty((self.frames, count), np.complex64)
        values.real, values.imag = planes[:, 0, 0, :count], planes[:, 0, 1, :count]
        return values.reshape(self.frames, *shape)

    def distinct(self, population: int | np.ndarray, count: int) -> np.ndarray:
        """[frame, count] different integers below `population`, which may differ from frame to frame."""
        remaining = np.reshape(population, (-1, 1)) - np.arange(count)
        chosen = (self.uniform(count) * remaining).astype(np.int64)  # ranks among those not yet taken
        for taken in range(count - 2, -1, -1):
            later = chosen[:, taken + 1 :]
            later += later >= chosen[:, taken, None]
        return chosen
