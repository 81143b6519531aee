from collections.abc import Mapping

from duidd import core
from duidd.core import Cost, Detector, Observation, Parameter, Params, Tensor, matvec, mmse_filter, tf

LEAST_VARIANCE = 2e-6
LEAST_SITE_PRECISION = 1e-3


class ExpectationPropagation(Detector):
    """Expectation propagation with priors (Céspedes et al., 2014), on the 2U real axes.

    Each axis has a Gaussian *site* that stands in for its constellation, and that starts at the prior's
    moments. An iteration is MMSE-PIC against the sites. Variances are doubled, as for complex symbols.
    """

    name = "ep"
    mixes_modulations = True
    needs_symbols = True
    default_iterations = 2
    search_iterations = (2, 3)

    @property
    def extrinsic(self) -> bool:
        return self.place.iterations == 1  # later, a prior comes back through the other axes' sites

    @property
    def _bits(self) -> int | tuple[int, ...]:
        """A symbol's, for each real axis."""
        return self.link.stream_bits * 2 or self.link.bits_per_symbol

    def parameters(self) -> Mapping[str, Parameter]:
        updates = self.place.iterations - 1
        return {"damping": Parameter([0.9] * updates, 0, 1)} if updates else {}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        real, imag = tf.math.real(observation.gram), tf.math.imag(observation.gram)
        gram = tf.concat([tf.concat([real, -imag], -1), tf.concat([imag, real], -1)], -2)
        matched = tf.concat([tf.math.real(observation.matched), tf.math.imag(observation.matched)], -1)
        axes = tf.concat([prior[..., 0::2], prior[..., 1::2]], -2)  # […, real axis, bit of the axis]
        mean, variance = core.axis_moments(axes, self._bits)
        variance = 2 * variance
        for iteration in range(self.place.iterations):
            weights, precision = mmse_filter(gram, variance)
            estimate = mean + matvec(weights, matched - matvec(gram, mean))
            if iteration < self.place.iterations - 1:
                mean, variance = self._sites(
                    estimate, precision, axes, mean, variance, params["damping"][iteration]
                )
        llr = core.axis_demap(estimate, precision, self._bits)
        return tf.reshape(tf.stack(tf.split(llr, 2, -2), -1), prior.shape)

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
        centre, spread = core.axis_posterior(estimate, precision, prior, self._bits)
        spread = tf.maximum(2 * spread, LEAST_VARIANCE)
        old, new = 1 / tf.maximum(variance, LEAST_VARIANCE), 1 / spread - precision
        step = tf.where(new < 0, 0.0, 1 - damping)
        variance = 1 / tf.maximum(old + step * (new - old), LEAST_SITE_PRECISION)
        pull = mean * old + step * (centre / spread - estimate * precision - mean * old)
        return pull * variance, variance

    def cost(self) -> Cost:
        work = core.DetectorWork(self)
        _, u, t, q = work.sizes
        axes, updates = 2 * u, self.place.iterations - 1
        solve = t * (axes**2 * (axes + 1) / 2 + axes**2 + 4 * axes)
        own = updates * (solve + t * axes * (5 * 2 ** (q // 2) + 8))
        return work.cancelling(
            own + solve, opening=work.without_prior(own + 4 * t * u * (u + 1), "lmmse_filter")
        )
