"""A decoder's messages in another arithmetic, whose kernel lays them out in its own way."""

import numpy as np

from duidd.core.engines.kernels.decoding.decode import plan_of
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.maths.fixed_point import largest
from duidd.core.vectors import arrays
from duidd.core.vectors.integers import WIDTH
from duidd.core.vectors.vector_types import LANES


def edge_places(block: MessagePassing, integers: bool) -> tuple[np.ndarray, int]:
    """Where a codeword's state has each edge of the graph, row by row and check by check, and its size."""
    plan = plan_of(block, integers)
    width = WIDTH if integers else LANES // plan.words  # checks in a vector
    places = [
        ((first + check // width * degree + np.arange(degree)) * width + check % width).ravel()
        for _, first, degree, lanes, _ in sorted(plan.rows.tolist())
        for check in [np.arange(lanes // plan.words)[:, None]]
    ]
    return np.concatenate(places), len(plan.places) * width


def converted(
    tape: Tape, giver: MessagePassing, taker: MessagePassing, step: np.ndarray, state: np.ndarray
) -> np.ndarray:
    """`state` is […, place]. One of the decoders is in fixed point, with this `step`."""
    fixed = taker.fixed_point
    (source, _), (target, size) = (
        edge_places(each, bool(each.fixed_point) and not tape.recording) for each in (giver, taker)
    )
    moved = arrays.zeros(*state.shape[:-1], size)
    moved[..., target] = state[..., source]

    def pullback(gradient: np.ndarray) -> Arrays:
        d_state = arrays.zeros(*state.shape)
        d_state[..., source] = np.asarray(gradient)[..., target]
        return [d_state]

    tape.record([state], [moved], pullback)
    if fixed is None:
        # The next decoder's gradient of its state is sparse, until `np.asarray` fills it in.
        return np.asarray((Taped(tape, moved) * Taped(tape, step)).linear(np.copy, np.asarray).value)
    most = largest(fixed.posterior_bits)
    steps = (Taped(tape, moved) / Taped(tape, step)).linear(
        lambda x: np.rint(x).clip(-most, most), np.asarray
    )
    return np.asarray(steps.value if tape.recording else steps.value.astype(np.int16))
