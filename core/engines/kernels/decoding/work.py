"""A call's `Work` in floating point: its buffers, the loop that updates the rows, and that loop's adjoint."""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels.decoding import adjoint, edges, emulation, min_sum, rules, sum_product
from duidd.core.engines.kernels.decoding.plan import Plan, Work
from duidd.core.maths.message_passing import MU, OFFSET, SCALE, XI
from duidd.core.vectors import arrays
from duidd.core.vectors.by_address import address_of
from duidd.core.vectors.vector_types import LANES


class Settings(NamedTuple):
    """The first fields of `Work`."""

    layered: bool
    sum_product: bool
    by_edge: bool
    weights: np.ndarray
    gamma: float
    discount: float
    limits: np.ndarray

    def loops(self) -> tuple[Any, Any]:
        if len(self.limits):
            return emulation.sweep, emulation.undo_row
        if self.by_edge:
            return edges.sweep, edges.undo_row
        if self.sum_product:
            return sum_product.sweep, adjoint.undo_sum_product
        if self.layered:
            return min_sum.layered, adjoint.undo_layered
        by_iteration = self.weights[:, 0].tolist()
        if self.weights.shape[1] > 1 or any(own[OFFSET] or own[SCALE] < 0 for own in by_iteration):
            return min_sum.with_offset, adjoint.undo_flooding
        is_damped = any(own[MU] or own[XI] or own[SCALE] != 1 for own in by_iteration)
        return min_sum.damped if is_damped else min_sum.plain, adjoint.undo_flooding


def _allocate(variables: int, edges: int, degree: int, slots: int, records: int, layered: bool) -> Any:
    return (
        arrays.empty(slots, variables),
        arrays.empty(slots + 1, variables),
        np.arange(slots + 1),
        arrays.empty(slots + records, edges),
        arrays.empty(records, edges if layered else variables) if records else arrays.empty(1, 0),
        arrays.empty(degree * LANES),
        np.empty(degree, np.uint32),
        arrays.zeros(variables),
        arrays.empty(rules.SCRATCH_ROWS, max(degree, sum_product.EDGES), LANES),
    )


class _OfThread(threading.local):
    """No result lies in a call's buffers, so the thread's next call of that shape has them again."""

    def __init__(self) -> None:
        self.buffers = functools.lru_cache(4)(_allocate)


_kept = _OfThread()


def buffers_for(plan: Plan, layered: bool, slots: int, records: int = 0) -> tuple[np.ndarray, ...]:
    """The fields of `Work` that follow its settings."""
    sizes = len(plan.blank), len(plan.places) * LANES, plan.degree
    return tuple(_kept.buffers(*sizes, slots, records, layered and records > 0))


def work_for(plan: Plan, settings: Settings, slots: int, undoes: bool = False) -> Work:
    """If it `undoes` the iterations for a gradient, it has a record for each."""
    fields: Any = settings + buffers_for(plan, settings.layered, slots, len(settings.weights) * undoes)
    (sweep, undo_row), row = settings.loops(), plan.blank
    addresses = [address_of(sweep, lambda: (plan, Work(*fields), 0, (row,) * 5, row))]
    if undoes:
        addresses.append(
            address_of(undo_row, lambda: (plan, Work(*fields), 0, 0, (row,) * 3, row.reshape(1, 1, 1, -1)))
        )
    return Work(*fields, *addresses)
