"""Moving bits and LLRs between a user's code blocks and its streams (TS 38.212 §5.4.2 and §6.2.5)."""

from typing import NamedTuple

import numpy as np

from duidd.core.vectors.compiler import kernel


class RateMatching(NamedTuple):
    """Bit selection, interleaving and scrambling as one index map, for any layout of a frame's values.

    The two directions are each other's adjoints. `versions` has each frame's redundancy version.
    """

    places: np.ndarray  # uint32 [redundancy version, place in the streams]: the place in the code blocks
    signs: np.ndarray  # float32 [place in the streams]: −1 where scrambling flips the bit, 0 where none is

    def add_to_blocks(self, streams: np.ndarray, versions: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Bits may repeat, and their LLRs then add. `blocks` is changed, and returned."""
        _scatter(*self, np.ascontiguousarray(versions), _by_frame(streams), _by_frame(blocks))
        return blocks

    def fill_streams(self, blocks: np.ndarray, versions: np.ndarray, streams: np.ndarray) -> np.ndarray:
        """`streams` is overwritten, and returned."""
        _gather(*self, np.ascontiguousarray(versions), _by_frame(blocks), _by_frame(streams))
        return streams


def _by_frame(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(len(values), -1)


@kernel
def _scatter(
    places: np.ndarray, signs: np.ndarray, versions: np.ndarray, streams: np.ndarray, blocks: np.ndarray
) -> None:
    for frame in range(len(streams)):
        own, source, target = places[versions[frame]], streams[frame], blocks[frame]
        for at in range(len(own)):
            target[own[at]] += signs[at] * source[at]


@kernel
def _gather(
    places: np.ndarray, signs: np.ndarray, versions: np.ndarray, blocks: np.ndarray, streams: np.ndarray
) -> None:
    for frame in range(len(streams)):
        own, source, target = places[versions[frame]], blocks[frame], streams[frame]
        for at in range(len(own)):
            target[at] = signs[at] * source[own[at]]
