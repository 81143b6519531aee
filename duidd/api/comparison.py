"""`compare` and `ui`."""

import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.graph.parameters import same_values
from duidd.core.graph.weights import Weights, as_lists
from duidd.core.link.scenario import differences
from duidd.core.support.errors import DuiddError, InputError, require_range
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import output_format
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.lazy import set_library_defaults
from duidd.core.support.progress import log
from duidd.studies.reports import plots, tables
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.results import Performance, gain, performance
from duidd.studies.scenarios import DEFAULT_SCENARIO, ScenarioLike
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.threshold import trace_curve
from duidd.studies.tracking import WEIGHTS
from duidd.studies.tracking_store import DATABASE, local_store


@dataclass(frozen=True)
class Comparison:
    """`gains` are over the first receiver. `parameters` has each receiver's values, or None, by name."""

    receivers: list[Performance]
    gains: list[Estimate | None]
    parameters: dict[str, list[list[float] | None]]
    target_bler: float
    warnings: list[str]
    plot: str
    csv: str
    latex: str


def _table(receivers: list[Performance], gains: list[Estimate | None]) -> Table:
    def cells(estimate: Estimate | None) -> list[Cell]:
        return [round(value, 3) for value in vars(estimate).values()] if estimate else [None] * 3

    header = [
        "label",
        "pattern",
        "ebno_at_target",
        "ebno_low",
        "ebno_high",
        "gain_db",
        "gain_low",
        "gain_high",
    ]
    rows: list[list[Cell]] = [
        [
            each.label,
            each.pattern,
            *cells(each.threshold),
            *cells(gained),
            each.detector_mults,
            each.decoder_iterations,
            each.operations,
            each.latency_iterations,
        ]
        for each, gained in zip(receivers, gains, strict=True)
    ]
    return Table([*header, "detector_mults", "decoder_iterations", "operations", "latency_iterations"], rows)


def _resolve(context: Context, source: str | Path) -> tuple[str, Weights]:
    """A study stands for its best receiver."""
    name = str(source)
    for folder in (context.workspace.root / "studies" / Path(name).name, Path(name)):
        if not os.path.isfile(name) and os.path.isfile(folder / WEIGHTS):
            return folder.name, context.weights(folder / WEIGHTS)
    label = name if Path(name).name == WEIGHTS or not os.path.isfile(name) else Path(name).stem
    return label, context.weights(source)


@numbers_as_typed
def compare(
    sources: Sequence[str | Path],
    *,
    scenario: ScenarioLike | None = None,
    frames: int | None = None,
    precision: float = 0.1,
    target_bler: float = 0.01,
    seed: int = 0,
    csv: str | Path | None = None,
    latex: str | Path | None = None,
    **common: Unpack[Common],
) -> Comparison:
    """Simulate runs, studies or weights files side by side, each on its own scenario by default."""
    context, stopping = Context(common), stopping_rule(target_bler, frames, precision, None)
    check_seed(seed)
    named = [
        _resolve(context, source) for source in ([sources] if isinstance(sources, str | Path) else sources)
    ]
    if not named:
        raise InputError("give at least one run, study or weights file")
    for path in filter(None, (csv, latex)):
        atomic.require_writable(Path(path))
        output_format(Path(path), *tables.SUFFIXES)
    recorded = [weights.origin.get("scenario") for _, weights in named]
    fallback = next((each for each in recorded if isinstance(each, dict)), DEFAULT_SCENARIO)
    warnings, simulators = [], list[Simulator]()
    for (label, weights), own in zip(named, recorded, strict=True):
        if not (scenario or isinstance(own, dict)):
            warnings.append(
                f"{label} records no scenario, so that of the others or {DEFAULT_SCENARIO} is used"
            )
        bench = context.bench(scenario or (own if isinstance(own, dict) else fallback))
        if simulators and (
            changed := differences(simulators[0].bench.scenario.describe(), bench.scenario.describe())
        ):
            warnings.append(f"the scenarios of {named[0][0]} and {label} differ ({'; '.join(changed)})")
        receiver = bench.receiver(weights.pattern)
        simulators.append(Simulator(bench, receiver, weights.values_for(receiver), seed, stored=True))
    for warning in warnings:
        log.warning("%s", warning)

    receivers, values = [], [as_lists(simulator.values) for simulator in simulators]
    for (label, _), simulator in zip(named, simulators, strict=True):
        trained = not same_values(simulator.values, simulator.receiver.starting_values())
        receivers.append(
            performance(label, simulator.receiver, trained, *trace_curve(simulator, target_bler, stopping))
        )
    gains = [None] + [gain(each, receivers[0]) for each in receivers[1:]]
    names = sorted({name for each in values for name in each})
    parameters = {
        name: [np.ravel(each[name]).tolist() if name in each else None for each in values] for name in names
    }
    folder, table = context.workspace.new_folder("compare"), _table(receivers, gains)
    paths = Path(csv or folder / "table.csv"), Path(latex or folder / "table.tex")
    for path, usual in zip(paths, (".csv", ".tex"), strict=True):
        atomic.write_text(path, table.written_as(output_format(path, usual, *tables.SUFFIXES)))
    plot = plots.save(plots.bler_figure(receivers, "", target_bler), folder / "bler")
    return Comparison(receivers, gains, parameters, target_bler, warnings, str(plot), *map(str, paths))


@numbers_as_typed
def ui(*, host: str = "127.0.0.1", port: int = 5000, **common: Unpack[Common]) -> None:
    """Serve the MLflow UI on this workspace, until interrupted."""
    import psutil

    workspace = Context(common).workspace
    require_range("port", port, 1, 65535)
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port} ({error.strerror}); choose another --port"
        ) from None
    set_library_defaults()
    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--backend-store-uri",
        local_store(workspace.folder() / DATABASE),
        "--workers",
        "1",
    ]
    command += [
        "--host",
        host,
        "--port",
        str(port),
        "--artifacts-destination",
        str(workspace.root / "artifacts"),
    ]
    log.info("the UI will be at http://%s:%d; Ctrl-C stops it", host, port)
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with subprocess.Popen(command, cwd=workspace.root, env=environment, stdout=2) as server:
        try:
            if status := server.wait():
                raise DuiddError(f"MLflow's server stopped with status {status}")
        except KeyboardInterrupt:
            for child in psutil.Process(server.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.terminate()
            server.terminate()
