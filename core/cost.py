"""What a block, and a whole receiver, costs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Cost:
    """A step's work. `shared` names multiplications that a pattern pays once, however many steps use them."""

    detector_mults: float = 0  # real multiplications per coherence block
    decoder_iterations: int = 0
    decoder_edge_updates: int = 0  # per frame
    shared: Mapping[str, float] = field(default_factory=dict)
    misprint: float = 0  # how far the paper's Table I undercounts `detector_mults`


@dataclass(frozen=True)
class ReceiverCost:
    """A whole pattern's work."""

    detector_mults: int
    decoder_iterations: int
    decoder_edge_updates: int
    stages: int


def total_cost(costs: Iterable[Cost], stages: int, as_printed: bool = False) -> ReceiverCost:
    costs = list(costs)
    shared = {name: count for cost in costs for name, count in cost.shared.items()}
    mults = sum(cost.detector_mults - as_printed * cost.misprint for cost in costs) + sum(shared.values())
    return ReceiverCost(
        detector_mults=round(mults),
        decoder_iterations=sum(cost.decoder_iterations for cost in costs),
        decoder_edge_updates=sum(cost.decoder_edge_updates for cost in costs),
        stages=stages,
    )
