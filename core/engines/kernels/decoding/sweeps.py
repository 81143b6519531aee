"""Which loop updates the rows in floating point, and which one undoes that for a gradient."""

from typing import Any

import numpy as np

from duidd.core.engines.kernels.decoding import adjoint, edges, emulation, iteration, min_sum, sum_product
from duidd.core.engines.kernels.decoding.plan import Plan, Work
from duidd.core.maths.message_passing import MU, OFFSET, SCALE, XI
from duidd.core.vectors.by_address import address_of


def _loops(work: Work) -> tuple[Any, Any]:
    if len(work.limits):
        return emulation.sweep, emulation.undo_row
    if work.by_edge:
        return edges.sweep, edges.undo_row
    if work.sum_product:
        return sum_product.sweep, adjoint.undo_sum_product
    if work.layered:
        return min_sum.layered, adjoint.undo_layered
    by_iteration = work.weights[:, 0].tolist()
    if work.weights.shape[1] > 1 or any(own[OFFSET] or own[SCALE] < 0 for own in by_iteration):
        return min_sum.with_offset, adjoint.undo_flooding
    is_damped = any(own[MU] or own[XI] or own[SCALE] != 1 for own in by_iteration)
    return min_sum.damped if is_damped else min_sum.plain, adjoint.undo_flooding


def with_loops(plan: Plan, work: Work, undoes: bool) -> Work:
    """`work` with the addresses filled in."""
    (sweep, undo_row), row = _loops(work), work.sums
    work = work._replace(sweep=address_of(sweep, lambda: (plan, work, 0, (row,) * 5, row)))
    if not undoes:
        return work
    d_weights = np.empty((0,) * 4, np.float32)

    def address(loop: Any) -> int:
        return address_of(loop, lambda: (plan, work, 0, 0, (row,) * 3, d_weights))

    if len(plan.visits) == len(plan.rows) and len(plan.sweeps) == 2:
        return work._replace(undo_row=address(undo_row))
    return work._replace(undo_row=address(iteration.undo_in_sweep), undo_own_row=address(undo_row))
