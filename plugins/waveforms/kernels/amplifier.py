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


def send(block: Amplifier, grid: np.ndarray) -> np.ndarray:
    (symbols, subcarriers), count = grid.shape[2:], grid[0, 0].size
    planes = layout.complex_planes(grid.reshape(*grid.shape[:2], count), count)
    samples = Dft.to_time(subcarriers, OVERSAMPLING)(planes, symbols)
    _compress(samples, block.log_saturation, block.options.smoothness, block.scale)
    in_band = Dft.to_subcarriers(subcarriers, OVERSAMPLING)(samples, symbols)
    return layout.interleaved(in_band, count).reshape(grid.shape)
