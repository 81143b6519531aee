from collections.abc import Mapping

from duidd import core
from duidd.core import Cost, Observation, Parameter, Params, Tensor, abs2, diagonal, matvec, scale, tf

LEAST_VARIANCE = 1e-6


class Oamp(core.Detector):
    """OAMP-Net2 (He, Wen, Jin and Li, 2020), with priors.

    An iteration is a de-correlated LMMSE step r = x + γ·W·(y − h·x), whose error τ² follows from
    C = I − θ·W·h, and then the denoiser x = φ·(E[x | r, τ², prior] − ξ·r). The last r gives the LLRs.
    """

    name = "oamp"
    mixes_modulations = True
    needs_symbols = True
    default_iterations = 3
    search_iterations = (2, 3)
    searched_by_default = False
    extrinsic = False  # one variance serves all users, so a prior comes back through it

    def parameters(self) -> Mapping[str, Parameter]:
        count = self.place.iterations
        starts = {
            "gamma": [1.0] * count,
            "theta": [1.0] * count,
            "phi": [1.0] * (count - 1),
            "xi": [0.0] * (count - 1),
        }
        return {name: Parameter(start) for name, start in starts.items() if start}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        y, h, gram, matched = observation[:4]
        users, power = self.link.users, tf.reduce_sum(diagonal(gram), -1) + LEAST_VARIANCE
        x, variance = core.moments(prior, self.link.modulation)
        v2 = tf.reduce_mean(variance, -1)
        for t in range(self.place.iterations):
            v2, theta = tf.maximum(v2, LEAST_VARIANCE), params["theta"][t]
            inverse = core.inverse(scale(gram, v2[..., None, None]) + tf.eye(users, dtype=gram.dtype), 1.0)
            product = matvec(inverse[..., None, :, :], tf.math.conj(gram))  # (inverse·G)ᵀ
            norm = users / (tf.reduce_sum(diagonal(product), -1) + LEAST_VARIANCE)  # makes tr(W·h) = U
            r = x + scale(matvec(inverse, matched - matvec(gram, x)), params["gamma"][t] * norm[..., None])
            leftover = tf.eye(users, dtype=gram.dtype) - scale(product, theta * norm[..., None, None])
            noise = (theta * norm) ** 2 * tf.reduce_sum(tf.math.real(product * inverse), [-2, -1])
            tau2 = (tf.reduce_sum(abs2(leftover), [-2, -1]) * v2 + noise) / users
            precision = 1 / tf.maximum(tau2, LEAST_VARIANCE)[..., None]
            if t < self.place.iterations - 1:
                x = scale(
                    core.posterior(r, precision, prior, self.link.modulation)[0] - scale(r, params["xi"][t]),
                    params["phi"][t],
                )
                v2 = (tf.reduce_sum(abs2(y - matvec(h, x)), -1) - self.link.antennas) / power
        return core.demap(r, precision, self.link.modulation)

    def cost(self) -> Cost:
        work = core.DetectorWork(self)
        b, u, t, q = work.sizes
        linear = work.mmse_filter() + 4 * u**3 + 8 * u**2
        denoiser = 10 * u * 2 ** (q // 2) + 4 * u + b * (4 * u + 2)
        own = t * (self.place.iterations * linear + (self.place.iterations - 1) * (denoiser + 4 * u**2))
        return work.cancelling(own, opening=work.without_prior(own))
