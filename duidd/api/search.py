"""`search`."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Unpack

from duidd.api.common import Common, Context
from duidd.core.graph.weights import Weights
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.registry.discovery import installed
from duidd.studies.bench import Bench
from duidd.studies.cluster import connect
from duidd.studies.results import Performance, gain
from duidd.studies.scenarios import ScenarioLike
from duidd.studies.search.definition import Definition
from duidd.studies.search.records import Trial, pareto_front
from duidd.studies.search.settings import Study, load_study
from duidd.studies.search.space import Space
from duidd.studies.tracking import WEIGHTS


@dataclass(frozen=True)
class SearchResult:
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


def _seeds(bench: Bench, study: Study) -> list[str]:
    receivers = [bench.receiver(pattern) for pattern in study.patterns]
    for receiver in receivers:
        if any(getattr(step, "oracle", False) for step in receiver.steps):
            raise InputError(f"'{receiver.pattern}' is a bound, not a receiver; a search cannot use it")
        if not study.budget.allows(receiver.cost()):
            raise InputError(
                f"the pattern '{receiver.pattern}' is over the budget ({study.budget}): "
                f"{asdict(receiver.cost())}"
            )
    return [str(receiver.pattern) for receiver in receivers]


def _command(scenario: ScenarioLike, given: dict[str, Any], overrides: dict[str, Any]) -> str:
    words = ["duidd", "search", str(scenario)] + [f"--set={key}={value}" for key, value in overrides.items()]
    words += [f"--pattern={pattern}" for pattern in given["patterns"] or ()]
    words += [
        f"--{key.replace('_', '-')}={value}"
        for key, value in given.items()
        if value is not None and key != "patterns"
    ]
    return shlex.join(words)


@numbers_as_typed
def search(
    scenario: ScenarioLike,
    *,
    study: str | None = None,
    mode: str | None = None,
    max_detector_mults: int | None = None,
    max_decoder_iterations: int | None = None,
    max_decoder_edge_updates: int | None = None,
    max_stages: int | None = None,
    blocks: str | None = None,
    patterns: Sequence[str] | None = None,
    trials: int | None = None,
    timeout: float | None = None,
    finalists: int | None = None,
    sampler: str | None = None,
    target_bler: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    storage: str | None = None,
    **common: Unpack[Common],
) -> SearchResult:
    """Search patterns under a budget. `scenario` may be a study file, which the other arguments override."""
    given = {key: value for key, value in locals().items() if key in Study.model_fields}
    from duidd.studies.reports.study_page import write_report
    from duidd.studies.search.driver import Driver
    from duidd.studies.search.storage import open_study, study_name

    context = Context(common)
    loaded, settings = load_study(scenario, given, context.overrides)
    bench = context.bench(loaded)
    asked, seeds = Definition.asked(bench, settings), _seeds(bench, settings)
    storage = None if storage is None else str(storage)
    Space(settings, bench.link, asked.steps).require_room()
    folder = context.workspace.study(name := study_name(asked, storage))
    bench.link.channel.prepare()
    context.workspace.folder("studies", name)
    with (
        open_study(name, folder, storage, asked) as (definition, chooser, ledger),
        context.tracker.start(name, "search", resume=ledger.study.user_attrs.get("run_id")) as parent,
    ):
        if parent.id != ledger.study.user_attrs.get("run_id"):  # a run's parameters cannot change
            parent.settings(definition.settings())
        ledger.study.set_user_attr("run_id", parent.id)
        known = [
            bench.receiver(text).pattern
            for text in [*seeds, *(each.pattern for each in ledger.trials.values())]
        ]
        steps = [*definition.steps, *(step for pattern in known for step in pattern.steps())]
        with connect(bench, workers, scheduler, (step.block for step in steps)) as pool:
            command = _command(scenario, given, context.overrides)
            driver = Driver(bench, settings, chooser, ledger, pool, context.tracker, parent, command)
            driver.explore(seeds)
            measured = driver.conclude()
        if not measured:
            last = driver.trials[-1]
            raise DuiddError(
                f"no pattern reached a BLER of {settings.target_bler:g}; the last, '{last.pattern}', "
                f"was {last.state}: {last.note}"
            )
        margin = gain(*measured[:2]) if len(measured) > 1 else None
        tied = margin is not None and margin.low <= 0
        note = f"the best two cannot be told apart: they differ by {margin} dB" if tied else None
        report = write_report(folder / "report.html", name, bench, settings, ledger, measured, note)
        result = SearchResult(
            name,
            measured[0],
            pareto_front(measured),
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
        parent.tag("best_pattern", best.pattern)
        parent.weights(best)
        parent.performance(result.best)
        parent.files(report, folder / "results.json")
    return result
