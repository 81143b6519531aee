"""Several receivers, each measured on the same frames, and their gains over the first."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.parameters import is_scale
from duidd.core.graph.weights import as_lists
from duidd.core.patterns.syntax import short_form
from duidd.core.scenario.scenario import differences
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.comparison.labels import Labelled, with_labels
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, performance_table, plus_minus, record_of, threshold_header
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import DEFAULT_SCENARIO, ScenarioLike
from duidd.studies.simulation.bounds import measure_bounds, require_simulated
from duidd.studies.simulation.cautions import early_exit_caution
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.results import Performance, gain
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.tracking.runs import Tracker

_DATA_COLUMNS = (
    *("label", "pattern", "ebno_at_target", "ebno_low", "ebno_high", "gain_db", "gain_low", "gain_high"),
    *("detector_mults", "decoder_iterations", "operations", "latency_iterations", "snr_at_target"),
)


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
        labelled: Whether the receivers' labels are the user's own.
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
    labelled: bool = False

    def _rows(self) -> Sequence[Any]:
        return [
            vars(each) | {"gain": gained} for each, gained in zip(self.receivers, self.gains, strict=True)
        ]

    def _best(self) -> Performance:
        return min(self.receivers, key=lambda each: math.inf if each.level is None else each.level)

    def _table(self) -> Table:
        names = [each.label for each in self.receivers] if self.labelled else []
        return performance_table(self.receivers, self.target_bler, against=0, names=names)

    def _paper_table(self) -> Table:
        rows: list[list[Cell]] = []
        for each, gained in zip(self.receivers, self.gains, strict=True):
            costs = each.detector_mults, each.decoder_iterations, each.latency_iterations
            rows.append([each.label, plus_minus(each.threshold), plus_minus(gained), *costs])
        threshold = threshold_header(self.receivers[0].axis, self.target_bler)
        return Table(["Receiver", threshold, "Gain (dB)", "Mults.", "Iter.", "Latency"], rows)


def _choose_benches(
    named: Sequence[Labelled], scenario: ScenarioLike | None, bench_for: Callable[[ScenarioLike], Bench]
) -> tuple[list[Bench], list[str]]:
    """Each receiver's bench, on `scenario` or else on its own; and warnings about that choice."""
    recorded = [weights.origin for _, weights in named if isinstance(weights.origin.get("scenario"), dict)]
    benches, warnings = list[Bench](), []
    for label, weights in named:
        has_own = weights.origin in recorded
        joins_the_others = recorded and not weights.parameters  # as a plain pattern should
        if not (scenario or has_own or joins_the_others):
            warnings.append(
                f"{label} records no scenario, so that of the others or {DEFAULT_SCENARIO} is used"
            )
        with weights.naming_missing_plugins():
            if scenario or not recorded:
                bench = bench_for(scenario or DEFAULT_SCENARIO)
            else:
                origin = weights.origin if has_own else recorded[0]
                bench = bench_for(origin["scenario"])
                name = str(origin.get("scenario_name", bench.scenario.name))
                bench = replace(bench, scenario=replace(bench.scenario, name=name))
        benches.append(bench)
        if changed := differences(benches[0].scenario.describe(), bench.scenario.describe()):
            warnings.append(f"the scenarios of {named[0][0]} and {label} differ ({'; '.join(changed)})")
    if len({bench.link.axis.name for bench in benches}) > 1:
        raise InputError("a 5G uplink and the paper's link cannot share a plot; choose one with --scenario")
    return benches, warnings


def compare_receivers(
    named: Sequence[Labelled],
    labels: Sequence[str],
    scenario: ScenarioLike | None,
    bench_for: Callable[[ScenarioLike], Bench],
    how: Measurement,
    with_bounds: bool,
    outputs: Outputs,
    tracker: Tracker,
) -> Comparison:
    """Measure each, write the tables and the plot, and log them. `labels` are the user's, if any."""
    named = with_labels(named, labels)
    benches, warnings = _choose_benches(named, scenario, bench_for)
    simulators = []
    for bench, (_, weights) in zip(benches, named, strict=True):
        if with_bounds:
            require_simulated(bench)
        receiver = bench.receiver(weights.pattern)
        simulators.append(how.simulator(bench, receiver, weights.values_for(receiver)))
    for warning in warnings:
        log.warning("%s", warning)

    receivers: list[Performance] = []
    for (label, _), simulator in zip(named, simulators, strict=True):
        receivers.append(how.of(label, simulator, receivers[-1].level if receivers else 0, curve=True))
        if caution := early_exit_caution(simulator, receivers[-1].points, how.target_bler):
            warnings.append(caution)
    gains = [None] + [gain(each, receivers[0]) for each in receivers[1:]]
    result = Comparison(
        receivers,
        gains,
        _parameters(simulators),
        how.target_bler,
        warnings,
        *outputs.paths(),
        labelled=bool(labels),
    )
    if with_bounds:
        best = result._best()
        result = replace(result, bounds=measure_bounds(simulators[receivers.index(best)], how, best.level))

    names = dict.fromkeys(bench.scenario.name for bench in benches)
    curves, against = [*receivers, *result.bounds], None if with_bounds else 0
    figure = plots.bler_figure(curves, " and ".join(names), how.target_bler, against)
    data = Table.of(list(map(record_of, result._rows())), _DATA_COLUMNS)
    outputs.write(result, figure, data, result._paper_table())
    return replace(result, run_id=_track(result, simulators, tracker))


def _track(result: Comparison, simulators: Sequence[Simulator], tracker: Tracker) -> str | None:
    """MLflow's table folds the children away, so the parent says which receiver won and by how much."""
    best, first = result._best(), result.receivers[0]
    with tracker.start("compare: " + ", ".join(each.label for each in result.receivers), "compare") as parent:
        parent.settings({"seed": simulators[0].seed, "first_receiver": first.label})
        parent.scenario(simulators[result.receivers.index(best)].bench)
        parent.tag("state", "comparison")
        parent.tag("best_pattern", short_form(best.pattern))
        parent.tag("best_label", best.label)
        parent.performance(best, result.target_bler)
        parent.gain("gain_over_first", max(filter(None, result.gains), key=attrgetter("value"), default=None))
        parent.files(*map(Path, (result.plot, result.csv, result.latex)))
        for found, gained, simulator in zip(result.receivers, result.gains, simulators, strict=True):
            name = found.label if result.labelled else short_form(found.pattern)
            with tracker.start(name, "compare", parent) as child:
                child.tag("label", found.label)
                child.receiver(simulator.bench, simulator.receiver)
                child.settings({"seed": simulator.seed, "early_exit": simulator.early_exit})
                child.settings({"first_receiver": first.label})
                child.weights(simulator.bench.weights(simulator.receiver, simulator.values))
                child.performance(found, result.target_bler)
                child.gain("gain_over_first", gained)
    return parent.id


def _parameters(simulators: Sequence[Simulator]) -> dict[str, list[list[float] | None]]:
    values = [as_lists(simulator.values) for simulator in simulators]
    names = sorted({name for each in values for name in each if not is_scale(name)})
    return {
        name: [np.ravel(each[name]).tolist() if name in each else None for each in values] for name in names
    }
