"""Whether a training has helped, by block errors on the frames that are kept for tuning."""

import math

import numpy as np

from duidd.core.graph.parameters import Values, same_values
from duidd.core.support.errors import NumericalError
from duidd.studies.training.task import Task

_FEWEST_FRAMES, _MOST_FRAMES = 100, 8000
_CLEAR = 3  # deviations of a paired difference, at which more frames would not change its sign


def _excess_errors(
    task: Task, values: Values, reference: Values, most_frames: int, place: float, early_exit: bool
) -> tuple[float, float]:
    """Block errors beyond those of `reference`, and their deviation, at a `place` from 0 to 1 in the range.

    The frames are doubled until the sign is clear.
    """
    pairs = [[task.simulator(case, each, early_exit) for each in (values, reference)] for case in task.cases]
    levels = [min(np.interp(place, (0, 1), case.levels), case.bench.link.axis.ceiling) for case in task.cases]
    for frames in sorted({max(most_frames // share, _FEWEST_FRAMES) for share in (8, 4, 2, 1)}):
        groups = np.array(
            [
                [each.counts(at, frames).groups for each in pair]
                for pair, at in zip(pairs, levels, strict=True)
            ]
        )
        excess = groups[:, 0] - groups[:, 1]
        total, deviation = float(excess.sum()), math.sqrt(excess.var(axis=1).sum() * excess.shape[1])
        if abs(total) > _CLEAR * deviation + 2:
            break
    return total, deviation


def spoils_codewords(task: Task, values: Values, reference: Values) -> bool:
    """Whether `values` make clearly more block errors with early exit off, which hides that fault."""
    try:
        excess, deviation = _excess_errors(task, values, reference, _frames(task) // 8, 0.5, early_exit=False)
    except NumericalError:
        return True
    return excess > deviation + 2


def is_no_worse(task: Task, values: Values, reference: Values, spare_errors: int) -> bool:
    """Whether `values` spoil nothing, and make at most `spare_errors` more at the top of the range."""
    if same_values(values, reference):
        return True
    try:
        excess, _ = _excess_errors(task, values, reference, _frames(task), 1, early_exit=True)
    except NumericalError:
        return False
    return excess <= spare_errors and not spoils_codewords(task, values, reference)


def _frames(task: Task) -> int:
    return min(task.recipe.steps * task.recipe.batch // 2, _MOST_FRAMES)
