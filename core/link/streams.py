"""The seam between what a detector sees, streams, and what a decoder sees, code blocks."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

Bits = TypeVar("Bits")  # the bits of a batch, or their LLRs, in any layout


def gathered(bits: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take(bits.reshape(len(bits), -1), places, axis=1)


def inverse_places(places: np.ndarray) -> np.ndarray:
    return np.argsort(places, axis=None).reshape(places.shape)


@dataclass(frozen=True, eq=False)
class StreamMap:
    """`places` [stream, n] has each sent bit's place among a frame's code blocks, laid end to end.

    With None, as on the paper's link, stream u is code block u and nothing is moved. Both directions are
    gathers, which the caller does in its own layout.
    """

    places: np.ndarray | None = None

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        assert self.places is not None
        return inverse_places(self.places)

    def to_streams(self, blocks: Bits, gather: Callable[[Bits, np.ndarray], Bits]) -> Bits:
        return blocks if self.places is None else gather(blocks, self.places)

    def to_blocks(self, streams: Bits, gather: Callable[[Bits, np.ndarray], Bits]) -> Bits:
        return streams if self.places is None else gather(streams, self._inverse)
