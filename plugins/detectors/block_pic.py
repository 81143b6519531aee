from duidd import core
from duidd.core import Cost, Observation, Params, Tensor, demap, matvec, mmse_filter, moments


class BlockPic(core.Detector):
    """MMSE-PIC with one filter a coherence block, from each user's mean variance over the block."""

    name = "block_pic"
    mixes_modulations = True
    search_savings = {"inner_bits": (None, 10, 12)}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        mean, variance = moments(prior, self.link.modulation)  # [frame, symbol, subcarrier, user]
        if self.link.coherence > 1:
            variance = core.mean_over_symbols(variance)
        residual = observation.matched - matvec(observation.gram, mean)
        weights, precision = mmse_filter(observation.gram, variance)
        return demap(mean + matvec(weights, residual), precision, self.link.modulation)

    def cost(self) -> Cost:
        work = core.DetectorWork(self)
        _, u, t, _ = work.sizes
        return work.cancelling(
            work.mmse_filter() + (t - 1) * 4 * u**2 + u * (t > 1), update=work.rank_one_update()
        )

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        return stage > 1
