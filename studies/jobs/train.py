"""Training one receiver, and measuring what that gained."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.weights import Weights
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import DuiddError
from duidd.studies.inside import plots as inspection_plots
from duidd.studies.reports.tables import Table
from duidd.studies.reports.views import Shown
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.tracking.runs import Run, Tracker
from duidd.studies.training.outcome import Change, largest_changes, measure_outcome
from duidd.studies.training.trainer import Trained, Trainer


@dataclass(frozen=True)
class Training(Shown):
    pattern: str
    weights: str
    parameters: dict[str, Any]
    steps: int
    frames: int
    seconds: float
    diverged: bool
    run_id: str | None
    gain: Estimate | None = None  # in dB over the start, at `target_bler`; None if either does not reach it
    target_bler: float | None = None
    changes: list[Change] = field(default_factory=list)  # the largest
    frozen: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # of an error floor, or of leaning on early exit
    threshold: Estimate | None = None  # in dB, where the trained receiver reaches `target_bler`
    axis: str | None = None  # "Eb/N0" or "SNR"

    def _table(self) -> Table:
        rows = [
            [each.name + str(each.index or ""), f"{each.before:.3f}", f"{each.after:.3f}"]
            for each in self.changes
        ]
        return Table(["largest changes", "from", "to"], rows)

    def _rows(self) -> Sequence[Any]:
        return [
            {"parameter": name, "index": index, "value": float(value)}
            for name, values in self.parameters.items()
            for index, value in enumerate(np.ravel(values))
        ]

    def _figure(self) -> Any:
        return inspection_plots.parameters_figure(self.parameters)

    def _repr_html_(self) -> str:
        gained = (
            f"<p>Gain at {100 * (self.target_bler or 0):g}% BLER: {self.gain} dB</p>" if self.gain else ""
        )
        return gained + super()._repr_html_()


def train_and_save(trainer: Trainer, run: Run, out: Path) -> tuple[Trained, Weights]:
    """The checkpoint goes only once the weights are safe."""
    bench, receiver, checkpoint = trainer.bench, trainer.receiver, trainer.checkpoint_path()
    run.receiver(bench, receiver)
    trained = trainer.train(checkpoint=checkpoint)
    origin = {
        "recipe": trainer.recipe.name,
        "steps": trained.steps,
        "seed": trainer.seed,
        "diverged": trained.diverged,
    }
    weights = bench.weights(receiver, trained.values, **origin, run_id=run.id)
    try:
        weights.save(out)
    except OSError as error:
        kept = "Repeat the command to resume from its checkpoint"
        if not checkpoint.exists():
            kept = f"They are: {json.dumps(weights.content())}"
        raise DuiddError(f"cannot write the weights to {out}: {error.strerror}. {kept}") from None
    finally:
        run.training(trained)
        run.recipe(trained, trainer.recipe, trainer.seed)
        run.weights(weights)
    checkpoint.unlink(missing_ok=True)
    return trained, weights


def train_receiver(trainer: Trainer, frozen: list[str], path: Path, tracker: Tracker) -> Training:
    """The weights go to `path`. `frozen` names the parameters that the trainer keeps."""
    bench, receiver = trainer.bench, trainer.receiver
    bench.link.prepare()
    with tracker.start(short_form(str(receiver.pattern)), "train") as tracked:
        tracked.settings({"frozen": " ".join(frozen) or None})
        trained, saved = train_and_save(trainer, tracked, path)
        found, gained, target_bler, cautions = measure_outcome(trainer, trained)
        tracked.performance(found, target_bler)
        tracked.gain("gain_over_start", gained)
    learnt = {name: each for name, each in trained.values.items() if name not in receiver.parameters.scales}
    return Training(
        pattern=saved.pattern,
        weights=str(path),
        parameters=saved.parameters,
        steps=trained.steps,
        frames=trained.frames,
        seconds=trained.seconds,
        diverged=trained.diverged,
        run_id=tracked.id,
        gain=gained,
        target_bler=target_bler,
        changes=largest_changes(trainer.start, learnt),
        frozen=frozen,
        warnings=cautions,
        threshold=found.threshold,
        axis=found.axis,
    )
