"""What a block costs."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Cost:
    """A step's work. `shared` names multiplications that a pattern pays once, however many steps use them."""

    detector_mults: float = 0  # real multiplications per coherence block
    decoder_iterations: int = 0
    decoder_edge_updates: int = 0  # per frame
    shared: Mapping[str, float] = field(default_factory=dict)
    misprint: float = 0  # how far the paper's Table I undercounts `detector_mults`
