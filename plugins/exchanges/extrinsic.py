from collections.abc import Mapping, Sequence

from duidd.core import Exchange, Parameter, Params, StageLLRs, Tensor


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
