from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core import Cost, Detector, Observation, Parameter, Params, Tensor, matvec, mmse_filter, qam
from duidd.core.kernels import qam as qam_kernels
from duidd.core.kernels.frontend import KernelObservation
from duidd.core.kernels.tape import Tape
from duidd.core.lazy import tf
from duidd.plugins.detectors import costs
from duidd.plugins.detectors.kernels import ep_sites, mmse
from duidd.plugins.detectors.kernels.ep_sites import LEAST_SITE_PRECISION, LEAST_VARIANCE


class ExpectationPropagation(Detector):
    """Expectation propagation with priors (Céspedes et al., 2014), on the 2U real axes.

    Each axis has a Gaussian *site* that stands in for its constellation, and that starts at the prior's
    moments. An iteration is MMSE-PIC against the sites. Variances are doubled, as for complex symbols.
    """

    name = "ep"
    default_iterations = 2
    search_iterations = (2, 3)

    @property
    def extrinsic(self) -> bool:
        return self.place.iterations == 1  # later, a prior comes back through the other axes' sites

    def parameters(self) -> Mapping[str, Parameter]:
        updates = self.place.iterations - 1
        return {"damping": Parameter([0.9] * updates, 0, 1)} if updates else {}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        users, bits = self.link.users, self.link.bits_per_symbol
        real, imag = tf.math.real(observation.gram), tf.math.imag(observation.gram)
        gram = tf.concat([tf.concat([real, -imag], -1), tf.concat([imag, real], -1)], -2)
        matched = tf.concat([tf.math.real(observation.matched), tf.math.imag(observation.matched)], -1)
        prior = tf.concat([prior[..., 0::2], prior[..., 1::2]], -2)  # […, real axis, bit of the axis]
        mean, variance = qam.axis_moments(prior)
        variance = 2 * variance
        for iteration in range(self.place.iterations):
            weights, precision = mmse_filter(gram, variance)
            estimate = mean + matvec(weights, matched - matvec(gram, mean))
            if iteration < self.place.iterations - 1:
                mean, variance = self._sites(
                    estimate, precision, prior, mean, variance, params["damping"][iteration]
                )
        llrs = qam.axis_demap(estimate, precision, bits)
        return qam.interleave_axes([llr[..., :users] for llr in llrs], [llr[..., users:] for llr in llrs])

    def _sites(
        self,
        estimate: Tensor,
        precision: Tensor,
        prior: Tensor,
        mean: Tensor,
        variance: Tensor,
        damping: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Match each site to the moments of its posterior. One that would get a negative precision stays."""
        bits = self.link.bits_per_symbol
        levels, labels = qam.axis_levels(bits), tf.constant(qam.bit_table(bits // 2), tf.float32)
        belief = tf.nn.softmax(
            matvec(labels, prior) - precision[..., None] * (estimate[..., None] - levels) ** 2
        )
        centre = tf.reduce_sum(belief * levels, -1)
        spread = tf.maximum(2 * tf.reduce_sum(belief * (levels - centre[..., None]) ** 2, -1), LEAST_VARIANCE)
        old, new = 1 / tf.maximum(variance, LEAST_VARIANCE), 1 / spread - precision
        step = tf.where(new < 0, 0.0, 1 - damping)
        variance = 1 / tf.maximum(old + step * (new - old), LEAST_SITE_PRECISION)
        return (
            mean * old + step * (centre / spread - estimate * precision - mean * old)
        ) * variance, variance

    def detect_kernel(
        self, tape: Tape, observation: KernelObservation, prior: Any, params: Params
    ) -> np.ndarray:
        prior = observation.blank_prior() if prior is None else prior
        sites = qam_kernels.moments(tape, prior, per_axis=True)
        for iteration in range(self.place.iterations):
            cavity = mmse.equalize(tape, observation, *sites)
            if iteration < self.place.iterations - 1:
                sites = ep_sites.update(tape, *cavity, prior, *sites, tape.pick(params["damping"], iteration))
        return qam_kernels.demap(tape, *cavity, self.link.bits_per_symbol)

    def cost(self) -> Cost:
        _, u, t, q = costs.sizes(self.link)
        axes, updates = 2 * u, self.place.iterations - 1
        solve = t * (axes**2 * (axes + 1) / 2 + axes**2 + 4 * axes)
        own = updates * (solve + t * axes * (5 * 2 ** (q // 2) + 8))
        if self.place.stage > 1:
            return costs.with_prior(self.link, own + solve, costs.shared(self.link))
        first = costs.lmmse(self.link, replace(self.place, only_detector=False))
        return replace(first, detector_mults=first.detector_mults + own)
