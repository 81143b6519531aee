"""`bcjr`, and the weights of `ldpc` without TensorFlow. Message passing itself is the engine's."""

import numpy as np

from duidd.core import Decoded, Params
from duidd.core.engines.kernels.attach import Effort, Goal, KernelDecoded, stands_in_for
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.maths.message_passing import MU, OFFSET, SCALE, XI
from duidd.plugins.decoders.bcjr import Bcjr
from duidd.plugins.decoders.kernels import trellis
from duidd.plugins.decoders.ldpc import Ldpc

_COLUMNS = {"mu": (MU, 0), "xi": (XI, 0), "scale": (SCALE, 1), "offset": (OFFSET, 0)}  # place, default


@stands_in_for(Ldpc, "message_weights")
def ldpc(block: Ldpc, tape: Tape, params: Params) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """The table [iteration, edge or row or 1, 4], γ, and whether the table is by edge."""
    grain, graph = block.grain, block._graph
    by_edge = grain == "edge" or (grain == "layer" and block.sum_product)
    spread = graph.base_edges[:, 0] if by_edge and grain == "layer" else slice(None)
    factors = {name: params[key][..., spread] for name in _COLUMNS if (key := f"{grain}_{name}") in params}
    values = {name: params[name][:, None] if name in params else each[1] for name, each in _COLUMNS.items()}
    table = np.empty((len(params["mu"]), factors["scale"].shape[-1] if factors else 1, 4), np.float32)
    for name, (column, _) in _COLUMNS.items():
        table[..., column] = values[name] * factors.get(name, 1)

    def pullback(d_table: np.ndarray) -> Arrays:
        gradients = {}
        for name, (column, _) in _COLUMNS.items():
            d_factor = d_table[..., column] * values[name]
            gradients[name] = (d_table[..., column] * factors.get(name, 1)).sum(axis=1)
            gradients[f"edge_{name}"] = d_factor
            gradients[f"layer_{name}"] = (
                np.bincount(np.arange(len(graph.rows))[spread], d_factor.sum(axis=0))
                if grain == "layer"
                else None
            )
        return [gradients.get(name) for name in params]

    tape.record(list(params.values()), [table], pullback)
    return table, params.get("gamma"), by_edge


@stands_in_for(Bcjr, "decode")
def bcjr(block: Bcjr, tape: Tape, llr: np.ndarray, state: None, params: Params, goal: Goal) -> KernelDecoded:
    return KernelDecoded(Decoded(*trellis.decode(block, tape, llr)), Effort(np.ones(llr.shape[:2], np.int64)))
