"""`compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.progress import log
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.comparison.side_by_side import Comparison, choose_benches, compare_receivers, tracked
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.bounds import require_simulated
from duidd.studies.simulation.simulator import Simulator


@numbers_as_typed
def compare(
    sources: Sequence[str | Path],
    *,
    scenario: ScenarioLike | None = None,
    frames: int | None = None,
    precision: float = 0.1,
    target_bler: float = 0.01,
    seed: int = 0,
    early_exit: bool = True,
    csv: str | Path | None = None,
    latex: str | Path | None = None,
    bounds: bool = False,
    **common: Unpack[Common],
) -> Comparison:
    """Simulate patterns, runs, studies or weights files side by side, each on its own scenario by default.

    Args:
        sources: The receivers. Gains are over the first.
        scenario: One scenario for all of them.
        frames: Exactly so many at each point, in place of `precision`.
        precision: A point ends when half its interval is this share of its BLER.
        csv: A file for the table, as programs read it.
        latex: A file for the table, as a paper prints it.
        bounds: Also measure perfect CSI, a long tree search, the genie and the outage probability.
    """
    context = Context(common)
    stopping = stopping_rule(target_bler, frames, precision, None, usual_precision=0.1)
    check_seed(seed)
    named = context.all_labelled([sources] if isinstance(sources, str | Path) else sources)
    if not named:
        raise InputError("give at least one pattern, run, study or weights file")
    outputs = Outputs(context.workspace, "compare", "bler", csv, latex)
    benches, warnings = choose_benches(named, scenario, context.bench)
    simulators = []
    for bench, (_, weights) in zip(benches, named, strict=True):
        if bounds:
            require_simulated(bench)
        receiver = bench.receiver(weights.pattern)
        values = weights.values_for(receiver)
        simulators.append(Simulator(bench, receiver, values, seed, early_exit=early_exit, stored=True))
    for warning in warnings:
        log.warning("%s", warning)
    labels = [label for label, _ in named]
    result = compare_receivers(labels, simulators, target_bler, stopping, warnings, outputs, bounds)
    return tracked(result, simulators, context.tracker)
