"""The work that a pass really does, once early exit has spared some."""

from collections import defaultdict

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.turns import Mask, Turn, is_known
from duidd.core.interfaces.step import Step
from duidd.core.support.lazy import Tensor


class Work:
    """Each frame counts by its weight. Nothing is counted while TensorFlow traces a pass.

    Attributes:
        frames: That reached each stage.
        shares: Each step's work, in units of its whole cost for one frame.
        iterations: Of the decoders, summed over the users; a user's are the mean over its code blocks.
    """

    def __init__(self, samples: Samples, owners: np.ndarray) -> None:
        self._weights = np.ones(samples.frames) if samples.weights is None else samples.weights
        self._stream_shares = np.bincount(owners) / len(owners)  # of each user
        self.frames: list[float] = []
        self.shares: dict[Step, float] = defaultdict(float)
        self.iterations = 0.0

    def _sum(self, by_frame: Tensor) -> float:
        return float(self._weights @ by_frame) if is_known(by_frame) else 0.0

    def reach_stage(self, active: Mask) -> None:
        self.frames.append(self._sum(active))

    def on_frames(self, step: Step, frames: Mask) -> None:
        """The step has worked on the whole of these frames."""
        self.shares[step] += self._sum(frames)

    def on_streams(self, step: Step, turn: Turn) -> None:
        """The step has worked on the chosen users' streams."""
        if is_known(turn.chosen):
            self.shares[step] += self._sum(turn.chosen @ self._stream_shares)

    def on_whole_turn(self, step: Step, turn: Turn) -> None:
        """The step has worked on all streams of each frame that has a chosen user, for one of its turns."""
        if is_known(turn.chosen):
            self.shares[step] += self._sum(turn.chosen.any(axis=1)) / step.place.turns

    def on_code_blocks(self, decoder: Step, iterations: Tensor, users: int, share: float) -> None:
        """`iterations` [frame, code block] are those of so many `users`, who are this `share` of its cost."""
        if is_known(iterations):
            mean = self._sum(iterations.mean(axis=1))
            self.iterations += mean * users
            self.shares[decoder] += share * mean / decoder.place.iterations
