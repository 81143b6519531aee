"""`reproduce` and `receivers`."""

from dataclasses import dataclass
from typing import Unpack

from duidd.api.common import NO_LINK, Common, Context, check_seed
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.progress import log
from duidd.studies.paper import claims, experiment, figures
from duidd.studies.paper.claims import Claim
from duidd.studies.paper.receivers import SCENARIOS
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown
from duidd.studies.setup.cluster import connect
from duidd.studies.setup.scenarios import locate
from duidd.studies.setup.shipped import shipped_weights
from duidd.studies.simulation.results import Performance


@dataclass(frozen=True)
class Reproduction(Shown):
    claims: list[Claim]
    table_one: list[dict[str, Cell]]
    receivers: dict[str, list[Performance]]  # by scenario
    plots: list[str]
    report: str
    run_id: str | None

    def _table(self) -> Table:
        return claims.claims_table(self.claims)


@dataclass(frozen=True)
class ShippedReceiver:
    name: str
    scenario: str
    pattern: str
    ebno_at_target: float  # at `target_bler`, on the link that it was searched on
    ebno_low: float
    ebno_high: float
    detector_mults: int
    decoder_iterations: int
    command: str
    superseded: bool = False  # it is no longer recommended
    target_bler: float = 0.01
    latency_iterations: int | None = None
    snr_at_target: float | None = None  # on the uplink


@dataclass(frozen=True)
class Receivers(Shown):
    receivers: list[ShippedReceiver]

    def _table(self) -> Table:
        rows: list[list[Cell]] = [
            [
                each.name,
                f"Eb/N0 {each.ebno_at_target:+.2f}"
                if each.snr_at_target is None
                else f"SNR {each.snr_at_target:+.2f}",
                f"{each.target_bler:.0%}",
                each.detector_mults,
                each.decoder_iterations,
                each.latency_iterations or each.decoder_iterations,
                short_form(each.pattern),
            ]
            for each in self.receivers
            if not each.superseded
        ]
        return Table(["name", "dB", "at BLER", "mults", "iter.", "latency", "pattern"], rows)


@numbers_as_typed
def reproduce(
    *,
    quick: bool = False,
    shipped: bool = False,
    scenario: str | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    **common: Unpack[Common],
) -> Reproduction:
    """Train and measure the paper's receivers, draw its plots and judge its claims. A second run resumes."""
    context, spent = Context(common), experiment.effort(quick, seed, shipped)
    check_seed(seed)
    if scenario and locate(scenario).stem not in SCENARIOS:
        raise InputError(f"the paper's scenarios are {' and '.join(SCENARIOS)}; change them with --set")
    benches = [context.bench(name) for name in ([scenario] if scenario else SCENARIOS)]
    for bench in benches:  # a missing ray tracer should be known at once
        try:
            bench.link.prepare()
        except InputError as error:
            raise InputError(f"{error}. Or reproduce one half, with --scenario {SCENARIOS[0]}") from None
    folder = context.workspace.folder("reproduce", ("quick" if quick else "full") + "-shipped" * shipped)
    command = (
        "duidd reproduce" + " --quick" * quick + " --shipped" * shipped + f" --seed {seed}" * (seed != 0)
    )
    judged, drawn, receivers = [], [], {}
    with context.tracker.start(command, "reproduce") as parent:
        parent.settings({"quick": quick, "shipped": shipped, "seed": seed})
        for bench in benches:
            name = bench.scenario.name
            log.info(
                "%s: %s",
                name,
                "the shipped weights" if shipped else f"training with the {spent.recipe.name} recipe",
            )
            with connect(bench, workers, scheduler) as pool:
                measured = experiment.measure_all(
                    bench, spent, pool, folder, context.tracker, parent, command
                )
            judged += claims.judge(name, measured)
            drawn += figures.draw_figures(name, measured, folder)
            receivers[name] = list(measured.values())
        table, report = figures.table_one(benches[0]), folder / "tables.md"
        atomic.write_text(report, f"{table.markdown()}\n{claims.claims_table(judged).markdown()}")
        parent.files(report, *drawn, *(path.with_suffix(".pdf") for path in drawn))
    rows = [dict(zip(table.header, row, strict=True)) for row in table.rows]
    return Reproduction(judged, rows, receivers, list(map(str, drawn)), str(report), parent.id)


def receivers(**common: Unpack[Common]) -> Receivers:
    """List the trained receivers that ship with the package. `weights=NAME` loads one."""
    Context(common, unused=NO_LINK)
    keys = "ebno_at_target", "ebno_low", "ebno_high", "detector_mults", "decoder_iterations"
    return Receivers(
        [
            ShippedReceiver(
                name,
                weights.origin["scenario_name"],
                weights.pattern,
                **{key: weights.origin["result"][key] for key in keys},
                command=weights.origin["command"],
                superseded=weights.origin.get("superseded", False),
                target_bler=weights.origin["target_bler"],
                latency_iterations=weights.origin["result"].get("latency_iterations"),
                snr_at_target=weights.origin["result"].get("snr_at_target")
                if "pusch" in weights.origin["scenario"]
                else None,
            )
            for name, weights in shipped_weights().items()
        ]
    )
