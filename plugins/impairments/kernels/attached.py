"""The built-in impairments' kernels."""

import numpy as np

from duidd.core import FrameRandom
from duidd.core.air import layout
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.fourier import Dft
from duidd.core.vectors.simd import floor, load, maximum, minimum, store
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.impairments.converter import LEAST_POWER, Converter


@kernel
def _round(planes: np.ndarray, steps: np.ndarray, half: int) -> None:
    for f, b, part in np.ndindex(planes.shape[:3]):
        for r in range(0, planes.shape[3], LANES):
            cell = floor(load(planes, (f, b, part, r)) * (1 / steps[f, b]))
            store(planes, (f, b, part, r), (minimum(maximum(cell, -half), half - 1) + 0.5) * steps[f, b])


@stands_in_for(Converter, "apply")
def convert(block: Converter, samples: np.ndarray, random: FrameRandom) -> np.ndarray:
    frames, antennas, symbols, subcarriers = samples.shape
    parts = np.ascontiguousarray(samples).view(np.float32)
    energy = np.einsum("fbts,fbts->fbt", parts, parts).take(block.allocated, axis=2)
    steps = block.step * np.sqrt((energy.mean(axis=2) / subcarriers + LEAST_POWER) / 2)

    dft, count = Dft.to_time(subcarriers), symbols * subcarriers
    in_time = dft(layout.complex_planes(samples.reshape(frames, antennas, count), count), symbols)
    _round(in_time, steps, 2 ** (block.options.bits - 1))
    return layout.interleaved(dft.adjoint(in_time, symbols), count).reshape(samples.shape)
