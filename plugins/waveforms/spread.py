import math
from typing import Any

import numpy as np
import scipy.fft

from duidd import core
from duidd.core import Cost, InputError, LinkShape, Tensor, dft, ops, scale

LEAST_WEIGHT = 1e-12


class Spread(core.Waveform):
    """DFT-spread OFDM: a unitary DFT F over each data symbol's subcarriers.

    With the soft symbols s̄ of the mean variance ν, the elements have the mean x̄ = F·s̄ and that variance.
    From their estimates r of precision γ, the weights w = γ/(1 + ν·γ) give the symbols' estimates
    s̄ + Fᴴ·(w·(r − x̄))/mean(w), of the variance 1/mean(w) − ν.
    """

    name = "spread"

    def __init__(self, options: Any, link: LinkShape, streams: tuple[int, ...]) -> None:
        super().__init__(options, link, streams)
        if not self.pilots.carries_data.all():
            raise InputError(
                "the waveform 'spread' needs whole symbols of data, so no data may share the DMRS symbols; "
                "raise pusch.dmrs.num_cdm_groups_without_data"
            )
        self.heard = np.ones(link.subcarriers, np.float32)  # an erased subcarrier has the precision 0
        self.heard[list(link.dmrs.erased if link.dmrs else ())] = 0

    def send(self, grid: np.ndarray) -> np.ndarray:
        data = self.pilots.data_symbols
        grid[:, :, data] = scipy.fft.fft(grid.take(data, axis=2), norm="ortho", overwrite_x=True)
        return grid

    def to_elements(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return dft(mean, 2), ops.reduce_mean(variance, 2, keepdims=True)

    def to_symbols(
        self, estimate: Tensor, precision: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        precision = precision * ops.constant(self.heard[:, None])
        error = 1 / (1 + variance * precision)  # 1 − ν·w, without the cancellation
        weight = precision * error
        mean_weight = ops.reduce_mean(weight, 2, keepdims=True) + LEAST_WEIGHT
        equalised = mean + scale(estimate - mean, weight / mean_weight)
        return dft(equalised, 2, inverse=True), mean_weight / ops.reduce_mean(error, 2, keepdims=True)

    def cost(self) -> Cost:
        """A fast transform takes 2·log₂(subcarriers) multiplications an element, and the weights 6 in all."""
        elements = len(self.streams) * self.link.resource_elements
        return Cost(operations=elements * (2 * math.log2(self.link.subcarriers) + 3))
