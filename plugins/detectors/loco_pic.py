from collections.abc import Mapping

from duidd import core
from duidd.core import Cost, Observation, Parameter, Params, Tensor, demap, matvec, moments, scale


class LocoPic(core.Detector):
    """Low-complexity cancellation: ζ times the first LMMSE filter plus 1 − ζ times the matched filter."""

    name = "loco_pic"
    mixes_modulations = True
    search_savings = {"inner_bits": (None, 10, 12)}

    def parameters(self) -> Mapping[str, Parameter]:
        return {"zeta": Parameter(1.0 if self.place.stage == 1 else 0.25)}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        mean, variance = moments(prior, self.link.modulation)
        residual, zeta = observation.matched - matvec(observation.gram, mean), params["zeta"]
        weight, precision = core.matched_filter(observation.gram, variance)
        by_lmmse = matvec(observation.lmmse_filter, residual)
        estimate = mean + scale(by_lmmse, zeta) + scale(residual, (1 - zeta) * weight)
        precision = observation.lmmse_precision if self.place.stage == 1 else precision
        return demap(estimate, precision, self.link.modulation)

    def cost(self) -> Cost:
        work = core.DetectorWork(self)
        _, u, t, _ = work.sizes
        own = 4 * (u**2 + 2 * u + t * u**2) + t * u**2
        return work.cancelling(own, "lmmse_filter", "interference_weights", update=t * u)
