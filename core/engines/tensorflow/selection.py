"""A turn's users within tensors that always hold everybody."""

import functools
from typing import Any

import numpy as np

from duidd.core.graph.turns import Turn
from duidd.core.support.frameworks import is_known
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.nests import map_present


def as_known(values: Tensor) -> Any:
    """As a NumPy array, unless a pass is being traced."""
    return np.asarray(values) if tf.executing_eagerly() else values


def _where(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`mask` has the leading axes."""
    return tf.where(mask[(..., *[None] * (len(new.shape) - len(mask.shape)))], new, old)


class Selection:
    def __init__(self, turn: Turn, owners: np.ndarray) -> None:
        self.turn = turn
        self._users = int(owners[-1]) + 1
        self._everybody = is_known(turn.chosen) and turn.chosen.all()
        # Users with several layers differ in size, so none can be picked out and all are computed.
        self._members = turn.members if self._users == len(owners) else None

    def gathered(self, values: Any) -> Any:
        """Of tensors [frame, user, …], the turn's members, so that a step spends no work on the others."""
        if self._members is None:
            return values
        return map_present(lambda each: tf.gather(each, self._members, batch_dims=1), values)

    def spread(self, values: Any) -> Any:
        """What was `gathered`, back in its places. The other users' values are of no use."""
        if self._members is None:
            return values
        places = tf.argmax(tf.one_hot(self._members, self._users), axis=1)
        return map_present(lambda each: tf.gather(each, places, batch_dims=1), values)

    def renewed(self, old: Any, new: Any, users: Any) -> Any:
        """`new` for the chosen users and otherwise `old`, which is zero if None.

        `users` are those of the tensors' second axis, or the one user that they belong to.
        """
        if self._everybody or new is None or new is old:
            return new
        chosen = tf.gather(self.turn.chosen, users, axis=1)
        old = map_present(tf.zeros_like, new) if old is None else old

        def renew(after: Tensor, before: Tensor) -> Tensor:
            by_user = after.shape[: len(chosen.shape)] == chosen.shape  # a decoder's state need not be
            return _where(chosen if by_user else tf.reduce_any(chosen, 1), after, before)

        return map_present(renew, new, old)

    def renewed_frames(self, old: Any, new: Any) -> Any:
        """`new` for the frames that have a chosen user, and otherwise `old`."""
        if self._everybody or new is None:
            return new
        return map_present(functools.partial(_where, tf.reduce_any(self.turn.chosen, 1)), new, old)
