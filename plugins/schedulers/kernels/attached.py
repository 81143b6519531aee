"""`serial`'s order without TensorFlow."""

from collections.abc import Callable

import numpy as np

from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.interfaces.step import Params
from duidd.plugins.schedulers.serial import Serial


@stands_in_for(Serial, "priority")
def serial(
    block: Serial, seen: KernelObservation, prior: Callable[[], np.ndarray], params: Params
) -> np.ndarray:
    if block.options.order == "index":
        return np.zeros(seen.gram.shape[:2], np.float32)
    return seen.lmmse_precision[..., : seen.period].mean(axis=-1)
