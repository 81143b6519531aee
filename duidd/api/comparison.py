"""`compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.comparison.labels import read_labels
from duidd.studies.comparison.outputs import Outputs
from duidd.studies.comparison.side_by_side import Comparison, compare_receivers
from duidd.studies.comparison.sweep_axes import listed
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.measurement import Measurement


@numbers_as_typed
def compare(
    sources: Sequence[str | Path],
    *,
    scenario: ScenarioLike | None = None,
    label: str | Sequence[str] | None = None,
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
        label: What tables, figures and MLflow call each of them, in their order.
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
    labels = read_labels(listed(label), len(named))
    outputs = Outputs(context.workspace, "compare", "bler", csv, latex)
    how = Measurement(target_bler, stopping, seed, early_exit)
    return compare_receivers(named, labels, scenario, context.bench, how, bounds, outputs, context.tracker)
