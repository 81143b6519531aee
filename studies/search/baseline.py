"""The receivers that a study's gains are taken over, one for each scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.paper.receivers import BASELINE, SHIPPED_BASELINE
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.shipped import shipped_paths
from duidd.studies.simulation.crossing import Estimate, blend
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.threshold import find_threshold


@dataclass(frozen=True)
class Baseline:
    """Its thresholds on each scenario: on the frames that rank trials, and on those that are reported."""

    ranking: list[Estimate]
    reported: list[Estimate]

    @classmethod
    def measure(cls, bench: Bench, study: Study, receivers: Sequence[tuple[Receiver, Values]]) -> "Baseline":
        def threshold(how: Measurement, each: Bench, receiver: Receiver, values: Values) -> Estimate:
            simulator = how.simulator(each, receiver, values)
            if found := find_threshold(simulator, how.target_bler, how.stopping)[0]:
                return found
            raise InputError(
                f"the baseline '{receiver.pattern}' does not reach a BLER of {study.target_bler:g} "
                f"on {each.scenario.name}"
            )

        pairs = list(zip(bench.each, receivers, strict=True))
        ranking = [threshold(study.ranking, each, *own) for each, own in pairs]
        return cls(ranking, [threshold(study.reporting, each, *own) for each, own in pairs])


def baseline_sources(bench: Bench, study: Study) -> list[tuple[Bench, str]]:
    """Each scenario's pattern or weights. Several need one: the paper's receiver, trained where it ships."""
    if len(study.baseline) not in (0, 1, len(bench.each)):
        raise InputError(f"give one baseline, or one for each of the {len(bench.each)} scenarios")
    found = []
    for number, each in enumerate(bench.each if bench.others or study.baseline else ()):
        shipped = f"{each.scenario.name}-{SHIPPED_BASELINE}"
        named = study.baseline or [shipped if shipped in shipped_paths() else BASELINE]
        found.append((each, named[number % len(named)]))
        log.info("the baseline on %s is %s", each.scenario.name, found[-1][1])
    return found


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
