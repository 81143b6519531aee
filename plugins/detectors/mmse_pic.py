from duidd import core
from duidd.core import Cost, Observation, Params, Tensor, demap, matvec, mmse_filter, moments


class MmsePic(core.Detector):
    """Soft interference cancellation, then an MMSE filter for every resource element."""

    name = "mmse_pic"
    mixes_modulations = True
    search_savings = {"inner_bits": (None, 10, 12)}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        mean, variance = moments(prior, self.link.modulation)  # [frame, symbol, subcarrier, user]
        residual = observation.matched - matvec(observation.gram, mean)
        weights, precision = mmse_filter(observation.gram, variance)
        return demap(mean + matvec(weights, residual), precision, self.link.modulation)

    def cost(self) -> Cost:
        work, t = core.DetectorWork(self), self.link.coherence
        return work.cancelling(t * work.mmse_filter(), update=t * work.rank_one_update())

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        return stage > 1
