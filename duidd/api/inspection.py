"""`inspect`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from duidd.api.common import Common, Context, check_seed
from duidd.core.graph.weights import as_lists
from duidd.core.link.axis import EBNO
from duidd.core.support import limits
from duidd.core.support.errors import require_range
from duidd.core.support.files import atomic
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.inside import plots as inspection_plots
from duidd.studies.inside.inspection import StageReport, exit_curves, measure_stages
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.grid import levels
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.threshold import waterfall

_BITS = 20_000_000  # that are looked at by default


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
        def shown(value: float | None, form: str) -> Cell:
            return None if value is None else format(value, form)

        rows = [
            [
                *(each.stage, each.steps, shown(each.bler, ".2e")),
                *(f"{each.detector_information:.3f}", f"{each.decoder_information:.3f}"),
                *(shown(each.detector_scale, ".2f"), shown(each.decoder_scale, ".2f")),
            ]
            for each in self.stages
        ]
        names = [f"{step} {what}" for what in ("information", "scale") for step in ("detector", "decoder")]
        for name, key in (
            ("estimate's error (dB)", "estimate_error_db"),
            ("interference left (dB)", "interference_left_db"),
        ):
            if any(getattr(each, key) is not None for each in self.stages):
                names.append(name)
                for row, each in zip(rows, self.stages, strict=True):
                    row.append(shown(getattr(each, key), "+.1f"))
        return Table(["stage", "steps", "BLER", *names], rows)


@numbers_as_typed
def inspect(
    scenario: ScenarioLike,
    pattern: str | None = None,
    *,
    weights: str | Path | None = None,
    ebno: float | None = None,
    snr: float | None = None,
    frames: int | None = None,
    seed: int = 0,
    early_exit: bool = False,
    **common: Unpack[Common],
) -> Inspection:
    """Measure the BLER, the information and the calibration after each step, and draw the EXIT chart."""
    context = Context(common)
    check_seed(seed)
    require_range("frames", frames, 1, limits.FRAMES)
    bench = context.bench(scenario)
    (receiver, values), axis, shape = (
        context.receiver(bench, pattern, weights),
        bench.link.axis,
        bench.link.shape,
    )
    plot = context.workspace.planned_folder("inspect") / "inside.png"
    (level,) = levels(axis, ebno, snr) or [waterfall(Simulator(bench, receiver, values, seed))]
    frames = frames or min(max(_BITS // (shape.users * shape.n), 20), 2000)
    bench.link.prepare()
    stages, histograms = measure_stages(bench, receiver, values, level, frames, seed, early_exit)
    curves, parameters = exit_curves(bench, receiver, values, level, seed), as_lists(values)
    figure = inspection_plots.inside_figure(stages, histograms, curves, parameters)
    listed = {name: points.tolist() for name, points in curves.items()}
    result = Inspection(
        str(receiver.pattern),
        axis.ebno(level),
        axis.snr(level),
        frames,
        stages,
        listed,
        parameters,
        str(plot),
    )
    with atomic.keeping(result):
        plots.save(figure, plot)
    return result
