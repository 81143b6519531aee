"""The paper's three plots of a scenario, and its Table I."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from duidd.studies.paper.receivers import (
    DETECTORS,
    FAMILIES,
    ITERATIONS,
    LMMSE,
    SCENARIOS,
    TARGET_BLER,
    PaperReceiver,
    family,
    variant,
)
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import load_scenario
from duidd.studies.simulation.results import Performance

Measured = Mapping[PaperReceiver, Performance]


def _curves(measured: Measured, iterations: int | None, title: str) -> Any:
    """A panel for each detector, a colour for each number of stages."""
    figure, panels = plots.new_figure(2, 3.2)
    for axes, (detector, name) in zip(panels, DETECTORS.items(), strict=True):
        receivers = [*family(detector, False, iterations), *family(detector, True)]
        handles = plots.draw_curves(
            axes, [measured[each] for each in receivers], TARGET_BLER, [0, 1, 2, 3] * 2
        )
        plots.set_title(axes, f"{name}, {title}")
    panels[1].sharey(panels[0])
    plots.add_legend(figure, handles, (each.label.replace(f" {name}", "") for each in receivers))
    return figure


def _trade_off(measured: Measured, title: str) -> Any:
    figure, axes = plots.new_figure()
    handles, labels = [], []
    for index, (detector, name) in enumerate(DETECTORS.items()):
        for (trained, iterations), line in zip(FAMILIES, ("-", "--", ":"), strict=True):
            curves = [measured[each] for each in family(detector, trained, iterations)]
            costs = [curve.detector_mults / measured[LMMSE].detector_mults for curve in curves]
            face = {} if trained else {"markerfacecolor": "white"}
            handles.append(plots.plot_thresholds(axes, costs, curves, index, linestyle=line, **face))
            labels.append(
                f"{'DUIDD' if trained else 'IDD'} {name}, 12 {'a stage' if iterations else 'in total'}"
            )
    axes.set(xlabel="detector multiplications, relative to LMMSE", ylabel=plots.threshold_label(TARGET_BLER))
    plots.set_title(axes, f"{title}: 1 to 4 stages, from left to right")
    plots.add_legend(figure, handles, labels)
    return figure


def draw_figures(scenario: str, measured: Measured, folder: Path) -> list[Path]:
    figures = {
        "bler": _curves(measured, None, f"{scenario}: 12 iterations in total"),
        "bler-long-idd": _curves(measured, ITERATIONS, f"{scenario}: IDD with 12 a stage"),
        "cost": _trade_off(measured, scenario),
    }
    return [plots.save(figure, folder / f"{scenario}-{name}") for name, figure in figures.items()]


def table_one(bench: Bench) -> Table:
    columns = [
        LMMSE,
        *(variant(detector, stages, False) for detector in reversed(DETECTORS) for stages in (2, 3)),
    ]
    rows: list[list[Cell]] = []
    for as_printed in (True, False):
        for antennas, users in ((8, 4), (16, 4), (32, 16)):
            sized = replace(
                bench, scenario=load_scenario(SCENARIOS[0], {"antennas": antennas, "users": users})
            )
            counts = [sized.receiver(each.pattern).cost(as_printed).detector_mults for each in columns]
            rows.append([f"{antennas} × {users}", "as printed" if as_printed else "corrected", *counts])
    names = [f"{DETECTORS[each.detector]}, {each.stages} stages" for each in columns[1:]]
    return Table(["antennas × users", "count", "LMMSE", *names], rows)
