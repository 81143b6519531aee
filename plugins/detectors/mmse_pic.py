from typing import Any

import numpy as np

from duidd.core import Cost, Detector, Observation, Params, Tensor, demap, matvec, mmse_filter, moments
from duidd.core.kernels import qam
from duidd.core.kernels.frontend import KernelObservation
from duidd.core.kernels.mix import ONE
from duidd.core.kernels.tape import Tape
from duidd.plugins.detectors import costs
from duidd.plugins.detectors.kernels import mmse
from duidd.plugins.detectors.lmmse import opening_kernel


class MmsePic(Detector):
    """Soft interference cancellation, then an MMSE filter for every resource element."""

    name = "mmse_pic"

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        return self._cancel_and_filter(observation, *moments(prior))

    def _cancel_and_filter(self, observation: Observation, mean: Tensor, variance: Tensor) -> Tensor:
        residual = observation.matched - matvec(observation.gram, mean)
        weights, precision = mmse_filter(observation.gram, variance)
        return demap(mean + matvec(weights, residual), precision, self.link.bits_per_symbol)

    def detect_kernel(
        self, tape: Tape, observation: KernelObservation, prior: Any, params: Params
    ) -> np.ndarray:
        if prior is None:
            return opening_kernel(tape, observation, ONE)
        estimate, precision = mmse.equalize(tape, observation, *qam.moments(tape, prior))
        return qam.demap(tape, estimate, precision, self.link.bits_per_symbol)

    def cost(self) -> Cost:
        if self.place.stage == 1:
            return costs.lmmse(self.link, self.place)
        _, u, t, _ = costs.sizes(self.link)
        return costs.with_prior(self.link, t * costs.mmse_filter(u), costs.shared(self.link))

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        return stage > 1
