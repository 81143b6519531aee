"""A map's code blocks on their way through a decoder, as tensors [frame, code block, n]."""

from typing import Any

import numpy as np

from duidd.core.air.block_map import BlockMap, RateMatchedMap
from duidd.core.air.samples import Samples
from duidd.core.engines.tensorflow.selection import Selection
from duidd.core.support.lazy import Tensor, tf


class CodeBlocks:
    """Where each stream is a code block."""

    def __init__(self, block_map: BlockMap, selection: Selection) -> None:
        self._selection = selection
        self._users: Any = np.array(block_map.users)  # whom the code blocks belong to
        self.apart = selection.turn.apart  # each code block is a row of its own; see `Goal`

    def inputs(self, llr: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The decoder's, from the streams' LLRs."""
        return self._selection.gathered((llr, state))

    def spread(self, result: Any) -> Any:
        """The decoder's result, with all code blocks of the map."""
        return self._selection.spread(result)

    def renewed(self, old: Any, new: Any) -> Any:
        return self._selection.renewed(old, new, self._users)

    def into_streams(self, streams: Tensor, posterior: Tensor) -> Tensor:
        """All `streams`, with the chosen users' LLRs from `posterior`."""
        return self.renewed(streams, posterior)

    def of_users(self, succeeded: Tensor) -> Tensor:
        """From [frame, code block] to what broadcasts to [frame, user]."""
        return succeeded


class _RateMatched(CodeBlocks):
    """One user, in every frame."""

    def __init__(self, block_map: RateMatchedMap, selection: Selection, samples: Samples) -> None:
        super().__init__(block_map, selection)
        self._map, self._users, self.apart = block_map, block_map.users.start, False
        self._soft_buffer = samples.harq.soft[self._users] if samples.harq else 0.0
        self._shape = samples.frames, block_map.code_blocks, block_map.code.link.n
        frame_starts = np.arange(samples.frames, dtype=np.int32) * self._shape[1] * self._shape[2]
        self._places = (
            block_map.places[samples.versions_of(self._users)].clip(0) + frame_starts[:, None, None]
        )

    def inputs(self, llr: Tensor, state: Any) -> tuple[Tensor, Any]:
        descrambled = llr[:, self._map.streams.start : self._map.streams.stop] * self._map.signs
        sums = tf.math.unsorted_segment_sum(descrambled, self._places, np.prod(self._shape))
        return tf.reshape(sums, self._shape) + self._soft_buffer, state

    def spread(self, result: Any) -> Any:
        return result

    def into_streams(self, streams: Tensor, posterior: Tensor) -> Tensor:
        start, stop = self._map.streams.start, self._map.streams.stop
        scrambled = tf.gather(tf.reshape(posterior, [-1]), self._places) * self._map.signs
        own = self.renewed(streams[:, start:stop], scrambled)
        return tf.concat([streams[:, :start], own, streams[:, stop:]], 1)

    def of_users(self, succeeded: Tensor) -> Tensor:
        return tf.reduce_all(succeeded, 1, keepdims=True)


def code_blocks_of(block_map: BlockMap, samples: Samples, selection: Selection) -> CodeBlocks:
    if isinstance(block_map, RateMatchedMap):
        return _RateMatched(block_map, selection, samples)
    return CodeBlocks(block_map, selection)
