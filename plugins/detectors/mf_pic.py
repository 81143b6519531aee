from collections.abc import Mapping
from typing import Any

import numpy as np

from duidd.core import (
    Cost,
    Detector,
    Observation,
    Parameter,
    Params,
    Tensor,
    abs2,
    demap,
    diagonal,
    matvec,
    moments,
    scale,
)
from duidd.core.kernels import qam
from duidd.core.kernels.frontend import KernelObservation
from duidd.core.kernels.mix import ONE
from duidd.core.kernels.tape import Tape
from duidd.core.lazy import tf
from duidd.core.observation import TINY
from duidd.plugins.detectors import costs
from duidd.plugins.detectors.kernels import fixed_filter, precision


def matched_filter(gram: Tensor, variance: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's filter 1/Gᵤᵤ, and its precision: 1/ρᵤ = 1/Gᵤᵤ + κ·Σ_{v≠u} |Gᵤᵥ/Gᵤᵤ|²·νᵥ."""
    gain = tf.maximum(diagonal(gram), TINY)
    leakage = matvec(abs2(gram) * (1 - tf.eye(gram.shape[-1])), variance)
    return 1 / gain, gain / (1 + kappa * leakage / gain)


class MfPic(Detector):
    """Soft interference cancellation and a matched filter, with no matrix inverse at all."""

    name = "mf_pic"

    def parameters(self) -> Mapping[str, Parameter]:
        return {"kappa": Parameter(1.0, low=0.0)}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        mean, variance = moments(prior)
        residual = observation.matched - matvec(observation.gram, mean)
        weight, rho = matched_filter(observation.gram, variance, params.get("kappa", 1.0))
        return demap(mean + scale(residual, weight), rho, self.link.bits_per_symbol)

    def detect_kernel(
        self, tape: Tape, observation: KernelObservation, prior: Any, params: Params
    ) -> np.ndarray:
        prior = observation.blank_prior() if prior is None else prior
        return cancelling_kernel(tape, observation, prior, None, params.get("kappa", ONE))

    def cost(self) -> Cost:
        _, u, t, _ = costs.sizes(self.link)
        work = costs.shared(self.link, interference=True)
        if self.place.stage == 1:
            return costs.without_prior(self.link, 2 * t * u + 2 * u, work)
        return costs.with_prior(self.link, 2 * t * u + t * u**2 + u, work)


class Genie(MfPic):
    """A bound, not a receiver: the other users' true symbols are cancelled."""

    name = "genie"
    oracle = True
    searched_by_default = False

    def parameters(self) -> Mapping[str, Parameter]:
        return {}


def cancelling_kernel(
    tape: Tape, observation: KernelObservation, prior: np.ndarray, zeta: np.ndarray | None, kappa: np.ndarray
) -> np.ndarray:
    mean, variance = qam.moments(tape, prior)
    estimate = fixed_filter.estimate(tape, observation, mean, zeta)
    return qam.demap(
        tape, estimate, precision.of_matched_filter(tape, observation, variance, kappa), prior.shape[2]
    )
