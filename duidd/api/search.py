"""`search`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, is_pattern
from duidd.core.graph.cycles import hardware_of
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.search.settings import Study, as_command, load_study
from duidd.studies.search.study import SearchResult, run_study
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.bounds import require_simulated


@numbers_as_typed
def search(
    scenario: ScenarioLike | Sequence[ScenarioLike],
    *,
    study: str | None = None,
    mode: str | None = None,
    max_detector_mults: int | None = None,
    max_decoder_iterations: float | None = None,
    max_decoder_edge_updates: int | None = None,
    max_operations: int | None = None,
    max_mean_operations: int | None = None,
    max_latency: float | None = None,
    max_memory_bits: int | None = None,
    max_cycles: int | None = None,
    multipliers: int | None = None,
    check_units: int | None = None,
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
        multipliers: With `check_units`, the hardware that cycles are counted on.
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
    context = Context(common)
    scenarios = [
        each
        for part in (scenario, also or ())
        for each in ([part] if isinstance(part, str | Path | Mapping) else part)
    ]
    (first, *others), settings = load_study(scenarios, given, context.overrides)
    hardware = hardware_of(settings.multipliers, settings.check_units)
    bench = replace(context.bench(first), others=tuple(others), hardware=hardware)
    if bounds:
        require_simulated(bench)
    storage = None if storage is None else str(storage)
    places = {"storage": storage, "workspace": common.get("workspace"), "plugins": common.get("plugins")}

    def receiver_of(bench: Bench, source: str) -> tuple[Receiver, Values]:
        return context.receiver(bench, *((source, None) if is_pattern(source) else (None, source)))

    return run_study(
        bench,
        settings,
        receiver_of,
        context.tracker,
        command=as_command(scenarios, given | places, context.overrides),
        storage=storage,
        workers=workers,
        scheduler=scheduler,
        with_bounds=bounds,
    )
