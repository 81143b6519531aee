"""What a study remembers of a trial, and how trials compare."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

Costed = TypeVar("Costed", bound=Any)  # anything with `ebno_at_target` and the two costs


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


def no_dearer(one: Any, other: Any) -> bool:
    return bool(
        one.detector_mults <= other.detector_mults and one.decoder_iterations <= other.decoder_iterations
    )


def ranked(items: Iterable[Costed]) -> list[Costed]:
    """Those that reach the target, best first."""
    reached = (item for item in items if item.ebno_at_target is not None)
    return sorted(
        reached, key=lambda item: (item.ebno_at_target, item.detector_mults, item.decoder_iterations)
    )


def pareto_front(items: Iterable[Costed]) -> list[Costed]:
    """Those that nothing beats at no greater cost, best first."""
    front: list[Costed] = []
    for item in ranked(items):
        if not any(no_dearer(better, item) for better in front):
            front.append(item)
    return front


def rival(finished: Sequence[Trial], cost: Any, pareto: bool) -> float | None:
    """The figure that a pattern of this cost has to beat."""
    figures = [trial.ebno_at_target for trial in finished if not pareto or no_dearer(trial, cost)]
    return min((figure for figure in figures if figure is not None), default=None)
