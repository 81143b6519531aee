"""`train` and `run`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import output_format
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.jobs.run import RunResult, train_and_compare
from duidd.studies.jobs.train import Training, train_receiver
from duidd.studies.paper.receivers import BASELINE
from duidd.studies.setup.scenarios import DEFAULT_SCENARIO, ScenarioLike
from duidd.studies.simulation.grid import levels, parse_range
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.tracking.runs import WEIGHTS
from duidd.studies.training.recipes import choose_recipe
from duidd.studies.training.trainer import Trainer
from duidd.studies.training.vector import frozen_names


@numbers_as_typed
def train(
    scenario: ScenarioLike,
    pattern: str | None = None,
    *,
    out: str | Path | None = None,
    weights: str | Path | None = None,
    recipe: str = "fast",
    steps: int | None = None,
    learning_rate: float | None = None,
    loss: str | None = None,
    freeze: Sequence[str] | None = None,
    only: Sequence[str] | None = None,
    batch: int | None = None,
    ebno: str | float | Sequence[float] | None = None,
    snr: str | float | Sequence[float] | None = None,
    all_stages: bool = False,
    seed: int = 0,
    **common: Unpack[Common],
) -> Training:
    """Train a pattern's parameters, from their starting values or from `weights`; write the result.

    Args:
        scenario: A preset's name, a TOML file, or a dictionary with the same keys.
        out: The weights file to write. By default it goes to a new folder in the workspace.
        recipe: "fast" or "paper". `steps`, `learning_rate`, `loss` and `batch` replace its values.
        freeze: Globs of the parameters that stay as they are, such as "*.decoder.*".
        only: Globs of the only parameters that train.
        ebno: The range (low, high) in dB that each frame's Eb/N0 is drawn from.
        snr: Or that of its SNR.
        all_stages: Add the loss of every stage that decodes.
    """
    context = Context(common)
    check_seed(seed)
    bench = context.bench(scenario)
    span = levels(bench.link.axis, ebno, snr, parse_range)
    chosen = choose_recipe(recipe, steps, learning_rate, loss, batch, span, all_stages)
    receiver, start = context.receiver(bench, pattern, weights)
    frozen = frozen_names(receiver.parameters, freeze, only)
    trainer = Trainer(bench, receiver, chosen, seed, None if weights is None else start, frozen)
    path = Path(out).expanduser() if out else context.workspace.planned_folder("train") / WEIGHTS
    atomic.require_writable(path)
    output_format(path, ".json")
    return train_receiver(trainer, frozen, path, context.tracker)


@numbers_as_typed
def run(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    pattern: str = BASELINE,
    *,
    recipe: str = "fast",
    steps: int | None = None,
    seed: int = 0,
    target_bler: float = 0.01,
    precision: float = 0.1,
    frames: int | None = None,
    genie: bool = False,
    early_exit: bool = True,
    **common: Unpack[Common],
) -> RunResult:
    """Train a pattern, simulate it beside its untrained self and LMMSE, and draw the curves."""
    context, stopping = Context(common), stopping_rule(target_bler, frames, precision, None, 0.1)
    check_seed(seed)
    bench = context.bench(scenario)
    trainer = Trainer(bench, bench.receiver(pattern), choose_recipe(recipe, steps), seed)
    return train_and_compare(
        trainer, Measurement(target_bler, stopping, seed, early_exit), context.tracker, genie
    )
