from collections.abc import Mapping, Sequence

import numpy as np

from duidd.core import Exchange, Parameter, Params, StageLLRs, Tensor
from duidd.core.kernels.mix import mix
from duidd.core.kernels.tape import Tape


class Extrinsic(Exchange):
    """The textbook's exchange, scaled: prior = α·(posterior − decoder input); next input = δ·extrinsic."""

    name = "extrinsic"

    def parameters(self) -> Mapping[str, Parameter]:
        return {"alpha": Parameter(1.0), "delta": Parameter(1.0)}

    def prior(self, history: Sequence[StageLLRs], params: Params) -> Tensor:
        return params["alpha"] * (history[-1].posterior - history[-1].decoder_input)

    def decoder_input(
        self, history: Sequence[StageLLRs], prior: Tensor, extrinsic: Tensor, params: Params
    ) -> Tensor:
        return params["delta"] * extrinsic

    def prior_kernel(self, tape: Tape, history: Sequence[StageLLRs], params: Params) -> np.ndarray:
        return mix(
            tape, [(params["alpha"], history[-1].posterior)], [(params["alpha"], history[-1].decoder_input)]
        )

    def decoder_input_kernel(
        self,
        tape: Tape,
        history: Sequence[StageLLRs],
        prior: np.ndarray,
        extrinsic: np.ndarray,
        params: Params,
    ) -> np.ndarray:
        return mix(tape, [(params["delta"], extrinsic)], [(np.zeros((), np.float32), extrinsic)])
