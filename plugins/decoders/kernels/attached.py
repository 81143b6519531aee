"""`ldpc` by its kernels."""

import numpy as np

from duidd.core import Decoded, Params
from duidd.core.engines.kernels.attach import Effort, Goal, stands_in_for
from duidd.core.engines.kernels.tape import Tape
from duidd.plugins.decoders.kernels.decode import decode, plan_for, weight_table
from duidd.plugins.decoders.ldpc import Ldpc


@stands_in_for(Ldpc, "decode")
def ldpc(
    block: Ldpc, tape: Tape, llr: np.ndarray, state: np.ndarray | None, params: Params, goal: Goal
) -> tuple[Decoded, Effort]:
    plan = plan_for(block.place.code.graph, block._row_order, block.link.bits_per_symbol)
    return decode(
        tape, plan, llr, state, params.get("gamma"), weight_table(tape, params), goal, **block._variant
    )
