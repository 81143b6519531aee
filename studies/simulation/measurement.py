"""From a receiver and its values to its `Performance`."""

from dataclasses import dataclass
from typing import Any

from duidd.core.graph.parameters import Values, same_values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.randomness import Purpose
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.results import Performance, performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold, trace_curve


@dataclass(frozen=True)
class Measurement:
    """How thresholds are measured. All receivers that share one see the same frames."""

    target_bler: float
    stopping: Stopping
    seed: int
    early_exit: bool
    purpose: Purpose = Purpose.EVALUATE

    def simulator(self, bench: Bench, receiver: Receiver, values: Values, **settings: Any) -> Simulator:
        """It samples by strata and stores its counts. `settings` replace fields of `Simulator`."""
        settings = {"early_exit": self.early_exit, "stored": True} | settings
        simulator = Simulator(bench, receiver, values, self.seed, self.purpose, **settings)
        return simulator.stratified(self.stopping, self.target_bler)

    def of(
        self, label: str, simulator: Simulator, guess_db: float | None, curve: bool = False
    ) -> Performance:
        """The threshold with the points that it rests on or, with `curve`, with the waterfall around it."""
        search = trace_curve if curve else find_threshold
        threshold, points = search(simulator, self.target_bler, self.stopping, guess_db or 0)
        trained = not same_values(simulator.values, simulator.receiver.starting_values())
        return performance(label, simulator.receiver, trained, threshold, points)
