"""`compare`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from duidd.api.common import Common, Context, check_seed, require_tables, stopping_rule, write_tables
from duidd.core.graph.parameters import same_values
from duidd.core.graph.weights import as_lists
from duidd.core.link.scenario import differences
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.progress import log
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, performance_table, plus_minus, threshold_header
from duidd.studies.results import Performance, gain, performance
from duidd.studies.scenarios import DEFAULT_SCENARIO, ScenarioLike
from duidd.studies.simulation.crossing import Estimate, figures
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.threshold import trace_curve


@dataclass(frozen=True)
class Comparison(Shown):
    """`gains` are over the first receiver. `parameters` has each receiver's values, or None, by name."""

    receivers: list[Performance]
    gains: list[Estimate | None]
    parameters: dict[str, list[list[float] | None]]
    target_bler: float
    warnings: list[str]
    plot: str
    csv: str
    latex: str

    def _rows(self) -> Sequence[Any]:
        return [
            vars(each) | {"gain": gained} for each, gained in zip(self.receivers, self.gains, strict=True)
        ]

    def _table(self) -> Table:
        return performance_table(self.receivers, self.target_bler, against=0)


def _data_table(receivers: list[Performance], gains: list[Estimate | None]) -> Table:
    costs = ["detector_mults", "decoder_iterations", "operations", "latency_iterations"]
    keys = ["label", "pattern", "ebno_at_target", "ebno_low", "ebno_high", "gain_db", "gain_low", "gain_high"]
    records = [
        vars(each) | dict(zip(keys[-3:], figures(gained), strict=True))
        for each, gained in zip(receivers, gains, strict=True)
    ]
    return Table.of(records, [*keys, *costs, "snr_at_target"])


def _paper_table(receivers: list[Performance], gains: list[Estimate | None], target: float) -> Table:
    rows: list[list[Cell]] = [
        [
            each.label,
            plus_minus(each.threshold),
            plus_minus(gained),
            each.detector_mults,
            each.decoder_iterations,
            each.latency_iterations,
        ]
        for each, gained in zip(receivers, gains, strict=True)
    ]
    return Table(
        ["Receiver", threshold_header(receivers[0].axis, target), "Gain (dB)", "Mults.", "Iter.", "Latency"],
        rows,
    )


@numbers_as_typed
def compare(
    sources: Sequence[str | Path],
    *,
    scenario: ScenarioLike | None = None,
    frames: int | None = None,
    precision: float = 0.1,
    target_bler: float = 0.01,
    seed: int = 0,
    csv: str | Path | None = None,
    latex: str | Path | None = None,
    **common: Unpack[Common],
) -> Comparison:
    """Simulate patterns, runs, studies or weights files side by side, each on its own scenario by default."""
    context, stopping = Context(common), stopping_rule(target_bler, frames, precision, None)
    check_seed(seed)
    named = [
        context.labelled(source) for source in ([sources] if isinstance(sources, str | Path) else sources)
    ]
    if not named:
        raise InputError("give at least one pattern, run, study or weights file")
    require_tables(csv, latex)
    recorded = [weights.origin.get("scenario") for _, weights in named]
    fallback = next((each for each in recorded if isinstance(each, dict)), DEFAULT_SCENARIO)
    warnings, simulators = [], list[Simulator]()
    for (label, weights), own in zip(named, recorded, strict=True):
        if not (scenario or isinstance(own, dict) or (not weights.parameters and any(recorded))):
            warnings.append(
                f"{label} records no scenario, so that of the others or {DEFAULT_SCENARIO} is used"
            )
        bench = context.bench(scenario or (own if isinstance(own, dict) else fallback))
        if simulators and (
            changed := differences(simulators[0].bench.scenario.describe(), bench.scenario.describe())
        ):
            warnings.append(f"the scenarios of {named[0][0]} and {label} differ ({'; '.join(changed)})")
        receiver = bench.receiver(weights.pattern)
        simulators.append(
            Simulator(bench, receiver, weights.values_for(receiver), seed, stored=True).stratified(
                stopping, target_bler
            )
        )
    if len({simulator.axis.name for simulator in simulators}) > 1:
        raise InputError("a 5G uplink and the paper's link cannot share a plot; choose one with --scenario")
    for warning in warnings:
        log.warning("%s", warning)

    receivers: list[Performance] = []
    values = [as_lists(simulator.values) for simulator in simulators]
    for (label, _), simulator in zip(named, simulators, strict=True):
        trained = not same_values(simulator.values, simulator.receiver.starting_values())
        curve = trace_curve(
            simulator, target_bler, stopping, (receivers[-1].level if receivers else None) or 0
        )
        receivers.append(performance(label, simulator.receiver, trained, *curve))
    gains = [None] + [gain(each, receivers[0]) for each in receivers[1:]]
    names = sorted({name for each in values for name in each})
    parameters = {
        name: [np.ravel(each[name]).tolist() if name in each else None for each in values] for name in names
    }
    folder = context.workspace.new_folder("compare")
    paths = write_tables(
        folder, csv, latex, _data_table(receivers, gains), _paper_table(receivers, gains, target_bler)
    )
    plot = plots.save(plots.bler_figure(receivers, "", target_bler, against=0), folder / "bler")
    return Comparison(receivers, gains, parameters, target_bler, warnings, str(plot), *paths)
