"""The seam between streams, which a detector sees, and code blocks, which a decoder sees.

LLRs travel between steps as streams. A link has a list of maps, and each map serves one call of a decoder.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from duidd.core.interfaces.code import Code
from duidd.core.interfaces.shape import LinkShape
from duidd.core.nr.rate_matching import RateMatching
from duidd.core.nr.sequences import Crc
from duidd.core.support.frameworks import numpy_for


@dataclass(frozen=True, eq=False)
class BlockMap:
    """The map of the paper's link: stream u is the one code block of user u, so nothing is moved."""

    users: range
    streams: range
    code: Code  # its `link.users` is the number of code blocks
    crc: Crc | None  # that each of them ends in

    @property
    def code_blocks(self) -> int:
        """In a frame."""
        return self.code.link.users

    @property
    def info_bits(self) -> int:
        """Of one user, over all its code blocks and with their CRCs."""
        return self.code_blocks * self.code.k // len(self.users)

    @property
    def carries_bit(self) -> np.ndarray:
        """bool [stream, n]: the places of the streams that hold a coded bit."""
        return np.ones((len(self.streams), self.code.link.n), bool)

    @property
    def has_gaps(self) -> bool:
        """Whether its streams have elements with no coded bit."""
        return False

    def to_blocks(self, llr: np.ndarray, versions: np.ndarray) -> np.ndarray:
        """LLRs [frame, stream, n] → [frame, code block, n], for redundancy `versions` [frame]."""
        return llr

    def to_streams(self, llr: np.ndarray, versions: np.ndarray) -> np.ndarray:
        """The way back."""
        return llr


@dataclass(frozen=True, eq=False)
class RateMatchedMap(BlockMap):
    """Where the bits of one user's streams lie among its code blocks, which are laid end to end."""

    matching: RateMatching
    link: LinkShape

    def at(self, stream_bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`places` and `signs`, with these indices' axes for that of all n."""
        return self.matching.located(*np.divmod(stream_bits, self.link.bits_per_symbol), self.code.link.n)

    @functools.cached_property
    def _everywhere(self) -> tuple[np.ndarray, np.ndarray]:
        return self.at(np.arange(self.link.n))

    @property
    def places(self) -> np.ndarray:
        """int32 [redundancy version, stream, n]; −1 where a stream has no coded bit."""
        return self._everywhere[0]

    @property
    def signs(self) -> np.ndarray:
        """float32 [stream, n]: −1 where scrambling flips the bit, and 0 where there is none."""
        return self._everywhere[1]

    @property
    def carries_bit(self) -> np.ndarray:
        ones = np.ones((1, self.code_blocks, self.code.link.n), np.int8)
        return np.asarray(self.to_streams(ones, np.zeros(1, np.int64))[0] != 0)

    @property
    def has_gaps(self) -> bool:
        return bool(self.matching.runs[:, 1].sum() < self.link.resource_elements)

    def _by_bit(self, streams: np.ndarray) -> np.ndarray:
        return streams.reshape(*streams.shape[:-1], -1, self.link.bits_per_symbol).swapaxes(-1, -2)

    def to_blocks(self, llr: np.ndarray, versions: np.ndarray) -> np.ndarray:
        blocks = np.zeros((len(llr), self.code_blocks, self.code.link.n), np.float32)
        rows = np.arange(len(llr) * len(self.streams)).reshape(len(llr), -1)
        self.matching.add_to_blocks(self._by_bit(llr.reshape(rows.size, -1)), rows, versions, blocks)
        return blocks

    def to_streams(self, llr: np.ndarray, versions: np.ndarray) -> np.ndarray:
        streams = np.empty((len(llr), len(self.streams), self.link.n), llr.dtype)
        self.matching.fill_streams(
            llr.reshape(len(llr), self.code_blocks, -1), versions, self._by_bit(streams)
        )
        return streams

    def sent(self, codewords: np.ndarray, versions: np.ndarray) -> np.ndarray:
        """Bits uint8 [frame, code block, n] → the scrambled bits of the streams, [frame, stream, n]."""
        return (self.to_streams(2 * codewords.view(np.int8) - 1, versions) > 0).view(np.uint8)


def owners_of(maps: Sequence[BlockMap]) -> np.ndarray:
    """Each stream's user."""
    return np.concatenate([np.repeat(each.users, len(each.streams) // len(each.users)) for each in maps])


def filled_up(parts: Sequence[Any]) -> Any:
    """Each map's information bits or LLRs [frame, user, bit] as one array [frame, user, bit].

    A user who has fewer bits than another repeats its own, so that any loss holds for it.
    """
    if len(parts) == 1:
        return parts[0]
    arrays, most = numpy_for(parts[0]), max(part.shape[2] for part in parts)
    repeated = [
        part if part.shape[2] == most else arrays.tile(part, [1, 1, -(-most // part.shape[2])])[..., :most]
        for part in parts
    ]
    return arrays.concatenate(repeated, axis=1)
