"""Whose turn it is, and who needs no more turns.

Masks and ranks are NumPy arrays, or tensors while TensorFlow traces a pass and their values are not known.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from duidd.core.support.frameworks import numpy_for
from duidd.core.support.lazy import Tensor

Mask = Any  # of booleans


def nobody(mask: Mask) -> bool:
    """Whether it is certain that the mask is empty."""
    return isinstance(mask, np.ndarray) and not np.count_nonzero(mask)


class Turn(NamedTuple):
    """The users that the next steps act on."""

    chosen: Mask  # [frame, user]
    apart: bool = False  # each is a row of its own; otherwise all users of a frame are chosen, or none
    members: Tensor | None = None  # [frame, group]: whose turn it is, settled or not; None is everybody's
    last: bool = True  # of its stage
    number: int = 0  # from 1 among groups, whichever of them were skipped

    @property
    def frames(self) -> Mask:
        """Those that have a chosen user."""
        return numpy_for(self.chosen).any(self.chosen, axis=1)


class Roster:
    """The order of each frame's users, and which are *settled*: their decoder has found a codeword.

    A frame is *active* until all its users are settled.
    """

    def __init__(self, frames: int, owners: np.ndarray) -> None:
        self._owners, self._users = owners, int(owners[-1]) + 1
        self.order = self._ranks = np.arange(self._users)[None].repeat(frames, axis=0)
        self.settled: Mask = np.zeros((frames, self._users), bool)
        self.active: Mask = np.ones(frames, bool)
        self.everybody = Turn(~self.settled)  # of the active frames

    def sort(self, priority: Tensor) -> None:
        """By the mean over each user's streams of `priority` [frame, stream], falling."""
        arrays = numpy_for(priority)
        means = np.eye(self._users, dtype=np.float32)[self._owners] / np.bincount(self._owners)
        self.order = arrays.argsort(-priority @ means.astype(np.float32), kind="stable")
        self._ranks = arrays.argsort(self.order, kind="stable")

    def turns(self, group: int | None, skip_settled: bool) -> Iterator[Turn]:
        """A stage's turns for groups of this size. Groups always skip settled users."""
        if group is None or group >= self._users:
            yield Turn(~self.settled, apart=True) if skip_settled else self.everybody
            return
        for start in range(0, self._users, group):
            stop = min(start + group, self._users)
            chosen = (self._ranks >= start) & (self._ranks < stop) & ~self.settled
            if not nobody(chosen):
                yield Turn(chosen, True, self.order[:, start:stop], stop == self._users, 1 + start // group)

    def settle(self, decoded: Mask, succeeded: Mask | None) -> None:
        """The users that were just `decoded` are settled if they have `succeeded`, and otherwise not."""
        self.settled = self.settled & ~decoded
        if succeeded is not None:
            self.settled = self.settled | (succeeded & decoded)

    def release_frames(self) -> bool:
        """Let the frames go whose users are all settled. Returns whether there may have been any."""
        done = numpy_for(self.settled).all(self.settled, axis=1)
        if nobody(done & self.active):
            return False
        self.active = ~done
        self.everybody = Turn(self.active[:, None] & np.ones(self._users, bool))
        return True
