from collections.abc import Mapping, Sequence

from duidd.core import Exchange, Parameter, Params, StageLLRs, Tensor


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
