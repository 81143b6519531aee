from collections.abc import Mapping
from typing import Any

import numpy as np

from duidd.core import Cost, Detector, Observation, Parameter, Params, Tensor, demap, matvec, moments, scale
from duidd.core.kernels.frontend import KernelObservation
from duidd.core.kernels.mix import ONE
from duidd.core.kernels.tape import Tape
from duidd.plugins.detectors import costs
from duidd.plugins.detectors.lmmse import opening_kernel
from duidd.plugins.detectors.mf_pic import cancelling_kernel, matched_filter


class LocoPic(Detector):
    """Low-complexity cancellation: ζ times the first LMMSE filter plus 1 − ζ times the matched filter."""

    name = "loco_pic"

    def parameters(self) -> Mapping[str, Parameter]:
        return {"zeta": Parameter(1.0 if self.place.stage == 1 else 0.25)}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        mean, variance = moments(prior)
        residual, zeta = observation.matched - matvec(observation.gram, mean), params["zeta"]
        weight, precision = matched_filter(observation.gram, variance, 1.0)
        filtered = scale(matvec(observation.lmmse_filter, residual), zeta) + scale(
            residual, (1 - zeta) * weight
        )
        precision = observation.lmmse_precision if self.place.stage == 1 else precision
        return demap(mean + filtered, precision, self.link.bits_per_symbol)

    def detect_kernel(
        self, tape: Tape, observation: KernelObservation, prior: Any, params: Params
    ) -> np.ndarray:
        if prior is None:
            return opening_kernel(tape, observation, params["zeta"])
        return cancelling_kernel(tape, observation, prior, params["zeta"], ONE)

    def cost(self) -> Cost:
        if self.place.stage == 1:
            return costs.lmmse(self.link, self.place)
        _, u, t, _ = costs.sizes(self.link)
        work = costs.shared(self.link, inverse=True, interference=True)
        return costs.with_prior(self.link, 4 * (u**2 + 2 * u + t * u**2) + t * u**2, work)
