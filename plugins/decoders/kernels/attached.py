"""`bcjr`, and the weights of `ldpc` without TensorFlow. Message passing itself is the engine's."""

import numpy as np

from duidd.core import Decoded, Params
from duidd.core.engines.kernels.attach import Effort, Goal, KernelDecoded, stands_in_for
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.maths.message_passing import MU, OFFSET, SCALE, XI
from duidd.plugins.decoders.bcjr import Bcjr
from duidd.plugins.decoders.kernels import trellis
from duidd.plugins.decoders.ldpc import Ldpc

_COLUMNS = {"mu": MU, "xi": XI, "scale": SCALE, "offset": OFFSET}
_UNWEIGHTED = (np.arange(4) == SCALE).astype(np.float32).reshape(1, 1, 4)


@stands_in_for(Ldpc, "message_weights")
def ldpc(block: Ldpc, tape: Tape, params: Params) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """The table [iteration, edge or row or 1, 4], γ, and whether the table is by edge."""
    grain, graph = block.grain, block._graph
    by_edge = grain == "edge" or (grain == "layer" and block.sum_product)
    spread = graph.base_edges[:, 0] if by_edge and grain == "layer" else slice(None)
    columns = {name: column for name, column in _COLUMNS.items() if name in params}
    plain = np.repeat(_UNWEIGHTED, len(params["mu"]), axis=0)
    for name, column in columns.items():
        plain[:, 0, column] = params[name]
    tape.record(
        [params[name] for name in columns], [plain], lambda d: [d[:, 0, at] for at in columns.values()]
    )
    if grain == "iteration":
        return plain, params.get("gamma"), False

    keys = {key: column for name, column in _COLUMNS.items() if (key := f"{grain}_{name}") in params}
    factors = np.ones((len(plain), params[f"{grain}_scale"][..., spread].shape[-1], 4), np.float32)
    for key, column in keys.items():
        factors[..., column] = params[key][..., spread]

    def pullback(d: np.ndarray) -> Arrays:
        if grain == "edge":
            return [d[..., column] for column in keys.values()]
        rows = np.arange(len(graph.rows))[spread]
        return [np.bincount(rows, d[..., column].sum(axis=0)) for column in keys.values()]

    tape.record([params[key] for key in keys], [factors], pullback)
    return (Taped(tape, plain) * Taped(tape, factors)).value, params.get("gamma"), by_edge


@stands_in_for(Bcjr, "decode")
def bcjr(block: Bcjr, tape: Tape, llr: np.ndarray, state: None, params: Params, goal: Goal) -> KernelDecoded:
    return KernelDecoded(Decoded(*trellis.decode(block, tape, llr)), Effort(np.ones(llr.shape[:2], np.int64)))
