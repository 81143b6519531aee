"""Thresholds of some receivers, for every combination of the values of some scenario keys."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError, require_range
from duidd.core.support.files.text import fold
from duidd.core.support.progress import log
from duidd.studies.comparison.labels import Labelled, with_readable_labels
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, plus_minus, threshold_header
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import connect
from duidd.studies.setup.scenarios import ScenarioLike, load_scenario
from duidd.studies.simulation.cautions import early_exit_caution
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.results import Performance

_ALIASES = {"modulation": "bits_per_symbol", "rate": "code.rate"}
_MOST_SCENARIOS = 1000
_FIGURES = ("ebno_at_target", "ebno_low", "ebno_high", "snr_at_target", "detector_mults", "operations")


@dataclass(frozen=True)
class SweepRow(Performance):
    values: dict[str, Any] = field(default_factory=dict)  # of the keys that are swept


@dataclass(frozen=True)
class Sweep(Shown):
    """The result of `sweep`: a row for each combination and receiver, and the paths of its files."""

    rows: list[SweepRow]
    target_bler: float
    plot: str
    csv: str
    latex: str

    def _table(self) -> Table:
        first, rows = self.rows[0], list[list[Cell]]()
        for row in self.rows:
            threshold = str(row.threshold or "not reached")
            rows.append([*map(str, row.values.values()), row.label, threshold, row.detector_mults])
        header = [*first.values, "receiver", threshold_header(first.axis, self.target_bler), "mults"]
        return Table(header, rows)


class Combination(NamedTuple):
    values: dict[str, Any]  # of the keys that are swept
    bench: Bench
    receivers: list[tuple[str, Receiver, Values]]  # each with its label


def plan_sweep(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any],
    axes: Mapping[str, list[Any]],
    named: Sequence[Labelled],
    bench_for: Callable[[Scenario], Bench],
) -> list[Combination]:
    """Everything is built first, so that a mistake in the last combination comes out at once."""
    swept = [_ALIASES.get(key, key) for key in axes]
    for key in (key for key in overrides if fold(key) in swept):
        log.warning("'%s' is swept, so its override has no effect", key)
    overrides = {key: value for key, value in overrides.items() if fold(key) not in swept}
    products = list(itertools.islice(itertools.product(*axes.values()), _MOST_SCENARIOS + 1))
    require_range("the number of combinations", len(products), 1, _MOST_SCENARIOS)
    plan, seen = [], dict[str, dict[str, Any]]()
    for product in products:
        values, receivers = dict(zip(axes, product, strict=True)), []
        try:
            bench = bench_for(load_scenario(scenario, overrides | dict(zip(swept, product, strict=True))))
            for label, weights in with_readable_labels(named):
                receiver = bench.receiver(weights.pattern)
                receivers.append((label, receiver, weights.values_for(receiver)))
        except InputError as error:
            raise InputError(f"with {_spelled(values)}: {error}") from None
        if (twin := seen.setdefault(repr(bench.scenario.describe()), values)) is not values:
            log.warning("%s gives the same scenario as %s", _spelled(values), _spelled(twin))
        plan.append(Combination(values, bench, receivers))
    return plan


def measure_sweep(
    plan: list[Combination], how: Measurement, workers: int | None, scheduler: str | None
) -> list[SweepRow]:
    """It uses `plan` up, so that each combination's channels are freed."""
    rows: list[SweepRow] = []
    while plan:
        values, bench, receivers = plan.pop(0)
        steps = (type(step) for _, receiver, _ in receivers for step in receiver.steps)
        with connect(bench, workers, scheduler, steps) as pool:
            for label, receiver, parameters in receivers:
                simulator = how.simulator(bench, receiver, parameters, workers=pool)
                measured = how.of(label, simulator, rows[-1].level if rows else 0)
                rows.append(SweepRow(**vars(measured), values=values))
                outcome = f"{measured.threshold} dB" if measured.threshold else "not reached"
                log.info("%s: %s  %s", _spelled(values), outcome, label)
                early_exit_caution(simulator, measured.points, how.target_bler)
    return rows


def report_sweep(
    rows: list[SweepRow], axes: Mapping[str, list[Any]], receivers: int, target_bler: float, outputs: Outputs
) -> Sweep:
    """The plot runs along the first key, with a curve for each receiver and each value of the others."""
    curves: dict[tuple[int, str], list[Performance]] = {}
    for place, row in enumerate(rows):
        others = _spelled(dict([*row.values.items()][1:]))
        label = ", ".join(filter(None, [row.label, others]))
        curves.setdefault((place % receivers, label), []).append(row)
    labelled = [(label, each) for (_, label), each in curves.items()]
    figure = plots.sweep_figure(*next(iter(axes.items())), labelled, target_bler)
    data = Table.of([vars(row) | row.values for row in rows], [*axes, "label", "pattern", *_FIGURES])
    result = Sweep(rows, target_bler, *outputs.paths())
    outputs.write(result, figure, data, _paper_table(rows, receivers))
    return result


def _paper_table(rows: Sequence[SweepRow], receivers: int) -> Table:
    """A column for each receiver."""
    groups = [rows[start : start + receivers] for start in range(0, len(rows), receivers)]
    header = [
        *(key.replace("_", " ").replace(".", " ").capitalize() for key in rows[0].values),
        *(f"{row.label} (dB)" for row in groups[0]),
    ]
    cells = [
        [*map(plots.tick, group[0].values.values()), *(plus_minus(row.threshold) for row in group)]
        for group in groups
    ]
    return Table(header, cells)


def _spelled(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {plots.tick(value)}" for key, value in values.items())
