"""The work that a pass really does, once early exit has spared some."""

import functools
from collections import defaultdict

import numpy as np

from duidd.core.graph.stages import Stage
from duidd.core.graph.turns import Mask
from duidd.core.interfaces.step import Step
from duidd.core.support.lazy import Tensor


class Work:
    """The loop only notes who took part in each step. The sums are made when they are read.

    Each frame counts by its weight. A pass that TensorFlow traces has no sums to read.
    """

    def __init__(self, weights: np.ndarray, owners: np.ndarray) -> None:
        """`weights` is [frame], and `owners` has each stream's user."""
        self._weights, self._owners = weights, owners
        self._reached: list[Mask] = []
        self._on_frames: list[tuple[Step, Mask]] = []
        self._on_streams: list[tuple[Step, Mask]] = []
        self._on_whole_turn: list[tuple[Step, Mask]] = []
        self._on_code_blocks: list[tuple[Stage, int, Tensor, int]] = []

    def reach_stage(self, active: Mask) -> None:
        self._reached.append(active)

    def on_frames(self, step: Step, frames: Mask) -> None:
        """The step has worked on the whole of these frames."""
        self._on_frames.append((step, frames))

    def on_streams(self, step: Step, chosen: Mask) -> None:
        """The step has worked on the streams of the users `chosen`, [frame, user]."""
        self._on_streams.append((step, chosen))

    def on_whole_turn(self, step: Step, chosen: Mask) -> None:
        """The step has worked on all streams of each frame that has a chosen user, for one of its turns."""
        self._on_whole_turn.append((step, chosen))

    def on_code_blocks(self, stage: Stage, block_map: int, iterations: Tensor, users: int) -> None:
        """Of the decoder's `:N`, the code blocks of a map's `users` have had `iterations` [frame, block]."""
        self._on_code_blocks.append((stage, block_map, iterations, users))

    @property
    def frames(self) -> list[float]:
        """That reached each stage."""
        return (self._reached @ self._weights).tolist()

    @functools.cached_property
    def _decoder_calls(self) -> list[tuple[Stage, int, float, int]]:
        """With the work in whole calls for one frame, in place of the iterations."""
        calls = []
        for stage, number, done, users in self._on_code_blocks:
            whole = done.shape[1] * stage.decoders[0].place.iterations
            calls.append((stage, number, float((self._weights @ done).sum() / whole), users))
        return calls

    @property
    def iterations(self) -> float:
        """As the decoders' costs count them, summed over the users; a user's are its code blocks' mean."""
        return float(
            sum(stage.decoder_iterations * calls * users for stage, _, calls, users in self._decoder_calls)
        )

    @property
    def shares(self) -> dict[Step, float]:
        """Each step's work, in units of its whole cost for one frame."""
        shares: dict[Step, float] = defaultdict(float)
        stream_shares = np.bincount(self._owners) / len(self._owners)  # of each user
        for step, frames in self._on_frames:
            shares[step] += self._weights @ frames
        for step, chosen in self._on_streams:
            shares[step] += self._weights @ chosen @ stream_shares
        for step, chosen in self._on_whole_turn:
            shares[step] += self._weights @ chosen.any(axis=1) / step.place.turns
        for stage, number, calls, _ in self._decoder_calls:
            shares[stage.decoders[0]] += stage.decoder_shares[number] * calls
        return {step: float(share) for step, share in shares.items()}
