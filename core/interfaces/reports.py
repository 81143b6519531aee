"""The work that a step says its frames took, as shares of the cost that it declares.

A share is float32 [frame, user], and its mean over the users is 1 where a frame took the whole cost.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from duidd.core.interfaces.step import Step
from duidd.core.support.errors import DuiddError
from duidd.core.support.frameworks import has_shape, ops
from duidd.core.support.lazy import Tensor

Shares = dict[str, Tensor]  # by the argument of `report_work`
_ROUNDING = 1e-5


class _Listener:
    def __init__(self, step: Step, shape: tuple[int, int]) -> None:
        self._step, self._shape, self.shares = step, shape, Shares()

    def add(self, name: str, work: Any) -> None:
        step, (frames, users), work = self._step, self._shape, ops.cast(work, ops.float32)
        who, declared = f"the {step.kind} '{step.name}'", step.cost()._reportable()[name]
        if not (has_shape(work, self._shape) or has_shape(work, [frames])):
            raise DuiddError(
                f"{who} reported `{name}` of shape {tuple(work.shape)}; it must be [frame] or "
                f"[frame, user] = {tuple(self._shape)}"
            )
        if not declared > 0:
            raise DuiddError(f"{who} reported `{name}`, but its cost() declares none")
        adds_up = name != "iterations"  # over the users
        if len(work.shape) == 1:
            work = work[:, None] / (users if adds_up else 1)
        share = ops.broadcast_to(work, self._shape) / (declared / (step.link.users if adds_up else 1))
        self.shares[name] = self.shares.get(name, 0.0) + ops.stop_gradient(share)


_listener = contextvars.ContextVar[_Listener | None]("listener", default=None)


@contextlib.contextmanager
def listening(step: Step, llr: Tensor) -> Iterator[Shares]:
    """What the step reports in a call on `llr` [frame, user, n]."""
    token = _listener.set(listener := _Listener(step, tuple(llr.shape[:2])))
    try:
        yield listener.shares
    finally:
        _listener.reset(token)


def report(**work: Any) -> None:
    for name, each in work.items():
        if each is not None and (listener := _listener.get()):
            listener.add(name, each)


def require_within_cost(
    step: Step, shares: Mapping[str, np.ndarray], called: np.ndarray | None = None
) -> None:
    """`called` [frame, user] are those that the step worked on, if not all."""
    for name, share in shares.items():
        who = f"the {step.kind} '{step.name}' in stage {step.place.stage} reported"
        counted = np.ones(share.shape, bool) if called is None else called
        if not (share[counted] >= 0).all():
            fault = "NaN" if np.isnan(share[counted]).any() else "a negative number"
            raise DuiddError(f"{who} {fault} as its `{name}`")
        most = (share.sum(axis=1, where=counted) / counted.sum(axis=1).clip(1)).max()
        if most > 1 + _ROUNDING:
            raise DuiddError(
                f"{who} {most:.5g} times the `{name}` that it declares; cost() must state the worst case"
            )
