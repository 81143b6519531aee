"""The main job: a receiver is trained, and measured beside its untrained self and LMMSE."""

import math
from dataclasses import asdict, dataclass, field, replace

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.patterns.syntax import short_form
from duidd.core.support.files import atomic
from duidd.core.support.progress import log
from duidd.studies.jobs.train import train_and_save
from duidd.studies.paper.receivers import GENIE
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Table
from duidd.studies.reports.views import UNTRAINED_NOTE, Shown, performance_table
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.cautions import early_exit_caution, floor_caution
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.results import Performance, gain
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.tracking.runs import WEIGHTS, Run, Tracker
from duidd.studies.training.trainer import Trainer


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


def train_and_compare(trainer: Trainer, measurement: Measurement, tracker: Tracker, genie: bool) -> RunResult:
    """The weights, the results and their plot go to a new folder of the workspace."""
    bench = trainer.bench
    receiver = trainer.receiver
    seed = trainer.seed
    target_bler = measurement.target_bler
    others = {"untrained" + UNTRAINED_NOTE: receiver, **_yardsticks(bench, receiver, genie)}
    folder, curves = bench.workspace.planned_folder("run"), list[Performance]()
    bench.link.prepare()

    def measure(label: str, receiver: Receiver, values: Values, tracked: Run) -> Simulator:
        log.info("simulating: %s", label)
        simulator = measurement.simulator(bench, receiver, values)
        found = measurement.of(label, simulator, curves[-1].level if curves else None, curve=True)
        curves.append(replace(found, trained=not curves))
        tracked.settings({"seed": seed, **asdict(measurement.stopping)})
        tracked.performance(curves[-1], target_bler)
        early_exit_caution(simulator, found.points, target_bler)
        return simulator

    with tracker.start(short_form(str(receiver.pattern)), "run") as parent:
        log.info(
            "training %s on %s; a first run also compiles the kernels", receiver.pattern, bench.scenario.name
        )
        trained, _ = train_and_save(trainer, parent, folder / WEIGHTS)
        simulator = measure("trained", receiver, trained.values, parent)
        if curves[0].level is not None:
            floor_caution(simulator, curves[0].level, target_bler)
        for label, other in others.items():
            with tracker.start(short_form(str(other.pattern)), "run", parent) as child:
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
    iterations = max(1, min(math.ceil(receiver.cost().decoder_iterations), 1000))
    decoders = [stage.decoder for stage in receiver.pattern.stages if stage.decoder]
    last = decoders[-1]
    own_decoder = str(replace(last, iterations=last.iterations and iterations))
    if last.iterations and receiver.stages[-1].decoder_iterations != last.iterations:
        own_decoder = " ".join(map(str, decoders))  # its `:N` counts something else, such as some rows
    patterns = {"LMMSE": f"lmmse ldpc:{iterations}" if bench.link.code.graph else f"lmmse {own_decoder}"}
    if genie:
        patterns["genie bound"] = f"{GENIE} {own_decoder}"
    return {label: bench.receiver(pattern) for label, pattern in patterns.items()}
