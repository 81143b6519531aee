"""The receivers that a study's gains are taken over, one for each scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.randomness import Purpose
from duidd.core.support.errors import InputError
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.crossing import Estimate, blend
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold


@dataclass(frozen=True)
class Baseline:
    """Its thresholds on each scenario: on the frames that rank trials, and on those that are reported."""

    ranking: list[Estimate]
    reported: list[Estimate]

    @classmethod
    def measure(cls, bench: Bench, study: Study, receivers: Sequence[tuple[Receiver, Values]]) -> "Baseline":
        def threshold(
            each: Bench, receiver: Receiver, values: Values, purpose: Purpose, frames: int
        ) -> Estimate:
            simulator = Simulator(each, receiver, values, study.seed, purpose, study.early_exit, stored=True)
            stopping = Stopping.exactly(frames)
            if found := find_threshold(
                simulator.stratified(stopping, study.target_bler), study.target_bler, stopping
            )[0]:
                return found
            raise InputError(
                f"the baseline '{receiver.pattern}' does not reach a BLER of {study.target_bler:g} "
                f"on {each.scenario.name}"
            )

        pairs = list(zip(bench.each, receivers, strict=True))
        efforts = (Purpose.TUNE, study.ranking_frames), (Purpose.EVALUATE, study.reporting_frames)
        return cls(*([threshold(each, *own, *effort) for each, own in pairs] for effort in efforts))


def aggregated(references: Sequence[Estimate], thresholds: Sequence[Estimate], how: str) -> Estimate:
    """The worst or the mean of the scenarios' gains."""
    gains = [reference - own for reference, own in zip(references, thresholds, strict=True)]
    if how == "worst":
        worst = min(gains, key=lambda gain: gain.value)
        return replace(worst, low=min(gain.low for gain in gains), high=min(gain.high for gain in gains))
    value = sum(gain.value for gain in gains) / len(gains)
    below, above = (
        math.hypot(*(getattr(gain, key) - gain.value for gain in gains)) / len(gains)
        for key in ("low", "high")
    )
    return Estimate(value, value - below, value + above, blend([(1, gain) for gain in gains]))
