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


def is_no_worse(task: Task, values: Values, reference: Values, spare_errors: int) -> bool:
    """Whether `values` make at most `spare_errors` more block errors, at the top of the range of levels.

    Nor may they make clearly more with early exit off. It would hide values that spoil a codeword once it
    is found.
    """
    if same_values(values, reference):
        return True
    frames = min(task.recipe.steps * task.recipe.batch // 2, _MOST_FRAMES)
    try:
        if _excess_errors(task, values, reference, frames, 1, early_exit=True)[0] > spare_errors:
            return False
        excess, deviation = _excess_errors(task, values, reference, frames // 8, 0.5, early_exit=False)
    except NumericalError:
        return False
    return excess <= deviation + 2
