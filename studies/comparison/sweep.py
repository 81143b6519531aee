"""Thresholds of some receivers, for every combination of the values of some scenario keys."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.support.errors import InputError, require_range
from duidd.core.support.progress import log
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.comparison.side_by_side import Labelled
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, plus_minus, threshold_header
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import Workers
from duidd.studies.simulation.cautions import early_exit_caution
from duidd.studies.simulation.results import Performance, performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold

ALIASES = {"modulation": "bits_per_symbol", "rate": "code.rate"}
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
        rows: list[list[Cell]] = [
            [
                *map(str, row.values.values()),
                row.label,
                str(row.threshold or "not reached"),
                row.detector_mults,
            ]
            for row in self.rows
        ]
        first = self.rows[0]
        return Table(
            [*first.values, "receiver", threshold_header(first.axis, self.target_bler), "mults"], rows
        )


class Combination(NamedTuple):
    values: dict[str, Any]  # of the keys that are swept
    bench: Bench
    receivers: list[tuple[Receiver, Values]]


class Effort(NamedTuple):
    """How each threshold is measured."""

    target_bler: float
    stopping: Stopping
    seed: int
    early_exit: bool


def plan_sweep(
    axes: Mapping[str, list[Any]], named: Sequence[Labelled], bench_with: Callable[[dict[str, Any]], Bench]
) -> list[Combination]:
    """Everything is built first, so that a mistake in the last combination comes out at once."""
    products = list(itertools.islice(itertools.product(*axes.values()), _MOST_SCENARIOS + 1))
    require_range("the number of combinations", len(products), 1, _MOST_SCENARIOS)
    plan, seen = [], dict[str, dict[str, Any]]()
    for values in (dict(zip(axes, each, strict=True)) for each in products):
        try:
            bench = bench_with({ALIASES.get(key, key): value for key, value in values.items()})
            receivers = [(own := bench.receiver(each.pattern), each.values_for(own)) for _, each in named]
        except InputError as error:
            raise InputError(f"with {_spelled(values)}: {error}") from None
        if (twin := seen.setdefault(repr(bench.scenario.describe()), values)) is not values:
            log.warning("%s gives the same scenario as %s", _spelled(values), _spelled(twin))
        plan.append(Combination(values, bench, receivers))
    return plan


def measure_sweep(
    plan: list[Combination],
    named: Sequence[Labelled],
    effort: Effort,
    connect: Callable[[Bench, Iterator[type]], AbstractContextManager[Workers | None]],
) -> list[SweepRow]:
    """It uses `plan` up, so that each combination's channels are freed."""
    target_bler, stopping, seed, early_exit = effort
    rows: list[SweepRow] = []
    while plan:
        values, bench, receivers = plan.pop(0)
        with connect(bench, (type(step) for receiver, _ in receivers for step in receiver.steps)) as workers:
            for (label, weights), (receiver, own) in zip(named, receivers, strict=True):
                simulator = Simulator(
                    bench, receiver, own, seed, early_exit=early_exit, stored=True, workers=workers
                )
                simulator = simulator.stratified(stopping, target_bler)
                guess = (rows[-1].level if rows else None) or 0
                threshold, points = find_threshold(simulator, target_bler, stopping, guess)
                measured = performance(label, receiver, bool(weights.parameters), threshold, points)
                rows.append(SweepRow(**vars(measured), values=values))
                log.info(
                    "%s: %s  %s", _spelled(values), f"{threshold} dB" if threshold else "not reached", label
                )
                early_exit_caution(simulator, points, target_bler)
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
    return Table(
        header,
        [
            [*map(plots.tick, group[0].values.values()), *(plus_minus(row.threshold) for row in group)]
            for group in groups
        ],
    )


def _spelled(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {plots.tick(value)}" for key, value in values.items())
