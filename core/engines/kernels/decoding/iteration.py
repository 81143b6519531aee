"""One iteration of message passing, on the layout of `plan.py`."""

import numpy as np

from duidd.core.engines.kernels.decoding import emulation, rings
from duidd.core.engines.kernels.decoding.plan import Plan, Work, in_sweep
from duidd.core.vectors.by_address import call
from duidd.core.vectors.compiler import helper

Soon = tuple[tuple[np.ndarray, ...], tuple[int, ...]]  # four arrays, and the row of each that is needed next


@helper
def iterate(
    plan: Plan,
    work: Work,
    j: int,
    slot: int,
    old: np.ndarray,
    new: np.ndarray,
    record: np.ndarray,
    soon: Soon,
) -> None:
    """Iteration j, from the messages `old` to `new`, which may be the same array.

    Any `record` gets what the adjoint needs: φ if layered, or else the posteriors that φ follows from.
    Meanwhile it prefetches the j-th part of `soon`; more at once would stall it.
    """
    spare = work.posterior[work.order[-1]]
    buffers = work.posterior[work.order[slot]], spare, old, new, record
    due, size, part = record[:0], len(old) // 3 + 1, j
    for which in range(len(soon[0])):
        array, row = soon[0][which], soon[1][which]
        if row < len(array) and part >= 0:
            due = array[row, part * size : (part + 1) * size]
            part -= -(-array.shape[1] // size)
    if len(record) and not work.layered:
        rings.copy(buffers[0], 1.0, record)
    if not work.layered:
        rings.copy(work.channel[slot], 1.0, spare)
    sweep = in_sweep(plan, j)
    if len(record) and len(sweep.rows) < len(plan.rows):  # the other rows keep their messages
        rings.copy(old, 1.0, new)
    call(work.sweep, (sweep, work, np.int64(j), buffers, due))
    if not work.layered:
        rings.close(plan, spare)
        emulation.saturate(work, spare)
        work.order[slot], work.order[-1] = work.order[-1], work.order[slot]
