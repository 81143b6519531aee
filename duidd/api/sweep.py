"""`sweep`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.graph.weights import Weights
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.comparison.labels import read_labels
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
    label: str | Sequence[str] | None = None,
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
    """Find each receiver's threshold for every combination of the values in `over`.

    Args:
        over: Keys with their values, as "users=2,4" or {"users": [2, 4]}. A key is a scenario's, or a step's
            option: `ldpc.bits`, `ldpc.iterations`, or for one stage `stage2.ldpc.bits`.
        weights: They are used as they were trained, at every value.
        label: What tables and figures call each receiver: first the patterns, and then the weights.
    """
    context, axes = Context(common), read_axes(over)
    stopping = stopping_rule(target_bler, frames, precision, None, usual_precision=0.15)
    check_seed(seed)
    named = [*(("", Weights(each, {})) for each in listed(pattern)), *context.all_labelled(listed(weights))]
    if not named:
        raise InputError("give a pattern (--pattern) or weights (--weights)")
    labels = read_labels(listed(label), len(named))
    outputs = Outputs(context.workspace, "sweep", "sweep", csv, latex)
    plan = plan_sweep(scenario, context.overrides, axes, named, labels, context.bench)
    rows = measure_sweep(plan, Measurement(target_bler, stopping, seed, early_exit), workers, scheduler)
    return report_sweep(rows, axes, len(named), target_bler, outputs)
