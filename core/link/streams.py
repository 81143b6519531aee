"""The seam between what a detector sees, streams, and what a decoder sees, code blocks.

LLRs travel between steps as streams. On the paper's link, stream u is user u's one code block, so there is
no map and nothing is moved.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from duidd.core.interfaces.code import Code
from duidd.core.vectors.compiler import kernel


@kernel
def _pick(values: np.ndarray, places: np.ndarray, picked: np.ndarray) -> None:
    for at in range(len(places)):
        picked[at] = values[np.uint32(max(places[at], 0))]


@dataclass(frozen=True, eq=False)
class UserMap:
    """Where the bits of one user's streams lie among its code blocks, which are laid end to end.

    Bits may repeat, and their LLRs then add. The engines do the same moves in their own layouts.
    """

    streams: range
    code: Code  # its `link.users` is the number of code blocks
    places: np.ndarray  # int32 [redundancy version, layer, n]; −1 where a stream has no coded bit
    signs: np.ndarray  # float32 [layer, n]: −1 where scrambling flips the bit, and 0 where there is none

    @property
    def info_bits(self) -> int:
        return self.code.link.users * self.code.k

    def pick(self, blocks: np.ndarray, versions: np.ndarray) -> np.ndarray:
        """[frame, code block, n] → [frame, layer, n], not scrambled."""
        picked = np.empty((len(blocks), *self.places.shape[1:]), blocks.dtype)
        for own, at, row in zip(blocks, versions, picked, strict=True):
            _pick(own.ravel(), self.places[at].ravel(), row.ravel())
        return picked

    def to_blocks(self, llr: np.ndarray, versions: np.ndarray) -> np.ndarray:
        shape = self.code.link.users, self.code.link.n
        sums = [
            np.bincount(self.places[at].clip(0).ravel(), (own * self.signs).ravel(), shape[0] * shape[1])
            for own, at in zip(llr, versions, strict=True)
        ]
        return np.array(sums, np.float32).reshape(-1, *shape)


StreamMap = Sequence[UserMap]


def owners(users: StreamMap, streams: int) -> np.ndarray:
    """Each stream's user."""
    return (
        np.repeat(range(len(users)), [len(each.streams) for each in users]) if users else np.arange(streams)
    )


def filled_up(users: StreamMap, user: UserMap) -> np.ndarray:
    """Users' information bits share one array. Those who have fewer repeat theirs, so that any loss holds."""
    return np.arange(max(each.info_bits for each in users)) % user.info_bits
