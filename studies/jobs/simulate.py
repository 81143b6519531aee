"""Measuring one receiver's curve."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from duidd.core.patterns.syntax import short_form
from duidd.core.support.files import atomic
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Table
from duidd.studies.reports.views import Shown, points_table
from duidd.studies.simulation.cautions import early_exit_caution
from duidd.studies.simulation.crossing import crossing
from duidd.studies.simulation.results import Performance, performance, threshold_fields
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.statistics import Point
from duidd.studies.simulation.threshold import trace_curve
from duidd.studies.tracking.runs import Tracker

SAMPLINGS = ("plain", "stratified")


@dataclass(frozen=True)
class Simulation(Shown):
    pattern: str
    points: list[Point]
    target_bler: float
    ebno_at_target: float | None
    ebno_low: float | None
    ebno_high: float | None
    engine: str
    plot: str | None
    run_id: str | None
    snr_at_target: float | None = None
    snr_low: float | None = None
    snr_high: float | None = None

    def _table(self) -> Table:
        return points_table(self.points)

    def _figure(self) -> Any:
        curve = Performance(
            short_form(self.pattern), self.pattern, True, None, None, None, 0, 0, 0, 0, self.points
        )
        return plots.bler_figure([curve], "", self.target_bler)


def simulate_receiver(
    simulator: Simulator,
    grid: Sequence[float] | None,
    stopping: Stopping,
    target_bler: float,
    *,
    trained: bool,
    stratified: bool,
    plot: Path | None,
    tracker: Tracker | None,
) -> Simulation:
    """At the levels of `grid` in dB, or else around the target BLER. A `tracker` logs it."""
    bench, receiver = simulator.bench, simulator.receiver
    label = short_form(str(receiver.pattern))
    with tracker.start(label, "simulate") if tracker else contextlib.nullcontext() as run:
        if stratified:
            simulator = simulator.stratified(stopping, target_bler)
        if grid is None:
            threshold, points = trace_curve(simulator, target_bler, stopping)
        else:
            points = [simulator.point(level, stopping) for level in grid]
            threshold = crossing(points, target_bler, advise=True)
        found = performance(label, receiver, trained, threshold, points)
        early_exit_caution(simulator, points, target_bler)
        if run:
            run.receiver(bench, receiver)
            run.settings({"seed": simulator.seed, "early_exit": simulator.early_exit, **asdict(stopping)})
            run.settings({"sampling": SAMPLINGS[stratified]})
            run.weights(bench.weights(receiver, simulator.values))
            run.performance(found, target_bler)
        result = Simulation(
            *(found.pattern, points, target_bler),
            **threshold_fields(threshold, bench.link.axis),
            engine=bench.engine,
            plot=str(plot) if plot else None,
            run_id=run.id if run else None,
        )
        if plot:
            with atomic.keeping(result):
                plots.save(plots.bler_figure([found], bench.scenario.name, target_bler), plot)
        if plot and run:
            run.files(plot)
    return result
