"""What a study remembers of a trial, and how trials compare."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from duidd.core.link.axis import SNR
from duidd.studies.search.settings import DEFAULT_OBJECTIVES
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.results import Performance

Costed = TypeVar("Costed", bound=Any)  # a `Trial` or a `Performance`
_HEAD_START_DB, _RECENT_TRIALS = 0.06, 6


@dataclass(frozen=True)
class Trial:
    """`ebno_at_target` ranks trials, on frames that no report uses. Only a finalist's figure is a result."""

    number: int
    pattern: str
    state: str  # complete, pruned, failed or running
    ebno_at_target: float | None
    detector_mults: int
    decoder_iterations: float
    decoder_edge_updates: int
    stages: int
    weights: str | None = None
    seconds: float = 0
    note: str = ""
    run_id: str | None = None
    decoder_operations: int = 0
    operations: int = 0
    latency_iterations: float = 0
    memory_bits: int = 0
    mean_operations: float | None = None
    gain_db: float | None = None  # on the study's baseline, if it has one; then this is what ranks it
    snr_at_target: float | None = None  # what ranks it, on a link whose curves run along the SNR
    cycles: int | None = None  # in a study that states its hardware
    levels: Sequence[float] = field(default=(), repr=False, metadata={"json": False})  # on each scenario

    @property
    def level(self) -> float | None:
        return self.ebno_at_target if self.snr_at_target is None else self.snr_at_target

    def ranked_by(self, look: Performance) -> "Trial":
        return replace(
            self,
            ebno_at_target=look.ebno_at_target,
            snr_at_target=look.level if look.axis == SNR else None,
            gain_db=look.gain_db,
            levels=[each.value for each in look.thresholds.values()] or [score(look)],
            mean_operations=look.mean_operations,
        )

    def reopened(self) -> "Trial":
        """To be measured again, so without its figures."""
        figures: dict[str, Any] = dict.fromkeys(
            ("ebno_at_target", "snr_at_target", "gain_db", "mean_operations")
        )
        return replace(self, state="running", levels=(), **figures)

    def standing(self, trials: int) -> float:
        """Its score, with a head start if it is among the latest of so many `trials`.

        Those have beaten their forebears in races, which resolve less than the ranking frames' noise.
        """
        return score(self) - _HEAD_START_DB * math.exp((self.number + 1 - trials) / _RECENT_TRIALS)


def score(item: Any) -> float:
    """In dB, and lower is better. The item must have reached the target."""
    return float(item.level if item.gain_db is None else -item.gain_db)


def scored(measured: Performance) -> Estimate:
    """Its `score` with the interval."""
    estimate = -measured.gain if measured.gain else measured.threshold
    assert estimate
    return estimate


def no_dearer(one: Any, other: Any, costs: Sequence[str]) -> bool:
    return all(getattr(one, key) <= getattr(other, key) for key in costs)


def ranked(items: Iterable[Costed]) -> list[Costed]:
    """Those that reach the target, best first."""
    reached = (item for item in items if item.level is not None)
    return sorted(reached, key=lambda item: (score(item), item.detector_mults, item.decoder_iterations))


def pareto_front(items: Iterable[Costed], costs: Sequence[str] = DEFAULT_OBJECTIVES) -> list[Costed]:
    """Those that nothing beats at no greater cost, best first."""
    front: list[Costed] = []
    for item in ranked(items):
        if not any(no_dearer(better, item, costs) for better in front):
            front.append(item)
    return front
