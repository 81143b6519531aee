"""`train` and `run`."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import DuiddError
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import output_format
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.progress import log
from duidd.studies.inside import plots as inspection_plots
from duidd.studies.paper.receivers import BASELINE, GENIE
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Table
from duidd.studies.reports.views import UNTRAINED_NOTE, Shown, performance_table
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import DEFAULT_SCENARIO, ScenarioLike
from duidd.studies.simulation.cautions import early_exit_caution, floor_caution
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.grid import levels, parse_range
from duidd.studies.simulation.results import Performance, gain, performance
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.threshold import trace_curve
from duidd.studies.tracking.runs import WEIGHTS, Run
from duidd.studies.training.outcome import Change, largest_changes, measure_outcome
from duidd.studies.training.recipes import choose_recipe
from duidd.studies.training.trainer import Trained, Trainer
from duidd.studies.training.vector import frozen_names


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


@dataclass(frozen=True)
class RunResult(Shown):
    """`receivers` are the trained one, its untrained self, LMMSE and, if asked for, the genie bound."""

    receivers: list[Performance]
    target_bler: float
    weights: str
    plot: str
    run_id: str | None
    gains: list[Estimate | None] = field(default_factory=list)  # of the trained receiver over each

    def _table(self) -> Table:
        return performance_table(self.receivers, self.target_bler, against=1)


def _train(trainer: Trainer, run: Run, out: Path) -> tuple[Trained, Weights]:
    """The checkpoint goes only once the weights are safe."""
    bench, receiver, checkpoint = trainer.bench, trainer.receiver, trainer.checkpoint_path()
    run.receiver(bench, receiver)
    trained = trainer.train(checkpoint=checkpoint)
    if trained.kept_share < 1:
        log.warning("training raised the BLER, so %.0f%% of its change is kept", 100 * trained.kept_share)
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
    bench.link.prepare()
    with context.tracker.start(short_form(str(receiver.pattern)), "train") as tracked:
        tracked.settings({"frozen": " ".join(frozen) or None})
        trained, saved = _train(trainer, tracked, path)
        found, gained, target_bler, cautions = measure_outcome(bench, receiver, trainer.start, trained, seed)
        tracked.performance(found, target_bler)
        tracked.gain("gain_over_start", gained)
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
        changes=largest_changes(trainer.start, trained.values),
        frozen=frozen,
        warnings=cautions,
        threshold=found.threshold,
        axis=found.axis,
    )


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
    receiver = bench.receiver(pattern)
    trainer = Trainer(bench, receiver, choose_recipe(recipe, steps), seed)
    others = {"untrained" + UNTRAINED_NOTE: receiver, **_yardsticks(bench, receiver, genie)}
    folder, curves = context.workspace.planned_folder("run"), list[Performance]()
    bench.link.prepare()

    def measure(label: str, receiver: Receiver, values: Values, tracked: Run) -> Simulator:
        simulator = Simulator(bench, receiver, values, seed, early_exit=early_exit, stored=True)
        log.info("simulating: %s", label)
        guess = (curves[-1].level if curves else None) or 0
        threshold, points = trace_curve(
            simulator.stratified(stopping, target_bler), target_bler, stopping, guess
        )
        curves.append(performance(label, simulator.receiver, not curves, threshold, points))
        tracked.settings({"seed": seed, "target_bler": target_bler, **asdict(stopping)})
        tracked.performance(curves[-1], target_bler)
        early_exit_caution(simulator, points, target_bler)
        return simulator

    with context.tracker.start(short_form(str(receiver.pattern)), "run") as parent:
        log.info(
            "training %s on %s; a first run also compiles the kernels", receiver.pattern, bench.scenario.name
        )
        trained, _ = _train(trainer, parent, folder / WEIGHTS)
        simulator = measure("trained", receiver, trained.values, parent)
        if curves[0].level is not None:
            floor_caution(simulator, curves[0].level, target_bler)
        for label, other in others.items():
            with context.tracker.start(short_form(str(other.pattern)), "run", parent) as child:
                child.tag("state", "untrained")
                child.receiver(bench, other)
                child.weights(bench.weights(other, other.starting_values(seed)))
                measure(label, other, other.starting_values(seed), child)
        curves[0] = replace(curves[0], weights=str(folder / WEIGHTS))
        gains = [None, *(gain(curves[0], other) for other in curves[1:])]
        plot, title = folder / "bler.png", f"{short_form(str(receiver.pattern))} on {bench.scenario.name}"
        result = RunResult(curves, target_bler, str(folder / WEIGHTS), str(plot), parent.id, gains)
        with atomic.keeping(result):
            atomic.write_json(folder / "results.json", [asdict(curve) for curve in curves])
            plots.save(plots.bler_figure(curves, title, target_bler, against=0), plot)
        parent.files(plot, plot.with_suffix(".pdf"), folder / "results.json")
    return result


def _yardsticks(bench: Bench, receiver: Receiver, genie: bool) -> dict[str, Receiver]:
    """One stage with all of the receiver's iterations. A code without a Tanner graph keeps its decoder."""
    iterations, last = (
        max(1, min(receiver.cost().decoder_iterations, 1000)),
        receiver.pattern.stages[-1].decoder,
    )
    assert last is not None
    own_decoder = replace(last, iterations=last.iterations and iterations)
    patterns = {"LMMSE": f"lmmse ldpc:{iterations}" if bench.link.code.graph else f"lmmse {own_decoder}"}
    if genie:
        patterns["genie bound"] = f"{GENIE} {own_decoder}"
    return {label: bench.receiver(pattern) for label, pattern in patterns.items()}
