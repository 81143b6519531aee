"""A receiver's measured performance, as every command reports it."""

from dataclasses import dataclass, field, replace
from typing import Any

from duidd.core.graph.receiver import Receiver
from duidd.studies.simulation.crossing import Estimate, figures
from duidd.studies.simulation.statistics import Point


@dataclass(frozen=True)
class Performance:
    """`ebno_low` and `ebno_high` bound `ebno_at_target` at 95%. All three are None if it was not reached."""

    label: str
    pattern: str
    trained: bool
    ebno_at_target: float | None
    ebno_low: float | None
    ebno_high: float | None
    detector_mults: int
    decoder_iterations: int
    decoder_edge_updates: int
    stages: int
    points: list[Point] = field(default_factory=list, repr=False)
    weights: str | None = None  # the file's path

    @property
    def threshold(self) -> Estimate | None:
        if self.ebno_at_target is None or self.ebno_low is None or self.ebno_high is None:
            return None
        return Estimate(self.ebno_at_target, self.ebno_low, self.ebno_high)


def performance(
    label: str, receiver: Receiver, trained: bool, threshold: Estimate | None, points: list[Point]
) -> Performance:
    cost = receiver.cost()
    costs = cost.detector_mults, cost.decoder_iterations, cost.decoder_edge_updates, cost.stages
    return Performance(label, str(receiver.pattern), trained, *figures(threshold), *costs, points)


def read_performance(table: dict[str, Any]) -> Performance:
    """The inverse of `dataclasses.asdict`."""
    return replace(Performance(**table), points=[Point(**point) for point in table["points"]])


def gain(better: Performance, reference: Performance) -> Estimate | None:
    """How much less Eb/N0 `better` needs."""
    return reference.threshold - better.threshold if better.threshold and reference.threshold else None
