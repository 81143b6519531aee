"""What a whole receiver costs."""

from collections.abc import Iterable
from dataclasses import dataclass

from duidd.core.interfaces.cost import Cost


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
