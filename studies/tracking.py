"""MLflow. Tracking never costs a result: when it fails, it says so and the work goes on."""

import contextlib
import functools
import logging
import os
import platform
import re
import tempfile
import time
from collections.abc import Mapping
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.errors import InputError
from duidd.core.files import atomic
from duidd.core.lazy import set_library_defaults
from duidd.core.progress import log
from duidd.core.receiver import Receiver
from duidd.core.scenario import flatten
from duidd.core.weights import Weights
from duidd.studies.bench import Bench
from duidd.studies.results import Performance
from duidd.studies.secrets import note_secrets, scrubbed
from duidd.studies.training.recipes import Recipe
from duidd.studies.training.trainer import Trained
from duidd.studies.workspace import Workspace, sqlite_url

EXPERIMENT = "duidd"
WEIGHTS = "weights.json"
_LIBRARIES = ("duidd", "numpy", "numba", "tensorflow", "sionna-no-rt", "optuna", "mlflow")
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # or the UI opens on its language-model views
_LONGEST_VALUE = 6000
_THRESHOLD_KEYS = ("ebno_at_target", "ebno_low", "ebno_high")
_IMPATIENCE = {"MAX_RETRIES": "1", "TIMEOUT": "20", "BACKOFF_FACTOR": "0"}  # the defaults wait for minutes


def is_run_id(text: object) -> bool:
    return re.fullmatch(r"[0-9a-f]{32}", str(text)) is not None


def _client(uri: str) -> Any:
    set_library_defaults()
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    for key, value in _IMPATIENCE.items():
        os.environ.setdefault(f"MLFLOW_HTTP_REQUEST_{key}", value)
    import mlflow

    for name in ("mlflow", "alembic", "urllib3"):  # their messages quote the URI
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return mlflow.MlflowClient(uri)


def local_store(workspace: Workspace) -> str:
    """The URI of the workspace's database, which is first built aside so that a kill cannot leave half."""
    import filelock

    path = workspace.folder() / "mlflow.db"
    with filelock.FileLock(path.with_name(".mlflow.lock")):
        if not path.exists():
            with atomic.replacing(path) as partial:
                client = _client(sqlite_url(partial))
                client.create_experiment(EXPERIMENT, (workspace.root / "artifacts").as_uri(), _KIND)
                client._tracking_client.store.engine.dispose()
    return sqlite_url(path)


class Tracker:
    def __init__(self, workspace: Workspace, uri: str | None) -> None:
        self._workspace, self._uri = workspace, uri or os.environ.get("MLFLOW_TRACKING_URI")
        self._warned = False
        note_secrets(self._uri)

    def _open(self, uri: str) -> tuple[Any, str]:
        client = _client(uri)
        if client.get_experiment_by_name(EXPERIMENT) is None:
            location = None if uri.startswith("http") else (self._workspace.root / "artifacts").as_uri()
            with contextlib.suppress(Exception):  # another command may have just made it
                client.create_experiment(EXPERIMENT, location, _KIND)
        experiment = client.get_experiment_by_name(EXPERIMENT)
        if experiment.lifecycle_stage == "deleted":
            client.restore_experiment(experiment.experiment_id)
        return client, experiment.experiment_id

    @functools.cached_property
    def _connection(self) -> tuple[Any, str]:
        if self._uri:
            try:
                return self._open(self._uri)
            except Exception as error:
                problem = f"cannot use the tracking server {self._uri} ({type(error).__name__})"
                log.warning("%s; logging to the workspace instead", scrubbed(problem))
        return self._open(local_store(self._workspace))

    def call(self, method: str, *arguments: Any, **named: Any) -> Any:
        """A method of MLflow's client. None if it fails."""
        try:
            return getattr(self._connection[0], method)(*arguments, **named)
        except Exception as error:
            if not self._warned:
                log.warning("MLflow failed (%s); results are still saved as files", scrubbed(error)[:200])
            self._warned = True
            return None

    def start(self, name: str, command: str, parent: "Run | None" = None, resume: str | None = None) -> "Run":
        if resume and (old := self._find(resume)) and old.info.lifecycle_stage == "active":
            self.call("update_run", resume, status="RUNNING")
            return Run(self, resume)
        tags = {"command": command, "version.python": platform.python_version()}
        tags |= {f"version.{library}": _version(library) for library in _LIBRARIES}
        tags |= {"mlflow.parentRunId": parent.id} if parent and parent.id else {}
        if self.call("get_experiment_by_name", EXPERIMENT) is None:
            return Run(self, None)
        created = self.call("create_run", self._connection[1], tags=tags, run_name=name[:240])
        return Run(self, created and created.info.run_id)

    def _find(self, run_id: str) -> Any:
        with contextlib.suppress(Exception):
            return self._connection[0].get_run(run_id)

    def weights(self, run_id: str) -> Weights:
        with tempfile.TemporaryDirectory() as folder:
            try:
                path = self._connection[0].download_artifacts(run_id, WEIGHTS, folder)
            except Exception:
                where = scrubbed(self._uri or self._workspace.root)
                raise InputError(f"{where} has no run {run_id} with weights") from None
            return Weights.load(Path(path))


@functools.cache
def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "absent"


def _entries(values: Mapping[str, Any]) -> dict[str, float]:
    """A key for each number of each parameter. Lists count from 1."""
    return {
        f"parameter/{name}" + (f".{index + 1}" if np.ndim(value) else ""): float(number)
        for name, value in values.items()
        for index, number in enumerate(np.ravel(value))
    }


class Run:
    """As a context, it ends as FINISHED, FAILED or, after Ctrl-C, KILLED."""

    def __init__(self, tracker: Tracker, run_id: str | None) -> None:
        self._tracker, self.id = tracker, run_id

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        self.end("FINISHED" if kind is None else "FAILED" if issubclass(kind, Exception) else "KILLED")

    def _call(self, method: str, *arguments: Any, **named: Any) -> None:
        if self.id:
            self._tracker.call(method, self.id, *arguments, **named)

    def end(self, status: str) -> None:
        self._call("set_terminated", status)

    def tag(self, key: str, value: object) -> None:
        self._call("set_tag", key, scrubbed(value)[:_LONGEST_VALUE])

    def settings(self, table: Mapping[str, Any]) -> None:
        if self.id:
            from mlflow.entities import Param

            given = {key: str(value) for key, value in flatten(table).items() if value is not None}
            self._call(
                "log_batch", params=[Param(key, value[:_LONGEST_VALUE]) for key, value in given.items()]
            )

    def metrics(self, by_step: Mapping[int, Mapping[str, float | None]]) -> None:
        if self.id:
            from mlflow.entities import Metric

            now = int(time.time() * 1000)
            entries = [
                Metric(key, float(value), now, step)
                for step, values in by_step.items()
                for key, value in values.items()
                if value is not None and np.isfinite(value)
            ]
            self._call("log_batch", metrics=entries)

    def files(self, *paths: Path) -> None:
        for path in paths:
            self._call("log_artifact", str(path))

    def receiver(self, bench: Bench, receiver: Receiver) -> None:
        scenario = {"name": bench.scenario.name, **bench.scenario.describe()}
        self.settings({"pattern": receiver.pattern, "engine": bench.engine, "scenario": scenario})
        self.settings({"plugin": bench.plugin_versions(receiver)})
        self.metrics({0: asdict(receiver.cost())})

    def weights(self, weights: Weights) -> None:
        self.metrics({weights.origin.get("steps", 0): _entries(weights.parameters)})
        self._call("log_dict", weights.content(), WEIGHTS)

    def training(self, trained: Trained, recipe: Recipe, seed: int, every: int = 1) -> None:
        """The last step's parameters are left to `weights`, which may be earlier ones after a divergence."""
        records = trained.history[::-every]
        self.metrics({step: {"loss": loss} for step, loss, _ in records})
        self.metrics({step: _entries(values) for step, _, values in records if step < trained.steps})
        self.settings({"recipe": asdict(recipe) | {"ebno_db": list(trained.ebno_db), "seed": seed}})
        self.tag("diverged", trained.diverged)

    def finalist(self, weights: Weights, measured: Performance) -> None:
        """A trial's run keeps its ranking figure. The longer-trained weights replace the trial's."""
        self.tag("state", "finalist")
        self.metrics({0: {f"final/{key}": getattr(measured, key) for key in _THRESHOLD_KEYS}})
        self.weights(weights)

    def performance(self, measured: Performance) -> None:
        """The curve's step is Eb/N0 in hundredths of a dB, since steps are integers."""
        self.metrics({0: {key: getattr(measured, key) for key in _THRESHOLD_KEYS}})
        curve = {}
        for point in measured.points:
            keys = ["ebno_db", "bler_high"] + ([] if point.upper_bound else ["bler", "bler_low", "ber"])
            curve[round(100 * point.ebno_db)] = {f"curve/{key}": getattr(point, key) for key in keys}
        self.metrics(curve)
