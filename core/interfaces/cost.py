"""What a block costs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

WORD_BITS = 32
MIN_SUM_OPERATIONS = 9  # of an edge update, damping included; see `docs/costs.md`


def whole_if_near(count: float) -> float:
    """An int where fractions have added up to one, and otherwise `count`."""
    return round(count) if abs(count - round(count)) < 1e-9 else count


@dataclass(frozen=True)
class Cost:
    """A step's work. `shared` names multiplications that are paid once for each channel estimate."""

    detector_mults: float = 0  # real multiplications per coherence block
    decoder_iterations: float = 0  # a fraction where only some of the edges are updated
    decoder_edge_updates: int = 0  # per frame
    shared: Mapping[str, float] = field(default_factory=dict)
    misprint: float = 0  # how far the paper's Table I undercounts `detector_mults`
    operations: float = 0  # a frame, beyond `detector_mults`: an estimator's or a refiner's work
    decoder_operations: float | None = None  # a frame; by default min-sum's for each edge update
    memory_bits: float | None = None  # its own state and buffers; by default a decoder's messages, or none
    all_turns: bool = False  # a detector's count covers the whole stage; otherwise it is charged every turn

    def _decoder_operations(self) -> float:
        stated = self.decoder_operations
        return MIN_SUM_OPERATIONS * self.decoder_edge_updates if stated is None else stated

    def _reportable(self) -> dict[str, float]:
        """The most that each argument of `report_work` may be."""
        operations = self._decoder_operations() + self.operations
        return {"iterations": self.decoder_iterations, "operations": operations, "mults": self.detector_mults}
