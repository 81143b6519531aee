"""`search`."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Unpack

from duidd.api.common import Common, Context, is_pattern
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.progress import log
from duidd.registry.discovery import installed
from duidd.studies.paper.receivers import BASELINE, SHIPPED_BASELINE
from duidd.studies.reports.tables import Table
from duidd.studies.reports.views import Shown, performance_table
from duidd.studies.search.baseline import Baseline
from duidd.studies.search.definition import Definition
from duidd.studies.search.records import Trial, pareto_front
from duidd.studies.search.settings import Study, load_study
from duidd.studies.search.space import Space
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import connect
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.setup.shipped import shipped_paths
from duidd.studies.simulation.bounds import measure_bounds, require_simulated
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.results import Performance, gain
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import curve_around
from duidd.studies.tracking.runs import WEIGHTS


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

    def _rows(self) -> Sequence[Any]:
        return self.finalists

    def _table(self) -> Table:
        return performance_table(self.finalists, self.target_bler)

    def _figure(self) -> Any:
        from duidd.studies.search.page.figures import front_figure

        return front_figure(self.front, [], self.trials, self.target_bler)


def _lead(one: Performance, other: Performance) -> Estimate | None:
    return one.gain - other.gain if one.gain and other.gain else gain(one, other)


def _with_curves(
    winner: Performance, bench: Bench, study: Study, bounds: bool
) -> tuple[Performance, list[Performance]]:
    """The winner with its whole curve, and the bounds if they are asked for."""
    receiver, stopping = bench.receiver(winner.pattern), Stopping.exactly(study.reporting_frames)
    values, target = Weights.load(Path(winner.weights or "")).values_for(receiver), study.target_bler
    simulator = Simulator(bench, receiver, values, study.seed, early_exit=study.early_exit, stored=True)
    points = curve_around(
        simulator.stratified(stopping, target), target, stopping, winner.threshold, winner.points
    )
    return replace(winner, points=points), measure_bounds(
        simulator, target, stopping, winner.level or 0
    ) if bounds else []


def _seeds(bench: Bench, study: Study) -> list[str]:
    receivers = [bench.receiver(pattern) for pattern in study.patterns]
    for receiver in receivers:
        if any(getattr(step, "oracle", False) for step in receiver.steps):
            raise InputError(f"'{receiver.pattern}' is a bound, not a receiver; a search cannot use it")
        if not study.budget.allows(cost := bench.cost(receiver.pattern)):
            raise InputError(
                f"the pattern '{receiver.pattern}' is over the budget ({study.budget}): {asdict(cost)}"
            )
    return [str(receiver.pattern) for receiver in receivers]


def _baselines(context: Context, bench: Bench, study: Study) -> list[tuple[Receiver, Values]]:
    """Several scenarios need one. The default is the paper's receiver, trained where it ships."""
    if len(study.baseline) not in (0, 1, len(bench.each)):
        raise InputError(f"give one baseline, or one for each of the {len(bench.each)} scenarios")
    found = []
    for number, each in enumerate(bench.each if bench.others or study.baseline else ()):
        shipped = f"{each.scenario.name}-{SHIPPED_BASELINE}"
        named = study.baseline or [shipped if shipped in shipped_paths() else BASELINE]
        source = named[number % len(named)]
        found.append(context.receiver(each, *((source, None) if is_pattern(source) else (None, source))))
        log.info("the baseline on %s is %s", each.scenario.name, source)
    return found


def _command(scenarios: Sequence[ScenarioLike], given: dict[str, Any], overrides: dict[str, Any]) -> str:
    words = ["duidd", "search", str(scenarios[0])] + [
        f"--set={key}={value}" for key, value in overrides.items()
    ]
    for key, value in (given | {"also": scenarios[1:]}).items():
        flag = {"patterns": "pattern"}.get(key, key.replace("_", "-"))
        if key == "early_exit":
            words += ["--no-early-exit"] * (value is False)
            continue
        values = value if isinstance(value, list | tuple) else [value]
        words += [
            f"--{flag}={each}"
            for each in ([",".join(map(str, values))] if value and key == "objectives" else values)
            if each is not None
        ]
    return shlex.join(words)


@numbers_as_typed
def search(
    scenario: ScenarioLike | Sequence[ScenarioLike],
    *,
    study: str | None = None,
    mode: str | None = None,
    max_detector_mults: int | None = None,
    max_decoder_iterations: int | None = None,
    max_decoder_edge_updates: int | None = None,
    max_operations: int | None = None,
    max_mean_operations: int | None = None,
    max_latency: int | None = None,
    max_memory_bits: int | None = None,
    max_stages: int | None = None,
    objectives: str | Sequence[str] | None = None,
    also: Sequence[ScenarioLike] | None = None,
    baseline: str | Sequence[str] | None = None,
    aggregate: str | None = None,
    blocks: str | None = None,
    patterns: Sequence[str] | None = None,
    trials: int | None = None,
    timeout: float | None = None,
    finalists: int | None = None,
    sampler: str | None = None,
    target_bler: float | None = None,
    seed: int | None = None,
    early_exit: bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    storage: str | None = None,
    bounds: bool = False,
    **common: Unpack[Common],
) -> SearchResult:
    """Search patterns under a budget. `scenario` may be a study file, which the other arguments override.

    Args:
        study: Its name. The same name resumes it.
        mode: "best" for one receiver, or "pareto" for the threshold against the costs in `objectives`.
        max_detector_mults: Like the other `max_` arguments, a budget on a cost that `duidd.cost` reports.
        also: Further scenarios that the one receiver is to serve.
        baseline: The pattern or weights that gains are over, or one for each scenario.
        aggregate: Whether the "worst" or the "mean" gain over the scenarios counts.
        blocks: The steps to build patterns from, written as in a pattern.
        patterns: Those to try first.
        trials: Distinct patterns in total, across resumes.
        timeout: Seconds after which no trial starts.
        storage: An Optuna database's URL or path, in place of the workspace's.
        bounds: Show the bounds of `compare` on the study's page.
    """
    given = {key: value for key, value in locals().items() if key in Study.model_fields}
    from duidd.studies.search.driver import Driver
    from duidd.studies.search.page.study_page import Page
    from duidd.studies.search.storage import open_study, study_name

    context = Context(common)
    scenarios = [
        each
        for part in (scenario, also or ())
        for each in ([part] if isinstance(part, str | Path | Mapping) else part)
    ]
    (first, *others), settings = load_study(scenarios, given, context.overrides)
    bench = replace(context.bench(first), others=tuple(others))
    if bounds:
        require_simulated(bench)
    asked, seeds = Definition.asked(bench, settings), _seeds(bench, settings)
    storage = None if storage is None else str(storage)
    Space(settings, bench, asked.steps).require_room()
    folder = context.workspace.study(name := study_name(asked, storage))
    references = _baselines(context, bench, settings)
    atomic.require_writable(folder / "results.json")
    bench.prepare()
    yardstick = Baseline.measure(bench, settings, references) if references else None
    context.workspace.folder("studies", name)
    with (
        open_study(name, folder, storage, asked, yardstick) as (definition, chooser, ledger),
        context.tracker.start(name, "search", resume=ledger.study.user_attrs.get("run_id")) as parent,
    ):
        if parent.id != ledger.study.user_attrs.get("run_id"):  # a run's parameters cannot change
            parent.settings(definition.settings())
        parent.tag("study", name)
        parent.scenario(bench)
        ledger.study.set_user_attr("run_id", parent.id)
        known = [
            bench.receiver(text).pattern
            for text in [*seeds, *(each.pattern for each in ledger.trials.values())]
        ]
        steps = [*definition.steps, *(step for pattern in known for step in pattern.steps())]
        command = _command(scenarios, given, context.overrides)
        page = Page(folder / "report.html", name, bench, settings, ledger, command)
        with connect(bench, workers, scheduler, (step.block for step in steps)) as pool:
            driver = Driver(bench, settings, chooser, ledger, pool, context.tracker, parent, command, name)
            try:
                driver.explore(seeds)
                measured = driver.conclude()
            except KeyboardInterrupt:
                page.write(
                    [],
                    "the study was stopped before its finalists were measured; the command below resumes it",
                )
                log.info("the trials so far are in %s", page.path)
                raise
        if not measured:
            page.write([], "no pattern reached the target within the budget")
            last = driver.trials[-1]
            raise DuiddError(
                f"no pattern reached a BLER of {settings.target_bler:g} within the budget; the last, "
                f"'{last.pattern}', was {last.state}: {last.note}"
            )
        for caution in (caution for finalist in measured for caution in finalist.warnings):
            log.warning("%s", caution)
        margin = _lead(*measured[:2]) if len(measured) > 1 else None
        tied = margin is not None and margin.low <= 0
        note = f"the best two cannot be told apart: they differ by {margin} dB" if tied else None
        measured[0], yardsticks = _with_curves(measured[0], bench, settings, bounds)
        report = page.write(measured, note, yardsticks)
        result = SearchResult(
            name,
            measured[0],
            pareto_front(measured, settings.objectives),
            measured,
            driver.trials,
            tied,
            note,
            settings.target_bler,
            str(report),
            parent.id,
        )
        atomic.write_json(folder / "results.json", asdict(result))
        best = Weights.load(Path(result.best.weights or "")).restated(installed())
        best.save(folder / WEIGHTS)
        parent.tag("best_pattern", short_form(best.pattern))
        parent.weights(best)
        parent.performance(result.best, settings.target_bler)
        parent.tag("state", "study")
        parent.files(report, folder / "results.json")
    return result
