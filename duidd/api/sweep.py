"""`sweep`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.comparison.sweep import Sweep, measure_sweep, plan_sweep, report_sweep
from duidd.studies.comparison.sweep_axes import Over, listed, read_axes
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.measurement import Measurement


@numbers_as_typed
def sweep(
    scenario: ScenarioLike,
    pattern: str | Sequence[str] | None = None,
    *,
    over: Over,
    weights: str | Path | Sequence[str | Path] | None = None,
    target_bler: float = 0.01,
    precision: float = 0.15,
    frames: int | None = None,
    seed: int = 0,
    early_exit: bool = True,
    csv: str | Path | None = None,
    latex: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **common: Unpack[Common],
) -> Sweep:
    """Find each receiver's threshold for every combination of the values in `over`."""
    context, axes = Context(common), read_axes(over)
    stopping = stopping_rule(target_bler, frames, precision, None, usual_precision=0.15)
    check_seed(seed)
    named = [*map(context.untrained, listed(pattern)), *map(context.labelled, listed(weights))]
    if not named:
        raise InputError("give a pattern (--pattern) or weights (--weights)")
    outputs = Outputs(context.workspace, "sweep", "sweep", csv, latex)
    plan = plan_sweep(scenario, context.overrides, axes, named, context.bench)
    rows = measure_sweep(plan, Measurement(target_bler, stopping, seed, early_exit), workers, scheduler)
    return report_sweep(rows, axes, len(named), target_bler, outputs)
