from collections.abc import Mapping

from duidd import core
from duidd.core import Cost, Observation, Parameter, Params, Tensor, diagonal, matvec, scale, tf

LEAST_GAIN = 1e-6


class Lama(core.Detector):
    """Large-MIMO approximate message passing (Jeon, Ghods, Maleki and Studer, 2015), with priors.

    With gᵤ = Gᵤᵤ and the interference w = Σ gᵤ·νᵤ / antennas, an iteration is z = s + (hᴴy − G·s)/g + v
    at the precision g/(1 + w). Then s and ν are z's posterior moments, and the Onsager term is
    v = (z − s_old)·w/(1 + w_old). It needs no inverse, and suits many more antennas than users.
    """

    name = "lama"
    mixes_modulations = True
    needs_symbols = True
    default_iterations = 4
    search_iterations = (3, 5)
    searched_by_default = False
    extrinsic = False  # one w serves all users, so a prior comes back through it

    def parameters(self) -> Mapping[str, Parameter]:
        count = self.place.iterations
        damping = {"damping": Parameter([0.5] * (count - 1), 0, 1)} if count > 1 else {}
        return {"confidence": Parameter([1.0] * count, low=0.01), **damping}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        gain = tf.maximum(diagonal(observation.gram), LEAST_GAIN)

        def interference(variance: Tensor) -> Tensor:
            return tf.reduce_sum(gain * variance, -1, keepdims=True) / self.link.antennas

        s, variance = core.moments(prior, self.link.modulation)
        w, onsager = interference(variance), tf.zeros_like(s)
        for t in range(self.place.iterations):
            z = s + scale(observation.matched - matvec(observation.gram, s), 1 / gain) + onsager
            precision = params["confidence"][t] * gain / (1 + w)
            if t < self.place.iterations - 1:
                mean, variance = core.posterior(z, precision, prior, self.link.modulation)
                new, damping = interference(variance), params["damping"][t]
                s, onsager, w = mean, scale(z - s, new / (1 + w)), damping * w + (1 - damping) * new
        return core.demap(z, precision, self.link.modulation)

    def cost(self) -> Cost:
        work = core.DetectorWork(self)
        _, u, t, q = work.sizes
        own = t * (5 * u + (self.place.iterations - 1) * (4 * u**2 + u * (10 * 2 ** (q // 2) + 7)))
        return work.cancelling(own, opening=work.without_prior(own))
