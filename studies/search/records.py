"""What a study remembers of a trial, and how trials compare."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from duidd.core.link.axis import SNR
from duidd.studies.search.settings import DEFAULT_OBJECTIVES
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.results import Performance

Costed = TypeVar("Costed", bound=Any)  # a `Trial` or a `Performance`


@dataclass(frozen=True)
class Trial:
    """`ebno_at_target` ranks trials, on frames that no report uses. Only a finalist's figure is a result."""

    number: int
    pattern: str
    state: str  # complete, pruned, failed or running
    ebno_at_target: float | None
    detector_mults: int
    decoder_iterations: int
    decoder_edge_updates: int
    stages: int
    weights: str | None = None
    seconds: float = 0
    note: str = ""
    run_id: str | None = None
    decoder_operations: int = 0
    operations: int = 0
    latency_iterations: int = 0
    memory_bits: int = 0
    mean_operations: float | None = None
    gain_db: float | None = None  # on the study's baseline, if it has one; then this is what ranks it
    spread: tuple[float, ...] = field(default=(), repr=False, metadata={"json": False})  # see `scored`
    snr_at_target: float | None = None  # what ranks it, on a link whose curves run along the SNR
    rough: tuple[float, ...] = field(default=(), repr=False, metadata={"json": False})  # see `rough_score`

    def __post_init__(self) -> None:
        object.__setattr__(self, "spread", tuple(self.spread))
        object.__setattr__(self, "rough", tuple(self.rough))

    @property
    def level(self) -> float | None:
        return self.ebno_at_target if self.snr_at_target is None else self.snr_at_target

    @property
    def scored(self) -> Estimate:
        """`spread` is the score's interval and then its influence."""
        low, high, *influence = self.spread or (score(self),) * 2
        return Estimate(score(self), low, high, influence)

    @property
    def rough_score(self) -> Estimate:
        """On the part of the frames after which trials are pruned, which may be harder than the whole."""
        value, low, high, *influence = self.rough or _packed(self.scored)
        return Estimate(value, low, high, influence)

    def ranked_by(self, look: Performance, rough: Performance | None = None) -> "Trial":
        return replace(
            self,
            ebno_at_target=look.ebno_at_target,
            snr_at_target=look.level if look.axis == SNR else None,
            gain_db=look.gain_db,
            spread=_packed(scored(look))[1:],
            rough=_packed(scored(rough)) if rough else (),
            mean_operations=look.mean_operations,
        )

    def reopened(self) -> "Trial":
        """To be measured again, so without its figures."""
        figures: dict[str, Any] = dict.fromkeys(
            ("ebno_at_target", "snr_at_target", "gain_db", "mean_operations")
        )
        return replace(self, state="running", spread=(), rough=(), **figures)


class Rival(NamedTuple):
    """The scores that a trial has to beat, and the mean operations from which it must."""

    score: Estimate
    rough_score: Estimate
    least: float = 0


def _packed(estimate: Estimate) -> tuple[float, ...]:
    return estimate.value, estimate.low, estimate.high, *(round(each, 6) for each in estimate.influence)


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


def rivals(finished: Sequence[Trial], trial: Trial, costs: Sequence[str]) -> list[Rival]:
    known = [key for key in costs if key != "mean_operations"]
    return [
        Rival(each.scored, each.rough_score, (each.mean_operations or 0) * ("mean_operations" in costs))
        for each in ranked(finished)
        if no_dearer(each, trial, known)
    ]
