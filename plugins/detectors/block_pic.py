from typing import Any

import numpy as np

from duidd.core import Cost, Observation, Params, Tensor, moments, tf
from duidd.core.kernels import layout, qam
from duidd.core.kernels.frontend import KernelObservation
from duidd.core.kernels.tape import Tape
from duidd.plugins.detectors import costs
from duidd.plugins.detectors.kernels import mmse
from duidd.plugins.detectors.mmse_pic import MmsePic


class BlockPic(MmsePic):
    """MMSE-PIC with one filter a coherence block, from each user's mean variance over the block."""

    name = "block_pic"

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        mean, variance = moments(prior)
        if self.link.coherence > 1:
            variance = tf.reduce_mean(variance, 1, keepdims=True)
        return self._cancel_and_filter(observation, mean, variance)

    def detect_kernel(
        self, tape: Tape, observation: KernelObservation, prior: Any, params: Params
    ) -> np.ndarray:
        if prior is None or self.link.coherence == 1:
            return super().detect_kernel(tape, observation, prior, params)
        mean, variance = qam.moments(tape, prior)
        averaged = self._over_symbols(variance)
        tape.record([variance], [averaged], lambda gradient: [self._over_symbols(gradient)])
        return qam.demap(tape, *mmse.equalize(tape, observation, mean, averaged), self.link.bits_per_symbol)

    def _over_symbols(self, planes: np.ndarray) -> np.ndarray:
        """Each element becomes the mean of its subcarrier. This map is its own adjoint."""
        elements, averaged = self.link.resource_elements, layout.zeros(*planes.shape)
        grid = planes[..., :elements].reshape(*planes.shape[:2], self.link.data_symbols, -1)
        averaged[..., :elements] = np.tile(grid.mean(axis=2), self.link.data_symbols)
        return averaged

    def cost(self) -> Cost:
        if self.place.stage == 1:
            return super().cost()
        _, u, t, _ = costs.sizes(self.link)
        own = costs.mmse_filter(u) + (t - 1) * 4 * u**2 + u * (t > 1)
        return costs.with_prior(self.link, own, costs.shared(self.link))
