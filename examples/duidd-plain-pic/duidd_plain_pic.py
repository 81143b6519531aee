from duidd import core


class PlainPic(core.Detector):
    """Soft cancellation and an MMSE filter, with a trained trust in the prior."""

    name = "plain_pic"

    def parameters(self):
        return {"trust": core.Parameter(1.0, low=0.1, high=10.0)}

    def detect(self, observation, prior, params):
        mean, variance = core.moments(prior)  # [frame, symbol, subcarrier, user]
        residual = observation.matched - core.matvec(observation.gram, mean)
        weights, precision = core.mmse_filter(observation.gram, variance / params["trust"])
        return core.demap(mean + core.matvec(weights, residual), precision, self.link.bits_per_symbol)

    def cost(self):
        users, symbols = self.link.users, self.link.coherence
        return core.Cost(detector_mults=4 * symbols * (users**3 + 3 * users**2 + users * self.link.antennas))
