"""The built-in refiners' kernels."""

import numpy as np

from duidd.core import Params
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.engines.kernels.estimate import KernelEstimate
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.plugins.refiners.dequantise import Dequantise
from duidd.plugins.refiners.irc import Irc
from duidd.plugins.refiners.kernels.dequantise import dequantise
from duidd.plugins.refiners.kernels.irc import covariance
from duidd.plugins.refiners.kernels.refine import refine
from duidd.plugins.refiners.kernels.undistort import undistort
from duidd.plugins.refiners.refine import Refine
from duidd.plugins.refiners.undistort import Undistort

Prior = np.ndarray | None


@stands_in_for(Refine, "refine")
def channel(
    block: Refine, tape: Tape, seen: KernelObservation, prior: Prior, params: Params
) -> tuple[KernelEstimate, None]:
    return refine(block, tape, seen, prior, params), None


@stands_in_for(Irc, "refine")
def noise(
    block: Irc, tape: Tape, seen: KernelObservation, prior: Prior, params: Params
) -> tuple[KernelEstimate, np.ndarray]:
    return seen.estimate, covariance(block, tape, seen, prior, params)


stands_in_for(Undistort, "refine")(undistort)
stands_in_for(Dequantise, "refine")(dequantise)
