"""The whole reproduction: each scenario's curves, Table I, and the verdicts on the claims."""

from dataclasses import asdict, dataclass

from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.progress import log
from duidd.studies.paper import claims, experiment, figures
from duidd.studies.paper.claims import Claim
from duidd.studies.paper.receivers import SCENARIOS
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import connect
from duidd.studies.simulation.results import Performance
from duidd.studies.tracking.runs import Tracker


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


def reproduce_paper(
    benches: list[Bench],
    spent: experiment.Effort,
    tracker: Tracker,
    workers: int | None,
    scheduler: str | None,
) -> Reproduction:
    """A bench for each of the paper's scenarios. A second run resumes."""
    for bench in benches:  # a missing ray tracer should be known at once
        try:
            bench.link.prepare()
        except InputError as error:
            raise InputError(f"{error}. Or reproduce one half, with --scenario {SCENARIOS[0]}") from None
    folder = benches[0].workspace.folder("reproduce", spent.folder_name)
    how = "the shipped weights" if spent.shipped else f"training with the {spent.recipe.name} recipe"
    judged, drawn, receivers = [], [], {}
    with tracker.start(spent.command, "reproduce") as parent:
        parent.settings(asdict(spent))
        for bench in benches:
            name = bench.scenario.name
            log.info("%s: %s", name, how)
            with connect(bench, workers, scheduler) as pool:
                measured = experiment.measure_all(bench, spent, pool, folder, tracker, parent)
            judged += claims.judge(name, measured)
            drawn += figures.draw_figures(name, measured, folder)
            receivers[name] = list(measured.values())
        table, report = figures.table_one(benches[0]), folder / "tables.md"
        atomic.write_text(report, f"{table.markdown()}\n{claims.claims_table(judged).markdown()}")
        parent.files(report, *drawn, *(path.with_suffix(".pdf") for path in drawn))
    rows = [dict(zip(table.header, row, strict=True)) for row in table.rows]
    return Reproduction(judged, rows, receivers, list(map(str, drawn)), str(report), parent.id)
