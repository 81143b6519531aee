"""`amplifier`, on planes."""

import numpy as np

from duidd.core.air import layout
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.fourier import Dft
from duidd.core.vectors.simd import absolute, load, maximum, minimum, store
from duidd.core.vectors.vector_math import dot, exp, log
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.waveforms.amplifier import OVERSAMPLING, Amplifier


@kernel
def _compress(planes: np.ndarray, log_saturation: float, p: float, scale: float) -> None:
    for f, u in np.ndindex(planes.shape[:2]):
        for r in range(0, planes.shape[3], LANES):
            sample = load(planes, (f, u, r))
            drive = (log(dot(sample, sample) + 1e-30) - log_saturation) * p
            softened = maximum(drive, 0) + log(1 + exp(0 - minimum(absolute(drive), 40)))
            store(planes, (f, u, r), sample * (exp(softened * (-0.5 / p)) * scale))


def send_data(block: Amplifier, planes: np.ndarray) -> np.ndarray:
    return _amplified(block, planes, block.link.data_symbols)


def send(block: Amplifier, grid: np.ndarray) -> np.ndarray:
    count = grid[0, 0].size
    planes = layout.complex_planes(grid.reshape(*grid.shape[:2], count), count)
    return layout.interleaved(_amplified(block, planes, grid.shape[2]), count).reshape(grid.shape)


def _amplified(block: Amplifier, planes: np.ndarray, symbols: int) -> np.ndarray:
    samples = Dft.to_time(block.link.subcarriers, OVERSAMPLING)(planes, symbols)
    _compress(samples, block.log_saturation, block.options.smoothness, block.scale)
    return Dft.to_subcarriers(block.link.subcarriers, OVERSAMPLING)(samples, symbols)
