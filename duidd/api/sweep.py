"""`sweep`."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from duidd.api.common import Common, Context, check_seed, require_tables, stopping_rule, write_tables
from duidd.core.support.errors import InputError, require_range, shorten
from duidd.core.support.files.numbers import numbers_as_typed, read_number
from duidd.core.support.files.text import fold, plain
from duidd.core.support.progress import log
from duidd.studies.cluster import connect
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, plus_minus, threshold_header
from duidd.studies.results import Performance, performance
from duidd.studies.scenarios import ScenarioLike, load_scenario
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.threshold import find_threshold

Over = str | Sequence[str] | Mapping[str, Any]
_ALIASES = {"modulation": "bits_per_symbol", "rate": "code.rate"}
_MOST_SCENARIOS = 1000


@dataclass(frozen=True)
class SweepRow(Performance):
    values: dict[str, Any] = field(default_factory=dict)  # of the keys that are swept


@dataclass(frozen=True)
class Sweep(Shown):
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


def _listed(given: Any) -> list[Any]:
    single = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
    return [] if given is None else [given] if single else list(given)


def _typed(value: Any) -> Any:
    """A number if it reads as one."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            number = read_number(value, whole=False)
            return int(number) if number == int(number) else number
    return str(value) if isinstance(value, Path) else getattr(value, "tolist", lambda: value)()


def _axes(over: Over) -> dict[str, list[Any]]:
    pairs = (
        list(over.items())
        if isinstance(over, Mapping)
        else [plain(str(each)).partition("=")[::2] for each in _listed(over)]
    )
    axes: dict[str, list[Any]] = {}
    for key, given in pairs:
        if isinstance(given, str):
            given = [
                part.strip(" \"'")
                for part in re.split(r"[,;](?![^\[]*\])", re.sub(r"^\s*\[([^\[]*)\]\s*$", r"\1", given))
            ]
        values = [_typed(value) for value in _listed(given) if not (isinstance(value, str) and not value)]
        if not (key.strip() and values):
            raise InputError(f"over takes KEY=A,B,C, such as users=2,4,6; check {shorten(key)}")
        if fold(key) in axes:
            raise InputError(f"over: '{fold(key)}' is given twice; list its values together")
        axes[fold(key)] = [value for place, value in enumerate(values) if value not in values[:place]]
    if not axes:
        raise InputError("give a key and its values (--over KEY=A,B,C)")
    return axes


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


@numbers_as_typed
def sweep(
    scenario: ScenarioLike,
    pattern: str | Sequence[str] | None = None,
    *,
    over: Over,
    weights: str | Path | Sequence[str | Path] | None = None,
    patterns: Sequence[str] | None = None,
    target_bler: float = 0.01,
    precision: float = 0.15,
    frames: int | None = None,
    seed: int = 0,
    csv: str | Path | None = None,
    latex: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **common: Unpack[Common],
) -> Sweep:
    """Find each receiver's threshold for every combination of the values in `over`."""
    context, stopping, axes = (
        Context(common),
        stopping_rule(target_bler, frames, precision, None),
        _axes(over),
    )
    check_seed(seed)
    require_tables(csv, latex)
    named = [
        *map(context.untrained, _listed(pattern) + _listed(patterns)),
        *map(context.labelled, _listed(weights)),
    ]
    if not named:
        raise InputError("give a pattern (--pattern) or weights (--weights)")
    combinations = list(itertools.islice(itertools.product(*axes.values()), _MOST_SCENARIOS + 1))
    require_range("the number of combinations", len(combinations), 1, _MOST_SCENARIOS)
    plan = []
    for values in (dict(zip(axes, each, strict=True)) for each in combinations):  # mistakes come out at once
        try:
            changes = {_ALIASES.get(key, key): value for key, value in values.items()}
            bench = context.bench(load_scenario(scenario, context.overrides | changes))
            receivers = [bench.receiver(each.pattern) for _, each in named]
            plan.append(
                (
                    values,
                    bench,
                    [(one, each.values_for(one)) for one, (_, each) in zip(receivers, named, strict=True)],
                )
            )
        except InputError as error:
            raise InputError(f"with {_spelled(values)}: {error}") from None
    rows: list[SweepRow] = []
    while plan:
        values, bench, built = plan.pop(0)
        with connect(
            bench, workers, scheduler, (type(step) for one, _ in built for step in one.steps)
        ) as pool:
            for (label, source), (receiver, start) in zip(named, built, strict=True):
                simulator = Simulator(bench, receiver, start, seed, stored=True, workers=pool)
                guess = (rows[-1].level if rows else None) or 0
                found = find_threshold(
                    simulator.stratified(stopping, target_bler), target_bler, stopping, guess
                )
                rows.append(
                    SweepRow(
                        **vars(performance(label, receiver, bool(source.parameters), *found)), values=values
                    )
                )
                log.info(
                    "%s: %s  %s", _spelled(values), f"{found[0]} dB" if found[0] else "not reached", label
                )
    folder = context.workspace.new_folder("sweep")
    keys = [
        "label",
        "pattern",
        "ebno_at_target",
        "ebno_low",
        "ebno_high",
        "snr_at_target",
        "detector_mults",
        "operations",
    ]
    data = Table.of([vars(row) | row.values for row in rows], [*axes, *keys])
    paths = write_tables(folder, csv, latex, data, _paper_table(rows, len(named)))
    curves: dict[tuple[int, str], list[Performance]] = {}
    for place, row in enumerate(rows):
        others = _spelled(dict([*row.values.items()][1:]))
        curves.setdefault((place % len(named), ", ".join(filter(None, [row.label, others]))), []).append(row)
    figure = plots.sweep_figure(
        *next(iter(axes.items())), [(label, each) for (_, label), each in curves.items()], target_bler
    )
    return Sweep(rows, target_bler, str(plots.save(figure, folder / "sweep")), *paths)


def _spelled(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {plots.tick(value)}" for key, value in values.items())
