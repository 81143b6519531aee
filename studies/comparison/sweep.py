"""Thresholds of some receivers, for every combination of values of scenario keys and steps' options."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError, require_range
from duidd.core.support.files.text import fold
from duidd.core.support.progress import log
from duidd.studies.comparison.carried_weights import carried_over
from duidd.studies.comparison.labels import Labelled, with_labels
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.comparison.step_options import StepOptions
from duidd.studies.comparison.sweep_axes import ALIASES, is_of_scenario
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, plus_minus, threshold_header
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import connect
from duidd.studies.setup.scenarios import ScenarioLike, load_scenario
from duidd.studies.simulation.cautions import early_exit_caution
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.results import Performance

_MOST_SCENARIOS = 1000
_DATA_COLUMNS = (
    *("label", "pattern", "ebno_at_target", "ebno_low", "ebno_high", "snr_at_target"),
    *("detector_mults", "operations", "decoder_iterations", "memory_bits"),
)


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
    receivers: list[Receiver]
    labels: list[str]
    parameters: list[Values]


def plan_sweep(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any],
    axes: Mapping[str, list[Any]],
    named: Sequence[Labelled],
    labels: Sequence[str],
    bench_for: Callable[[Scenario], Bench],
) -> list[Combination]:
    """Everything is built first, so that a mistake in the last combination comes out at once."""
    swept = {key: ALIASES.get(key, key) for key in axes if is_of_scenario(key)}
    options = StepOptions([key for key in axes if key not in swept], (each.pattern for _, each in named))
    named = with_labels(named, labels, options.without)
    for key in (key for key in overrides if fold(key) in swept.values()):
        log.warning("'%s' is swept, so its override has no effect", key)
    overrides = {key: value for key, value in overrides.items() if fold(key) not in swept.values()}
    products = list(itertools.islice(itertools.product(*axes.values()), _MOST_SCENARIOS + 1))
    require_range("the number of combinations", len(products), 1, _MOST_SCENARIOS)

    plan, benches, seen = list[Combination](), dict[str, Bench](), dict[tuple[str, ...], dict[str, Any]]()
    for product in products:
        values = dict(zip(axes, product, strict=True))
        with _naming(values):
            loaded = load_scenario(scenario, overrides | {swept[key]: values[key] for key in swept})
            bench = benches.setdefault(described := repr(loaded.describe()), bench_for(loaded))
            receivers = [bench.receiver(options.applied(each.pattern, values)) for _, each in named]
        twin = seen.setdefault((described, *(str(each.pattern) for each in receivers)), values)
        if twin is not values:
            log.warning("%s gives the same scenario and receivers as %s", _spelled(values), _spelled(twin))
        plan.append(Combination(values, bench, receivers, [label for label, _ in named], []))

    for place, (label, weights) in enumerate(named):
        reached, receivers = options.keys_of(weights.pattern), [each.receivers[place] for each in plan]
        for key in (key for key in axes if key not in (*swept, *reached)):
            log.info("%s has no step with '%s', so it is the same at each value", label, key)
        carried = carried_over(label, weights, receivers) if reached and weights.parameters else []
        for at, combination in enumerate(plan):
            with _naming(combination.values):
                combination.parameters.append(carried[at] if carried else weights.values_for(receivers[at]))
    return plan


@contextlib.contextmanager
def _naming(values: Mapping[str, Any]) -> Iterator[None]:
    """Say in which combination a mistake lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"with {_spelled(values)}: {error}") from None


def measure_sweep(
    plan: list[Combination], how: Measurement, workers: int | None, scheduler: str | None
) -> list[SweepRow]:
    """It uses `plan` up, so that each combination's channels are freed."""
    rows: list[SweepRow] = []
    while plan:
        values, bench, receivers, labels, all_parameters = plan.pop(0)
        steps = (type(step) for receiver in receivers for step in receiver.steps)
        with connect(bench, workers, scheduler, steps) as pool:
            for label, receiver, parameters in zip(labels, receivers, all_parameters, strict=True):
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
    figures = Table.of(list(map(vars, rows)), _DATA_COLUMNS).rows  # rounded, which 1e-7 s must not be
    data = Table(
        [*axes, *_DATA_COLUMNS], [[*a.values.values(), *b] for a, b in zip(rows, figures, strict=True)]
    )
    result = Sweep(rows, target_bler, *outputs.paths())
    outputs.write(result, figure, data, _paper_table(rows, receivers))
    return result


def _paper_table(rows: Sequence[SweepRow], receivers: int) -> Table:
    """A column for each receiver."""
    groups = [rows[start : start + receivers] for start in range(0, len(rows), receivers)]
    header = [
        *(plots.key_in_words(key).capitalize() for key in rows[0].values),
        *(f"{row.label} (dB)" for row in groups[0]),
    ]
    cells = [
        [*map(plots.tick, group[0].values.values()), *(plus_minus(row.threshold) for row in group)]
        for group in groups
    ]
    return Table(header, cells)


def _spelled(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {plots.tick(value)}" for key, value in values.items())
