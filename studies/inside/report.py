"""What `inspect` reports of a receiver's stages, as a table and a plot."""

from dataclasses import dataclass
from typing import Any

from duidd.core.graph.weights import as_lists
from duidd.core.link.axis import EBNO
from duidd.core.support.files import atomic
from duidd.studies.inside import plots as inspection_plots
from duidd.studies.inside.inspection import StageReport, exit_curves, measure_stages
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.threshold import waterfall

_BITS = 20_000_000  # that are looked at by default
_IF_MEASURED = {
    "estimate's error (dB)": "estimate_error_db",
    "interference left (dB)": "interference_left_db",
}


@dataclass(frozen=True)
class Inspection(Shown):
    pattern: str
    ebno_db: float | None
    snr_db: float
    frames: int
    stages: list[StageReport]
    exit_curves: dict[str, list[list[float]]]
    parameters: dict[str, Any]
    plot: str

    @property
    def place(self) -> str:
        return (
            "" if self.ebno_db is None else f"{EBNO} {self.ebno_db:+.2f} dB, "
        ) + f"SNR {self.snr_db:+.2f} dB"

    def _table(self) -> Table:
        def column(key: str, form: str) -> list[Cell]:
            values = (getattr(each, key) for each in self.stages)
            return [None if value is None else format(value, form) for value in values]

        columns: dict[str, list[Cell]] = {"stage": [each.stage for each in self.stages]}
        columns |= {"steps": column("steps", ""), "BLER": column("bler", ".2e")}
        for what, form in (("information", ".3f"), ("scale", ".2f")):
            columns |= {f"{step} {what}": column(f"{step}_{what}", form) for step in ("detector", "decoder")}
        for name, key in _IF_MEASURED.items():
            if any(cells := column(key, "+.1f")):
                columns[name] = cells
        return Table(list(columns), list(zip(*columns.values(), strict=True)))


def inspect_receiver(
    simulator: Simulator, level: float | None, frames: int | None, early_exit: bool
) -> Inspection:
    """At `level` in dB, or else in the receiver's waterfall."""
    bench, receiver, values, seed = simulator.bench, simulator.receiver, simulator.values, simulator.seed
    axis, shape = bench.link.axis, bench.link.shape
    plot = bench.workspace.planned_folder("inspect") / "inside.png"
    level = waterfall(simulator) if level is None else level
    frames = frames or min(max(_BITS // (shape.users * shape.n), 20), 2000)
    bench.link.prepare()
    stages, histograms = measure_stages(bench, receiver, values, level, frames, seed, early_exit)
    curves, parameters = exit_curves(bench, receiver, values, level, seed), as_lists(values)
    figure = inspection_plots.inside_figure(stages, histograms, curves, parameters)
    listed = {name: points.tolist() for name, points in curves.items()}
    place = axis.ebno(level), axis.snr(level)
    result = Inspection(str(receiver.pattern), *place, frames, stages, listed, parameters, str(plot))
    with atomic.keeping(result):
        plots.save(figure, plot)
    return result
