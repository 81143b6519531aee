"""A study from its start to its files: the checks, the trials, the finalists and the page."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.files import atomic
from duidd.core.support.progress import log
from duidd.registry.discovery import installed
from duidd.studies.reports.tables import Table
from duidd.studies.reports.views import Shown, performance_table
from duidd.studies.search.baseline import Baseline, baseline_sources
from duidd.studies.search.definition import Definition
from duidd.studies.search.driver import Driver
from duidd.studies.search.page.figures import front_figure
from duidd.studies.search.page.study_page import write_page
from duidd.studies.search.records import Trial, pareto_front, ranked, scored
from duidd.studies.search.settings import Study
from duidd.studies.search.space import Space
from duidd.studies.search.storage import open_study, study_name
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import connect
from duidd.studies.simulation.bounds import measure_bounds
from duidd.studies.simulation.results import Performance
from duidd.studies.simulation.threshold import curve_around
from duidd.studies.tracking.runs import WEIGHTS, Tracker


@dataclass(frozen=True)
class SearchResult(Shown):
    """All but `trials` are measured on fresh frames. `tied`: the best two cannot be told apart."""

    study: str
    best: Performance
    front: list[Performance]
    finalists: list[Performance]
    trials: list[Trial]
    tied: bool
    note: str | None
    target_bler: float
    report: str
    run_id: str | None
    costs: Sequence[str] = ()  # the keys of those that the study caps or trades

    def _rows(self) -> Sequence[Any]:
        return self.finalists

    def _table(self) -> Table:
        return performance_table(self.finalists, self.target_bler, costs=self.costs)

    def _figure(self) -> Any:
        return front_figure(self.front, [], self.trials, self.target_bler)


def run_study(
    bench: Bench,
    study: Study,
    receiver_of: Callable[[Bench, str], tuple[Receiver, Values]],
    tracker: Tracker,
    *,
    command: str,
    storage: str | None,
    workers: int | None,
    scheduler: str | None,
    with_bounds: bool,
) -> SearchResult:
    """Begin or resume it. `receiver_of` reads a baseline's pattern or weights."""
    asked, seeds = Definition.asked(bench, study), _first_patterns(bench, study)
    Space(study, bench, asked.steps).leanest()  # so that a budget without room is refused at once
    folder = bench.workspace.study(name := study_name(asked, storage))
    references = [receiver_of(*each) for each in baseline_sources(bench, study)]
    atomic.require_writable(folder / "results.json")
    bench.prepare()
    baseline = Baseline.measure(bench, study, references) if references else None
    with (
        open_study(name, folder, storage, asked, baseline) as ledger,
        tracker.start(name, "search", resume=ledger.study.user_attrs.get("run_id")) as parent,
    ):
        if parent.id != ledger.study.user_attrs.get("run_id"):  # a run's parameters cannot change
            parent.settings(ledger.definition.settings())
        parent.tag("study", name)
        parent.tag("state", "study")
        parent.scenario(bench)
        ledger.study.set_user_attr("run_id", parent.id)
        known = [*seeds, *(trial.pattern for trial in ledger.trials.values())]
        steps = [step for text in known for step in bench.receiver(text).pattern.steps()]
        blocks = [step.block for step in (*ledger.definition.steps, *steps)]
        try:
            with connect(bench, workers, scheduler, blocks) as pool:
                driver = Driver(ledger, pool, tracker, parent, command)
                driver.explore(seeds)
                finalists = driver.conclude()
            if finalists:
                return _finish(driver, finalists, with_bounds)
        except KeyboardInterrupt:
            parent.files(page := write_page(ledger, command, "the study was stopped before its end"))
            log.info("the trials so far are in %s", page)
            raise
        parent.files(write_page(ledger, command, "no pattern reached the target within the budget"))
        raise DuiddError(
            f"no pattern reached a BLER of {study.target_bler:g} within the budget; {_nearest(driver.trials)}"
        )


def _nearest(trials: Sequence[Trial]) -> str:
    """Why a study has no winner: by the leanest trial that reached the target, or else by the last."""
    reached = min(ranked(trials), key=lambda trial: trial.mean_operations or 0, default=None)
    which, trial = ("nearest", reached) if reached else ("last", trials[-1])
    fate = f"{trial.state}: {trial.note}" if trial.note else "left out as a finalist"
    return f"the {which}, '{short_form(trial.pattern)}', was {fate}. More trials may find one"


def _first_patterns(bench: Bench, study: Study) -> list[str]:
    receivers = [bench.receiver(pattern) for pattern in study.patterns]
    for receiver in receivers:
        if any(getattr(step, "oracle", False) for step in receiver.steps):
            raise InputError(f"'{receiver.pattern}' is a bound, not a receiver; a search cannot use it")
        if not study.budget.allows(cost := bench.cost(receiver.pattern)):
            raise InputError(
                f"the pattern '{receiver.pattern}' is over the budget ({study.budget}): {asdict(cost)}"
            )
    return [str(receiver.pattern) for receiver in receivers]


def _finish(driver: Driver, finalists: list[Performance], with_bounds: bool) -> SearchResult:
    """Give the winner its whole curve, and write the page, the results and the winner's weights."""
    bench, study, ledger, parent = driver.bench, driver.study, driver.ledger, driver.parent
    for caution in (caution for finalist in finalists for caution in finalist.warnings):
        log.warning("%s", caution)
    winner, *others = finalists
    lead = scored(others[0]) - scored(winner) if others else None
    note = f"the best two cannot be told apart: they differ by {lead} dB" if lead and lead.low <= 0 else None

    weights = Weights.load(Path(winner.weights or "")).restated(installed())
    receiver, how = bench.receiver(winner.pattern), study.reporting
    simulator = how.simulator(bench, receiver, weights.values_for(receiver))
    curve = curve_around(simulator, how.target_bler, how.stopping, winner.threshold, winner.points)
    finalists = [winner := replace(winner, points=curve), *others]
    bounds = measure_bounds(simulator, how, winner.level) if with_bounds else []

    report = write_page(ledger, driver.command, note, finalists, bounds)
    result = SearchResult(
        study=ledger.study.study_name,
        best=winner,
        front=pareto_front(finalists, study.objectives),
        finalists=finalists,
        trials=driver.trials,
        tied=note is not None,
        note=note,
        target_bler=study.target_bler,
        report=str(report),
        run_id=parent.id,
        costs=study.counted,
    )
    atomic.write_json(ledger.folder / "results.json", asdict(result))
    weights.save(ledger.folder / WEIGHTS)
    parent.tag("best_pattern", short_form(weights.pattern))
    parent.weights(weights)
    parent.performance(winner, study.target_bler)
    parent.files(report, ledger.folder / "results.json")
    return result
