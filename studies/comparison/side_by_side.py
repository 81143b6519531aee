"""Several receivers, each measured on the same frames, and their gains over the first."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.parameters import same_values
from duidd.core.graph.weights import Weights, as_lists
from duidd.core.patterns.syntax import short_form
from duidd.core.scenario.scenario import differences
from duidd.core.support.errors import InputError
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, performance_table, plus_minus, threshold_header
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import DEFAULT_SCENARIO, ScenarioLike
from duidd.studies.simulation.bounds import measure_bounds
from duidd.studies.simulation.cautions import early_exit_caution
from duidd.studies.simulation.crossing import Estimate, figures
from duidd.studies.simulation.results import Performance, gain, performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import trace_curve
from duidd.studies.tracking.runs import Tracker

Labelled = tuple[str, Weights]


@dataclass(frozen=True)
class Comparison(Shown):
    """The result of `compare`.

    Attributes:
        receivers: Each one's threshold, curve and costs.
        gains: In dB over the first receiver, with paired intervals. None where either misses the target.
        parameters: By name, each receiver's values, or None if it has no such parameter.
        warnings: What makes the comparison less than it seems.
        plot, csv, latex: The paths of the files that were written.
        bounds: If they were asked for, the yardsticks on the best receiver's link.
        run_id: Of its MLflow run, which has these files and a child run for each receiver.
    """

    receivers: list[Performance]
    gains: list[Estimate | None]
    parameters: dict[str, list[list[float] | None]]
    target_bler: float
    warnings: list[str]
    plot: str
    csv: str
    latex: str
    run_id: str | None = None
    bounds: list[Performance] = field(default_factory=list)

    def _rows(self) -> Sequence[Any]:
        return [
            vars(each) | {"gain": gained} for each, gained in zip(self.receivers, self.gains, strict=True)
        ]

    def _best(self) -> Performance:
        return min(self.receivers, key=lambda each: math.inf if each.level is None else each.level)

    def _table(self) -> Table:
        return performance_table(self.receivers, self.target_bler, against=0)

    def _data_table(self) -> Table:
        gain_keys = ["gain_db", "gain_low", "gain_high"]
        costs = ["detector_mults", "decoder_iterations", "operations", "latency_iterations"]
        records = [
            vars(each) | dict(zip(gain_keys, figures(gained), strict=True))
            for each, gained in zip(self.receivers, self.gains, strict=True)
        ]
        keys = [
            "label",
            "pattern",
            "ebno_at_target",
            "ebno_low",
            "ebno_high",
            *gain_keys,
            *costs,
            "snr_at_target",
        ]
        return Table.of(records, keys)

    def _paper_table(self) -> Table:
        rows: list[list[Cell]] = []
        for each, gained in zip(self.receivers, self.gains, strict=True):
            costs = each.detector_mults, each.decoder_iterations, each.latency_iterations
            rows.append([each.label, plus_minus(each.threshold), plus_minus(gained), *costs])
        threshold = threshold_header(self.receivers[0].axis, self.target_bler)
        return Table(["Receiver", threshold, "Gain (dB)", "Mults.", "Iter.", "Latency"], rows)


def choose_benches(
    named: Sequence[Labelled], scenario: ScenarioLike | None, bench_for: Callable[[ScenarioLike], Bench]
) -> tuple[list[Bench], list[str]]:
    """Each receiver's bench, on `scenario` or else on its own; and warnings about that choice."""
    recorded = [weights.origin.get("scenario") for _, weights in named]
    fallback = next((each for each in recorded if isinstance(each, dict)), DEFAULT_SCENARIO)
    benches, warnings = list[Bench](), []
    for (label, weights), own in zip(named, recorded, strict=True):
        joins_the_others = not weights.parameters and any(recorded)  # as a plain pattern should
        if not (scenario or isinstance(own, dict) or joins_the_others):
            warnings.append(
                f"{label} records no scenario, so that of the others or {DEFAULT_SCENARIO} is used"
            )
        with weights.naming_missing_plugins():
            benches.append(bench_for(scenario or (own if isinstance(own, dict) else fallback)))
        if changed := differences(benches[0].scenario.describe(), benches[-1].scenario.describe()):
            warnings.append(f"the scenarios of {named[0][0]} and {label} differ ({'; '.join(changed)})")
    if len({bench.link.axis.name for bench in benches}) > 1:
        raise InputError("a 5G uplink and the paper's link cannot share a plot; choose one with --scenario")
    return benches, warnings


def compare_receivers(
    labels: Sequence[str],
    simulators: Sequence[Simulator],
    target_bler: float,
    stopping: Stopping,
    warnings: list[str],
    outputs: Outputs,
    with_bounds: bool,
) -> Comparison:
    """Measure each, and write the tables and the plot."""
    receivers: list[Performance] = []
    for label, simulator in zip(labels, simulators, strict=True):
        guess = (receivers[-1].level if receivers else None) or 0
        threshold, points = trace_curve(
            simulator.stratified(stopping, target_bler), target_bler, stopping, guess
        )
        trained = not same_values(simulator.values, simulator.receiver.starting_values())
        receivers.append(performance(label, simulator.receiver, trained, threshold, points))
        if caution := early_exit_caution(simulator, points, target_bler):
            warnings = [*warnings, caution]
    gains = [None] + [gain(each, receivers[0]) for each in receivers[1:]]
    plot, csv, latex = outputs.paths()
    result = Comparison(receivers, gains, _parameters(simulators), target_bler, warnings, plot, csv, latex)
    if with_bounds:
        best = result._best()
        bounds = measure_bounds(simulators[receivers.index(best)], target_bler, stopping, best.level or 0)
        result = replace(result, bounds=bounds)
    figure = plots.bler_figure(
        [*receivers, *result.bounds], "", target_bler, against=None if with_bounds else 0
    )
    outputs.write(result, figure, result._data_table(), result._paper_table())
    return result


def tracked(result: Comparison, simulators: Sequence[Simulator], tracker: Tracker) -> Comparison:
    with tracker.start("compare: " + ", ".join(each.label for each in result.receivers), "compare") as parent:
        parent.settings({"target_bler": result.target_bler, "seed": simulators[0].seed})
        parent.scenario(simulators[0].bench)
        parent.files(*map(Path, (result.plot, result.csv, result.latex)))
        for found, gained, simulator in zip(result.receivers, result.gains, simulators, strict=True):
            with tracker.start(short_form(found.pattern), "compare", parent) as child:
                child.tag("label", found.label)
                child.receiver(simulator.bench, simulator.receiver)
                child.settings({"seed": simulator.seed, "early_exit": simulator.early_exit})
                child.settings({"first_receiver": result.receivers[0].label})
                child.weights(simulator.bench.weights(simulator.receiver, simulator.values))
                child.performance(found, result.target_bler)
                child.gain("gain_over_first", gained)
    return replace(result, run_id=parent.id)


def _parameters(simulators: Sequence[Simulator]) -> dict[str, list[list[float] | None]]:
    values = [as_lists(simulator.values) for simulator in simulators]
    names = sorted({name for each in values for name in each})
    return {
        name: [np.ravel(each[name]).tolist() if name in each else None for each in values] for name in names
    }
