"""The work that a pass really does, once early exit and the steps' own reports have spared some."""

import functools
from collections import defaultdict

import numpy as np

from duidd.core.graph.stages import Stage
from duidd.core.graph.turns import Mask
from duidd.core.interfaces.reports import Shares, require_within_cost
from duidd.core.interfaces.step import Step
from duidd.core.support.frameworks import is_known
from duidd.core.support.lazy import Tensor


def _checked(step: Step, reported: Shares | None, iterations: Tensor | None = None) -> Shares:
    """A code block that has had no `iterations` was left out, whatever is reported of it."""
    if not reported or not is_known(*reported.values()):
        return {}
    called = None if iterations is None else iterations > 0
    require_within_cost(step, reported, called)
    return (
        reported if called is None else {name: np.where(called, each, 0) for name, each in reported.items()}
    )


class Work:
    """The loop only notes who took part in each step. The sums are made when they are read.

    Each frame counts by its weight. A pass that TensorFlow traces has no sums to read.
    """

    def __init__(self, weights: np.ndarray, owners: np.ndarray) -> None:
        """`weights` is [frame], and `owners` has each stream's user."""
        self._weights, self._owners = weights, owners
        self.reached: list[Mask] = []  # the frames, for each stage
        self._on_frames: list[tuple[Step, Mask]] = []
        self._on_streams: list[tuple[Step, Mask, Tensor]] = []
        self._on_whole_turn: list[tuple[Step, Mask, Tensor]] = []
        self._on_code_blocks: list[tuple[Stage, int, Tensor, int, Shares]] = []

    def reach_stage(self, active: Mask) -> None:
        self.reached.append(active)

    def on_frames(self, step: Step, frames: Mask) -> None:
        """The step has worked on the whole of these frames."""
        self._on_frames.append((step, frames))

    def on_streams(self, step: Step, chosen: Mask, reported: Shares | None = None) -> None:
        """The step has worked on the streams of the users `chosen`, [frame, user]."""
        self._on_streams.append((step, chosen, _checked(step, reported).get("mults", 1.0)))

    def on_whole_turn(self, step: Step, chosen: Mask, reported: Shares | None) -> None:
        """The step has worked on all streams of each frame that has a chosen user, for one of its turns."""
        self._on_whole_turn.append((step, chosen, _checked(step, reported).get("mults")))

    def on_code_blocks(
        self, stage: Stage, block_map: int, iterations: Tensor, users: int, reported: Shares | None
    ) -> None:
        """Of the decoder's `:N`, the code blocks of a map's `users` have had `iterations` [frame, block]."""
        shares = _checked(stage.decoders[0], reported, iterations)
        self._on_code_blocks.append((stage, block_map, iterations, users, shares))

    @property
    def frames(self) -> list[float]:
        """That reached each stage."""
        return (self.reached @ self._weights).tolist()

    @functools.cached_property
    def _decoder_calls(self) -> list[tuple[Stage, int, float, float, int]]:
        """With the iterations and the operations, each in whole calls for one frame."""
        calls = []
        for stage, number, done, users, reported in self._on_code_blocks:
            whole = done.shape[1] * stage.decoders[0].place.iterations
            shares = (
                (of_iterations := reported.get("iterations", 1)),
                reported.get("operations", of_iterations),
            )
            iterations, operations = ((self._weights @ (done * each)).sum() / whole for each in shares)
            calls.append((stage, number, iterations, operations, users))
        return calls

    @property
    def iterations(self) -> float:
        """As the decoders' costs count them, summed over the users; a user's are its code blocks' mean."""
        return float(
            sum(stage.decoder_iterations * calls * users for stage, _, calls, _, users in self._decoder_calls)
        )

    @property
    def shares(self) -> dict[Step, float]:
        """Each step's work, in units of its whole cost for one frame."""
        shares: dict[Step, float] = defaultdict(float)
        for step, frames in self._on_frames:
            shares[step] += self._weights @ frames
        for step, chosen, reported in self._on_streams:
            shares[step] += (self._weights @ (chosen[:, self._owners] * reported)).sum() / len(self._owners)
        for step, chosen, reported in self._on_whole_turn:
            calls = chosen.any(axis=1) * (1 if reported is None else reported.mean(axis=1))
            shares[step] += self._weights @ calls / step.place.turns
        for stage, number, _, calls, _ in self._decoder_calls:
            shares[stage.decoders[0]] += stage.decoder_shares[number] * calls
        return {step: float(share) for step, share in shares.items()}
