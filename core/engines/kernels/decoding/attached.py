"""Any `MessagePassing` decoder on the kernel. Only its weights come from its definition."""

import numpy as np

from duidd.core.engines.kernels import bridge
from duidd.core.engines.kernels.attach import Goal, KernelDecoded, stands_in_for
from duidd.core.engines.kernels.decoding.decode import decode, fitted
from duidd.core.engines.kernels.decoding.fixed import FixedDecoder
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.engine import not_finite
from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.interfaces.step import Params


def weights_of(
    block: MessagePassing, tape: Tape, params: Params
) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """The table, γ, and whether the table is by edge."""
    if kernel := kernel_of(block, "message_weights"):
        return kernel(tape, params)
    table, gamma = bridge.call(tape, block, definitions.message_weights, params)
    if not np.isfinite(table).all():  # a minimum would hide it
        raise not_finite(block)
    table, by_edge = fitted(tape, block, table)
    return table, gamma, by_edge


@stands_in_for(MessagePassing, "decode")
def message_passing(
    block: MessagePassing, tape: Tape, llr: np.ndarray, state: np.ndarray | None, params: Params, goal: Goal
) -> KernelDecoded:
    table, gamma, by_edge = weights_of(block, tape, params)
    if block.fixed_point:
        return FixedDecoder(tape, block, table, gamma, by_edge, params["step"]).decode(llr, state, goal)
    return decode(tape, block, llr, state, gamma, table, goal, by_edge)
