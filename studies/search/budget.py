"""What a receiver may cost, and what a search makes of a receiver's threshold and costs together."""

import math
from dataclasses import dataclass
from typing import Any

# A study's key, and the cost that it caps.
CAPS = {
    "max_detector_mults": "detector_mults",
    "max_decoder_iterations": "decoder_iterations",
    "max_decoder_edge_updates": "decoder_edge_updates",
    "max_stages": "stages",
    "max_operations": "operations",
    "max_mean_operations": "mean_operations",
    "max_latency": "latency_iterations",
    "max_memory_bits": "memory_bits",
    "max_cycles": "cycles",
}
MEAN = "mean_operations"  # the one cost that has to be measured
MEAN_SHARE = 0.975  # of its cap, that is aimed at: fresh frames will give another figure
# What work must gain even where it is free, so that nothing idle stays in a pattern.
_DB_A_STAGE, _DB_AN_E_FOLD = 0.002, 0.015
_FIRM_SLOPE = 100.0  # in dB for a factor of e


class Budget(dict[str, float]):
    """The cap on each cost that has one."""

    def allows(self, cost: Any) -> bool:
        """The mean operations count only once they have been measured."""
        return all((getattr(cost, key, None) or 0) <= cap for key, cap in self.items())

    def shares(self, cost: Any) -> dict[str, float]:
        """How much of each cap is used, in the worst case."""
        return {key: getattr(cost, key) / max(cap, 1e-9) for key, cap in self.items() if key != MEAN}

    def __str__(self) -> str:
        return ", ".join(f"{key} ≤ {cap:,}" for key, cap in self.items())


@dataclass(frozen=True)
class Aim:
    """A budget, with a `price` on the mean operations if it caps them: in dB for a factor of e.

    A lower threshold raises the mean operations, so most gains overstep their cap until another edit has
    saved some. The price rewards such savings, and the cap is a steep slope and no wall.
    """

    budget: Budget
    price: float
    is_firm: bool = False  # no gain makes up for overstepping the cap

    def loss(self, score_db: float, cost: Any, mean_operations: float | None) -> float:
        """In dB, and lower is better."""
        loss = score_db + _DB_A_STAGE * cost.stages + _DB_AN_E_FOLD * math.log1p(cost.operations)
        if MEAN in self.budget and mean_operations:
            excess = math.log(mean_operations / (MEAN_SHARE * self.budget[MEAN] + 1))
            slope = _FIRM_SLOPE if self.is_firm else 1 + 2 * self.price
            loss += self.price * excess + slope * max(excess, 0)
        return float(loss)
