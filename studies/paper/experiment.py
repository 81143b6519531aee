"""Training and measuring the paper's receivers on one scenario, resuming where an earlier run stopped."""

import functools
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from duidd.core.graph.parameters import Values
from duidd.core.graph.weights import Weights
from duidd.core.support.progress import log
from duidd.core.support.provenance import digest
from duidd.studies.paper.receivers import ALL, TARGET_BLER, PaperReceiver
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import Workers, run_all
from duidd.studies.setup.shipped import shipped_paths
from duidd.studies.simulation.results import Performance, performance, read_performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import trace_curve
from duidd.studies.tracking.runs import Run, Tracker
from duidd.studies.training.recipes import RECIPES, Recipe
from duidd.studies.training.trainer import Trained, Trainer


@dataclass(frozen=True)
class Effort:
    quick: bool
    shipped: bool  # measure the weights that the paper's recipe gave before, and train nothing
    seed: int

    @property
    def recipe(self) -> Recipe:
        return replace(RECIPES["fast"], steps=150) if self.quick else RECIPES["paper"]

    @property
    def folder_name(self) -> str:
        return ("quick" if self.quick else "full") + "-shipped" * self.shipped

    @property
    def command(self) -> str:
        flags = " --quick" * self.quick + " --shipped" * self.shipped
        return f"duidd reproduce{flags}" + f" --seed {self.seed}" * (self.seed != 0)


def _measure(spent: Effort, bench: Bench, which: PaperReceiver) -> tuple[Performance, Values, Trained | None]:
    receiver, trained = bench.receiver(which.pattern), None
    values = receiver.starting_values()
    if which.trained and spent.shipped:
        values = Weights.load(shipped_paths()[f"{bench.scenario.name}-{which.name}"]).values_for(receiver)
    elif which.trained:
        trainer = Trainer(bench, receiver, spent.recipe, spent.seed)
        values = (trained := trainer.train(checkpoint=trainer.checkpoint_path())).values
    stopping = Stopping(0.3, 200, 4000) if spent.quick else Stopping(0.07)
    simulator = Simulator(bench, receiver, values, spent.seed, stored=True).stratified(stopping, TARGET_BLER)
    curve = trace_curve(simulator, TARGET_BLER, stopping)
    return performance(which.label, receiver, which.trained, *curve), values, trained


def measure_all(
    bench: Bench, spent: Effort, workers: Workers | None, folder: Path, tracker: Tracker, parent: Run
) -> dict[PaperReceiver, Performance]:
    """Each receiver's weights file in `folder` also holds its results, which is what a second run reads."""
    paths = {which: folder / f"{bench.scenario.name}-{which.name}.json" for which in ALL}
    task = digest([bench.scenario.describe(paths=False), bench.link_stamp, asdict(spent)])
    done = {which: Weights.load(path).origin for which, path in paths.items() if path.exists()}
    results = {
        which: read_performance(origin["result"])
        for which, origin in done.items()
        if origin.get("task") == task
    }
    if results:
        log.info("reusing %d stored results, from the same code and data", len(results))
    missing = [which for which in ALL if which not in results]
    for which, (measured, values, trained) in run_all(
        bench, workers, functools.partial(_measure, spent), missing
    ):
        receiver = bench.receiver(which.pattern)
        training = {"recipe": spent.recipe.name, "steps": trained.steps} if trained else {}
        origin = {"command": spent.command, "task": task, "target_bler": TARGET_BLER}
        weights = bench.weights(receiver, values, **training, **origin, result=asdict(measured))
        weights.save(paths[which])
        with tracker.start(f"{bench.scenario.name} {which.label}", "reproduce", parent) as run:
            run.receiver(bench, receiver)
            if trained:
                run.training(trained)
                run.recipe(trained, spent.recipe, spent.seed)
            run.weights(weights)
            run.performance(measured, TARGET_BLER)
        results[which] = measured
        place = f"{bench.scenario.name} {len(results)}/{len(ALL)}"
        log.info("%s  %s: %s dB", place, which.label, measured.threshold)
    return {which: replace(results[which], weights=str(paths[which])) for which in ALL}
