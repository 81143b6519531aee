"""The kernel inside a TensorFlow graph, for a decoder whose own `decode` calls `pass_messages`."""

from typing import Any

import numpy as np

from duidd.core.air import layout
from duidd.core.engines.kernels.attach import Goal
from duidd.core.engines.kernels.decoding.decode import decode, fitted, plan_of, state_size
from duidd.core.engines.kernels.mix import ONE
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow.foreign import as_operation
from duidd.core.interfaces.decoder import Decoded
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.nests import leaves


def pass_messages(block: MessagePassing, llr: Tensor, state: Tensor | None, table: Tensor) -> Decoded:
    link = block.link

    def run(given: tuple[np.ndarray, ...], recording: bool) -> tuple[Tape, Decoded]:
        sources = [layout.llr_planes(given[0], link), *map(np.array, given[1:])]  # TensorFlow's are read-only
        tape = Tape(sources if recording else ())
        weights, by_edge = fitted(tape, block, sources[1])
        inherited = None if state is None else sources[2]
        return tape, decode(tape, block, sources[0], inherited, ONE, weights, Goal(), by_edge).decoded

    def forward(given: tuple[np.ndarray, ...]) -> Any:
        posterior, info, messages = run(given, False)[1]
        return layout.natural_llr(posterior, link), info, messages

    def adjoint(given: tuple[np.ndarray, ...], gradients: tuple[np.ndarray, ...]) -> Any:
        (tape, decoded), (d_posterior, d_info, d_state) = run(given, True), gradients
        seeds = layout.llr_planes(d_posterior, link), np.array(d_info), np.array(d_state)
        d_llr, *others = tape.gradients(*zip(decoded, seeds, strict=True))
        return layout.natural_llr(d_llr, link), *others

    sizes = link.n, block.place.code.k, state_size(plan_of(block))
    like = [tf.TensorSpec([*llr.shape[:2], size]) for size in sizes]
    return Decoded(*as_operation(forward, adjoint, leaves([llr, table, state]), like))
