from collections.abc import Mapping

from duidd import core
from duidd.core import Cost, Observation, Parameter, Params, Tensor, demap, matvec, moments, scale


class MfPic(core.Detector):
    """Soft interference cancellation and a matched filter, with no matrix inverse at all."""

    name = "mf_pic"
    mixes_modulations = True
    search_savings = {"inner_bits": (None, 10, 12)}

    def parameters(self) -> Mapping[str, Parameter]:
        return {"kappa": Parameter(1.0, low=0.0)}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        mean, variance = moments(prior, self.link.modulation)
        residual = observation.matched - matvec(observation.gram, mean)
        weight, precision = core.matched_filter(observation.gram, variance, params.get("kappa", 1.0))
        return demap(mean + scale(residual, weight), precision, self.link.modulation)

    def cost(self) -> Cost:
        work = core.DetectorWork(self)
        _, u, t, _ = work.sizes
        opening = work.without_prior(2 * t * u + 2 * u, "interference_weights")
        return work.cancelling(
            2 * t * u + t * u**2 + u, "interference_weights", update=t * u, opening=opening
        )


class Genie(MfPic):
    """A bound, not a receiver: the other users' true symbols are cancelled."""

    name = "genie"
    oracle = True
    searched_by_default = False

    def parameters(self) -> Mapping[str, Parameter]:
        return {}
