from collections.abc import Mapping, Sequence

import numpy as np

from duidd.core import Exchange, Parameter, Params, StageLLRs, Tensor
from duidd.core.kernels.mix import mix
from duidd.core.kernels.tape import Tape


class Linear(Exchange):
    """The paper's exchange: prior = α·posterior − β·(decoder input); next input = δ·extrinsic − ε·prior."""

    name = "linear"

    def parameters(self) -> Mapping[str, Parameter]:
        return {
            "alpha": Parameter(1.0),
            "beta": Parameter(0.0),
            "delta": Parameter(1.0),
            "epsilon": Parameter(0.0),
        }

    def prior(self, history: Sequence[StageLLRs], params: Params) -> Tensor:
        return params["alpha"] * history[-1].posterior - params["beta"] * history[-1].decoder_input

    def decoder_input(
        self, history: Sequence[StageLLRs], prior: Tensor, extrinsic: Tensor, params: Params
    ) -> Tensor:
        return params["delta"] * extrinsic - params["epsilon"] * prior

    def prior_kernel(self, tape: Tape, history: Sequence[StageLLRs], params: Params) -> np.ndarray:
        return mix(
            tape, [(params["alpha"], history[-1].posterior)], [(params["beta"], history[-1].decoder_input)]
        )

    def decoder_input_kernel(
        self,
        tape: Tape,
        history: Sequence[StageLLRs],
        prior: np.ndarray,
        extrinsic: np.ndarray,
        params: Params,
    ) -> np.ndarray:
        return mix(tape, [(params["delta"], extrinsic)], [(params["epsilon"], prior)])
