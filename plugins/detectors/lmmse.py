from duidd.core import Cost, Detector, DetectorWork, Observation, Params, Tensor, demap, matvec


class Lmmse(Detector):
    """Linear MMSE equalisation. It ignores the prior."""

    name = "lmmse"
    mixes_modulations = True
    search_savings = {"inner_bits": (None, 10, 12)}

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        estimate = matvec(observation.lmmse_filter, observation.matched)
        return demap(estimate, observation.lmmse_precision, self.link.modulation)

    def cost(self) -> Cost:
        return DetectorWork(self).lmmse()

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        return stage == 1
