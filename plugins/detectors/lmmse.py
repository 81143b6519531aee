from typing import Any

import numpy as np

from duidd.core import Cost, Detector, Observation, Params, Tensor, demap, matvec
from duidd.core.kernels import qam
from duidd.core.kernels.frontend import KernelObservation
from duidd.core.kernels.mix import ONE
from duidd.core.kernels.tape import Tape
from duidd.plugins.detectors import costs
from duidd.plugins.detectors.kernels import fixed_filter, precision


class Lmmse(Detector):
    """Linear MMSE equalisation. It ignores the prior."""

    name = "lmmse"

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        estimate = matvec(observation.lmmse_filter, observation.matched)
        return demap(estimate, observation.lmmse_precision, self.link.bits_per_symbol)

    def detect_kernel(
        self, tape: Tape, observation: KernelObservation, prior: Any, params: Params
    ) -> np.ndarray:
        return opening_kernel(tape, observation, ONE)

    def cost(self) -> Cost:
        return costs.lmmse(self.link, self.place)

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        return stage == 1


def opening_kernel(tape: Tape, observation: KernelObservation, zeta: np.ndarray) -> np.ndarray:
    """Detection with no prior, by ζ times the LMMSE filter and 1 − ζ times the matched filter."""
    estimate = fixed_filter.estimate(tape, observation, None, zeta)
    return qam.demap(
        tape, estimate, precision.of_lmmse(tape, observation), observation.samples.link.bits_per_symbol
    )
