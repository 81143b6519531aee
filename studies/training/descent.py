"""Training by the gradient: Adam's loop, and what is kept if it diverges."""

import functools
from pathlib import Path

import numpy as np

from duidd.core.interfaces.randomness import Purpose
from duidd.core.support.errors import NumericalError
from duidd.core.support.progress import progress
from duidd.studies.training.gradients import Gradients, is_wild
from duidd.studies.training.state import Clock, State

_RECORDS = 100


def descend(gradients: Gradients, state: State, checkpoint: Path | None) -> tuple[np.ndarray, bool]:
    """The vector at the recipe's end or else the last good one, and whether training diverged.

    It has if the loss became NaN, or ended at three times the start's.
    """
    task, start = gradients.task, gradients.layout.flat(gradients.layout.start)

    def loss(vector: np.ndarray, frames: int) -> float:
        try:
            steps = range(task.recipe.steps - 1, task.recipe.steps - 1 + len(task.cases))
            return sum(_measure(gradients, vector, step, Purpose.TUNE, frames)[0] for step in steps)
        except NumericalError:
            return np.inf

    at_start = functools.cache(functools.partial(loss, start))
    finite = _run_steps(gradients, state, start, checkpoint)
    if finite and any(loss(state.vector, frames) <= 3 * at_start(frames) + 1e-3 for frames in (80, 800)):
        return state.vector, False
    records = (item["vector"] for item in reversed(state.history) if item["vector"] is not None)
    return next((vector for vector in records if loss(vector, 80) <= at_start(80)), start), True


def _run_steps(gradients: Gradients, state: State, start: np.ndarray, checkpoint: Path | None) -> bool:
    """False if the parameters led to NaN or infinity."""
    recipe, layout, losses = gradients.task.recipe, gradients.layout, []
    _measure(gradients, state.vector, 0, Purpose.TUNE, 1)  # compile before the clock starts
    clock = Clock(state, checkpoint)
    with progress("training", recipe.steps, state.step) as advance:
        while state.step < recipe.steps:
            batch, is_last = (state.step, Purpose.TRAIN, recipe.batch), state.step + 1 == recipe.steps
            try:
                loss, gradient = _measure(gradients, state.vector, *batch, draw_next=not is_last)
            except NumericalError:
                _measure(gradients, start, *batch)  # if this fails too, a block is at fault
                return False
            learnt = np.where(layout.is_buffer, gradient, 0)  # the buffers' change, which Adam must not see
            gradient = np.where(layout.is_buffer, 0, gradient)
            if recipe.adaptive:
                gradient = _tamed(gradient, loss, state)
            state.descend(gradient, recipe.rate_at(state.step), layout.low, layout.high)
            state.vector += learnt
            losses.append(loss)
            if state.step % max(1, recipe.steps // _RECORDS) == 0 or is_last:
                state.record(float(np.mean(losses)))
                losses = []
            clock.tick()
            advance(1)
    return True


def _measure(
    gradients: Gradients,
    vector: np.ndarray,
    step: int,
    purpose: Purpose,
    frames: int,
    draw_next: bool = False,
) -> tuple[float, np.ndarray]:
    """It raises for a gradient that is not finite, unless the recipe tames that."""
    loss, gradient = gradients.measure(vector, step, purpose, frames, draw_next)
    if not (gradients.task.recipe.adaptive or np.isfinite(gradient).all()):
        suspects = ", ".join(gradients.suspects(gradient))
        raise NumericalError(f"the gradient is NaN or infinite; check {suspects} and the step after")
    return loss, gradient


def _tamed(gradient: np.ndarray, loss: float, state: State) -> np.ndarray:
    """A wild gradient is cut to the size of a usual one, or Adam would follow it and then stand still."""
    state.mean_loss += (loss - state.mean_loss) / (state.step + 1)
    if not is_wild(gradient, state.mean_loss):
        return gradient
    state.wild_steps += 1
    finite = np.nan_to_num(gradient, posinf=0, neginf=0)
    return np.asarray(finite * abs(state.mean_loss) / (np.abs(finite).max() or 1))
