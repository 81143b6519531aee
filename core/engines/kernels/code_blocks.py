"""The chosen users' code blocks on their way through a decoder, as bit planes.

On the paper's link they are the streams themselves. A rate-matched user's are [frame, code block, 1, bit].
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.air import layout
from duidd.core.air.block_map import BlockMap, RateMatchedMap, filled_up
from duidd.core.air.samples import Samples
from duidd.core.engines.kernels.attach import KernelDecoded
from duidd.core.engines.kernels.checks import checked
from duidd.core.engines.kernels.sparse_rows import Rows, SparseRows, map_state
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.graph.engine import DecoderCall, Decodings
from duidd.core.graph.mode import on_rows
from duidd.core.graph.parameters import Bound
from duidd.core.graph.turns import Turn
from duidd.core.interfaces.decoder import Decoder, Effort, Goal
from duidd.core.vectors import arrays


class Llrs(NamedTuple):
    """A decoder's input."""

    sparse: SparseRows
    take: Callable[[SparseRows, Rows], np.ndarray]  # gives the planes of some rows


class CodeBlocks:
    """Where each stream is a code block. `rows` are the streams that go to the decoder."""

    def __init__(self, tape: Tape, turn: Turn, rows: Rows) -> None:
        self._tape, self._turn, self.rows = tape, turn, rows

    def decode(
        self,
        way: Callable[..., KernelDecoded],
        decoder: Bound[Decoder],
        llr: Llrs,
        state: Any,
        goal: Goal,
        posterior: SparseRows,
        so_far: Decodings,
    ) -> DecoderCall[SparseRows]:
        """As `Engine.decode`, with the decoder's `way` to run."""
        inherited, (_, params) = map_state(self._take, state), on_rows(decoder, self.rows)
        result = way(self._tape, self._to_blocks(llr), inherited, params, self._goal(goal))
        kept = self.rows if result.kept is None else self.rows[result.kept]
        if result.decoded.posterior is not None:
            posterior |= SparseRows.of(kept, self._to_streams(result.decoded.posterior))
        info = self._patch(self.rows, checked(decoder.block, result.decoded.info))
        with_state = kept if result.with_state is None else self.rows[result.with_state, None]
        state = map_state(functools.partial(self._patch, with_state), result.decoded.state)
        decodings = Decodings(_joined(so_far.info, info), _joined(so_far.state, state))
        iterations, succeeded = self._for_all_frames(result.effort)
        reported = {name: np.zeros(iterations.shape) for name in result.effort.reported or {}}
        for name, share in (result.effort.reported or {}).items():
            reported[name][iterations > 0] = share.ravel()  # only a definition reports, and it never stops
        return DecoderCall(posterior, decodings, iterations, succeeded, reported)

    def _goal(self, goal: Goal) -> Goal:
        return goal

    def _to_blocks(self, llr: Llrs) -> np.ndarray:
        return llr.take(llr.sparse, self.rows)

    def _to_streams(self, blocks: np.ndarray) -> np.ndarray:
        return blocks

    def _patch(self, rows: Rows, values: np.ndarray) -> SparseRows:
        """A decoder's state need not have an axis of code blocks, unless users take turns."""
        return SparseRows.of(rows if values.shape[:2] == rows.shape else rows[:, 0], values)

    def _take(self, values: SparseRows) -> np.ndarray:
        return values.take(self._tape, self.rows if values.parts[0][0].ndim == 2 else self.rows[:, 0])

    def _for_all_frames(self, effort: Effort) -> tuple[np.ndarray, np.ndarray | None]:
        """`DecoderCall.iterations` and `DecoderCall.succeeded`."""

        def placed(values: np.ndarray) -> np.ndarray:
            whole = np.zeros(self._turn.chosen.shape, values.dtype)
            whole.reshape(-1)[self.rows] = values
            return whole

        return placed(effort.iterations), None if effort.succeeded is None else placed(effort.succeeded)


class RateMatchedBlocks(CodeBlocks):
    """One user, in the frames where it is chosen."""

    def __init__(self, tape: Tape, turn: Turn, samples: Samples, block_map: RateMatchedMap) -> None:
        self._user, self._link, self._code_link = block_map.users.start, samples.link, block_map.code.link
        self._frames, streams = turn.chosen[:, self._user].nonzero()[0], block_map.streams
        super().__init__(
            tape, turn, self._frames[:, None] * samples.link.users + np.arange(streams.start, streams.stop)
        )
        self._matching, self._versions = block_map.matching, samples.versions_of(self._user)[self._frames]
        self._soft_buffer = samples.harq.soft[self._user][self._frames] if samples.harq else None

    def _goal(self, goal: Goal) -> Goal:
        """A row is one user here, so it succeeds whole or not at all."""
        return goal._replace(each_settles=False, settled_posteriors=True)

    def _scattered(self, streams: np.ndarray, rows: Rows | None = None, start: Any = None) -> np.ndarray:
        """`rows` are the user's among `streams`, if not all."""
        own, flat = self._code_link, streams.reshape(-1, *streams.shape[-2:])
        rows = np.arange(len(flat)).reshape(self.rows.shape) if rows is None else rows
        blocks = arrays.zeros(len(rows), own.users, 1, arrays.padded(own.n)) if start is None else start
        self._matching.add_to_blocks(flat, rows, self._versions, blocks.reshape(len(rows), own.users, -1))
        return blocks

    def _gathered(self, blocks: np.ndarray) -> np.ndarray:
        link = self._link
        streams = arrays.empty(*self.rows.shape, link.bits_per_symbol, arrays.padded(link.resource_elements))
        self._matching.fill_streams(blocks.reshape(*blocks.shape[:2], -1), self._versions, streams)
        return streams

    def _to_blocks(self, llr: Llrs) -> np.ndarray:
        earlier = None if self._soft_buffer is None else layout.llr_planes(self._soft_buffer, self._code_link)
        if not self._tape.recording and (found := llr.sparse.in_place(self.rows)):
            return self._scattered(*found, earlier)
        blocks = self._scattered(streams := super()._to_blocks(llr), None, earlier)
        self._tape.record([streams], [blocks], lambda gradient: [self._gathered(gradient)])
        return blocks

    def _to_streams(self, blocks: np.ndarray) -> np.ndarray:
        streams = self._gathered(blocks)
        self._tape.record([blocks], [streams], lambda gradient: [self._scattered(gradient)])
        return streams

    def _patch(self, rows: Rows, values: np.ndarray) -> SparseRows:
        return SparseRows.of(rows[:, 0], values)

    def _for_all_frames(self, effort: Effort) -> tuple[np.ndarray, np.ndarray | None]:
        iterations = np.zeros((len(self._turn.chosen), self._code_link.users), np.int64)
        iterations[self._frames] = effort.iterations
        if effort.succeeded is None:
            return iterations, None
        succeeded = np.zeros_like(self._turn.chosen)
        succeeded[self._frames, self._user] = effort.succeeded.all(axis=1)
        return iterations, succeeded


def _joined(earlier: Any, later: Any) -> Any:
    return later if earlier is None or later is None else map_state(operator.or_, earlier, later)


def info_of_users(
    tape: Tape, all_rows: Rows, maps: Sequence[BlockMap], decodings: Sequence[Decodings]
) -> np.ndarray:
    """[frame, user, bit], filled up."""
    parts = []
    for block_map, each in zip(maps, decodings, strict=True):
        rows = all_rows[:, block_map.streams.start : block_map.streams.stop]
        parts.append(CodeBlocks(tape, Turn(None), rows)._take(each.info))
    by_user = [part.reshape(len(part), len(each.users), -1) for part, each in zip(parts, maps, strict=True)]
    whole = filled_up(by_user)

    def pullback(gradient: np.ndarray) -> Arrays:
        return [
            layout.folded(gradient[:, each.users.start : each.users.stop], each.info_bits).reshape(part.shape)
            for part, each in zip(parts, maps, strict=True)
        ]

    tape.record(parts, [whole], pullback)
    return whole
