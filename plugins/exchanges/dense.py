from collections.abc import Mapping, Sequence

from duidd.core import Cost, Exchange, Parameter, Params, StageLLRs, Tensor


class Dense(Exchange):
    """Weighs every earlier stage i, and starts equal to `linear`.

    prior = Σ αᵢ·posteriorᵢ − βᵢ·(decoder input)ᵢ; next input = δ·extrinsic − ε·prior + Σ ωᵢ·extrinsicᵢ.
    """

    name = "dense"

    def parameters(self) -> Mapping[str, Parameter]:
        zeros = [0.0] * (self.place.stage - 1)
        lists = {"alpha": [*zeros[1:], 1.0], "beta": zeros, "omega": zeros}
        return {name: Parameter(start) for name, start in lists.items()} | {
            "delta": Parameter(1.0),
            "epsilon": Parameter(0.0),
        }

    def prior(self, history: Sequence[StageLLRs], params: Params) -> Tensor:
        alpha, beta = params["alpha"], params["beta"]
        return sum(
            alpha[i] * stage.posterior - beta[i] * stage.decoder_input for i, stage in enumerate(history)
        )

    def decoder_input(
        self, history: Sequence[StageLLRs], prior: Tensor, extrinsic: Tensor, params: Params
    ) -> Tensor:
        earlier = sum(params["omega"][i] * stage.extrinsic for i, stage in enumerate(history))
        return params["delta"] * extrinsic + earlier - params["epsilon"] * prior

    def cost(self) -> Cost:
        """The weights beyond the four of `linear`, which a detector's count already holds."""
        llrs = self.link.coherence * self.link.users * self.link.bits_per_symbol
        return Cost((3 * (self.place.stage - 1) - 2) * llrs)
