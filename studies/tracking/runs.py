"""MLflow. Tracking never costs a result: when it fails, it says so and the work goes on."""

import functools
import os
import platform
import re
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.costs import ReceiverCost
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.scenario.scenario import flatten
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.core.support.provenance import digest
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.crossing import Estimate, figures
from duidd.studies.simulation.results import Performance
from duidd.studies.support.secrets import note_secrets, scrubbed
from duidd.studies.support.workspace import Workspace
from duidd.studies.tracking.store import DATABASE, Store, open_store
from duidd.studies.training.recipes import Recipe
from duidd.studies.training.trainer import Trained

WEIGHTS = "weights.json"
_LIBRARIES = ("duidd", "numpy", "numba", "tensorflow", "torch", "sionna-no-rt", "optuna", "mlflow")
_LONGEST_VALUE = 6000
_MOST_ENTRIES, _MOST_METRICS = 256, 10_000  # of parameters: at one step, and over a training
_SUMMARIES = ("mean", "std", "min", "max")
_LONGEST_NAME = 240
_THRESHOLD_KEYS = (
    *("ebno_at_target", "ebno_low", "ebno_high"),
    *("snr_at_target", "snr_low", "snr_high"),
    *("mean_operations", "gain_db"),
)
RANKING = "ranking/"  # before what a search chose by; such a figure is no result
_ELSEWHERE = "RESOURCE_DOES_NOT_EXIST"
_OUR_FAULT = ("INVALID_PARAMETER_VALUE", _ELSEWHERE)  # the server itself is well
Call = tuple[str, tuple[Any, ...], dict[str, Any]]  # a method of the client, and what follows the run's id


def is_run_id(text: object) -> bool:
    return re.fullmatch(r"[0-9a-f]{32}", str(text)) is not None


def _key(text: str) -> str:
    """MLflow refuses a whole batch for one key with a character that it does not like."""
    parts = re.sub(r"[^\w\-. /]", "_", text)[:240].split("/")
    return "/".join(part if part.strip(".") else "_" for part in parts).replace("..", "._")


@dataclass
class _Journal:
    """All that an open run has sent to a server, to be sent again to the workspace if the server fails."""

    name: str
    tags: dict[str, str]
    calls: list[Call] = field(default_factory=list)


class Tracker:
    def __init__(self, workspace: Workspace, uri: str | None) -> None:
        self._workspace, self._uri = workspace, str(uri or os.environ.get("MLFLOW_TRACKING_URI") or "")
        self._warned = False
        self._journals: dict[str, _Journal] = {}
        self.moved: dict[str, str] = {}  # the workspace's run for each one that was begun on the server
        note_secrets(self._uri)

    @functools.cached_property
    def _store(self) -> Store | Exception:
        """A failure is kept too, so that it is waited for only once."""
        root = self._workspace.folder()
        if self._uri:
            try:
                return open_store(self._uri, root / "artifacts")
            except Exception as error:
                self._leave_server(error)
        try:
            return open_store(str(root / DATABASE), root / "artifacts")
        except Exception as error:
            return error

    def _leave_server(self, error: Exception) -> None:
        problem = f"cannot use the tracking server {self._uri} ({_reason(error)})"
        log.warning("%s; logging to the workspace instead", scrubbed(problem))
        self._uri = ""

    def _attempt(self, action: Callable[[Store], Any]) -> Any:
        """None if it fails. A server that fails is left for good, and its open runs move to the workspace."""
        store = self._store
        try:
            if isinstance(store, Exception):
                raise store
            return action(store)
        except Exception as error:
            if self._uri and getattr(error, "error_code", None) not in _OUR_FAULT:
                self._leave_server(error)
                del self._store
                self._replay()
                return self._attempt(action)
            if getattr(error, "error_code", None) == _ELSEWHERE:  # a study's earlier run, in another store
                return None
            if not self._warned:
                log.warning("MLflow failed (%s); results are still saved as files", _reason(error))
            self._warned = True
            return None

    def _replay(self) -> None:
        journals, self._journals = self._journals, {}
        for old, journal in journals.items():  # parents come first
            if new := self._create(journal):
                self.moved[old] = new
                for method, arguments, named in journal.calls:
                    self.call(new, method, *arguments, **named)

    def _create(self, journal: _Journal) -> str | None:
        def create(store: Store) -> str:
            tags = {key: self.moved.get(value, value) for key, value in journal.tags.items()}
            return store.client.create_run(store.experiment_id, tags=tags, run_name=journal.name).info.run_id

        return self._attempt(create)

    def call(self, run_id: str, method: str, *arguments: Any, **named: Any) -> None:
        """A method of MLflow's client, on a run."""
        self._attempt(
            lambda store: getattr(store.client, method)(self.moved.get(run_id, run_id), *arguments, **named)
        )
        if method == "set_terminated":
            self._journals.pop(run_id, None)
        elif run_id in self._journals:
            self._journals[run_id].calls.append((method, arguments, named))

    def start(self, name: str, command: str, parent: "Run | None" = None, resume: str | None = None) -> "Run":
        tags = {"command": command, "version.python": platform.python_version()}
        tags |= {f"version.{library}": _version(library) for library in _LIBRARIES}
        tags |= {"mlflow.parentRunId": parent.id} if parent and parent.id else {}
        name = name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "…"  # which no pattern holds
        journal = _Journal(name, tags)
        resumed = resume and self._attempt(functools.partial(_resume, resume))
        run_id = resume if resumed else self._create(journal)
        if run_id and self._uri:
            self._journals[run_id] = journal
        return Run(self, run_id)

    def weights(self, run_id: str) -> Weights:
        where = scrubbed(self._uri or self._workspace.root)
        if isinstance(store := self._store, Exception):
            raise InputError(f"cannot read the runs of {where}: {_reason(store)}")
        with tempfile.TemporaryDirectory() as folder:
            try:
                path = store.client.download_artifacts(run_id, WEIGHTS, folder)
            except Exception as error:
                raise InputError(f"{where} has no run {run_id} with weights ({_reason(error)})") from None
            return replace(Weights.load(Path(path)), source=f"run {run_id}")


def _resume(run_id: str, store: Store) -> bool:
    try:
        active = store.client.get_run(run_id).info.lifecycle_stage == "active"
    except Exception as error:
        if getattr(error, "error_code", None) in _OUR_FAULT:
            return False
        raise
    if active:
        store.client.update_run(run_id, status="RUNNING")
    return active


def _reason(error: Exception) -> str:
    if "schema" in str(error).lower():
        return (
            "its database has another MLflow version's schema; back it up, then run `mlflow db upgrade` on it"
        )
    return scrubbed(f"{type(error).__name__}: {error}").splitlines()[0][:200]


@functools.cache
def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "absent"


def _entries(values: Mapping[str, Any]) -> dict[str, float]:
    """A key for each number of a list, counting from 1. Matrices and long lists give summaries."""
    entries, room = dict[str, float](), _MOST_ENTRIES
    arrays = {name: np.asarray(value, float) for name, value in values.items()}
    for name, array in sorted(arrays.items(), key=lambda item: item[1].size):
        if array.size <= len(_SUMMARIES) or (array.ndim == 1 and array.size <= room):
            parts = {f".{index}" if array.ndim else "": number for index, number in enumerate(array.flat, 1)}
        else:
            parts = {f".{summary}": getattr(array, summary)() for summary in _SUMMARIES}
        entries |= {f"parameter/{name}{part}": float(number) for part, number in parts.items()}
        room -= len(parts)
    return entries


class Run:
    """As a context, it ends as FINISHED, FAILED or, after Ctrl-C, KILLED."""

    def __init__(self, tracker: Tracker, run_id: str | None) -> None:
        self._tracker, self._id = tracker, run_id

    @property
    def id(self) -> str | None:
        return self._id and self._tracker.moved.get(self._id, self._id)

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        self.end("FINISHED" if kind is None else "FAILED" if issubclass(kind, Exception) else "KILLED")

    def _call(self, method: str, *arguments: Any, **named: Any) -> None:
        if self.id:
            self._tracker.call(self.id, method, *arguments, **named)

    def end(self, status: str) -> None:
        self._call("set_terminated", status)

    def tag(self, key: str, value: object) -> None:
        self._call("set_tag", _key(key), scrubbed(value)[:_LONGEST_VALUE])

    def settings(self, table: Mapping[str, Any]) -> None:
        if self.id:
            from mlflow.entities import Param

            given = {_key(key): scrubbed(value) for key, value in flatten(table).items() if value is not None}
            self._call(
                "log_batch", params=[Param(key, value[:_LONGEST_VALUE]) for key, value in given.items()]
            )

    def metrics(self, by_step: Mapping[int, Mapping[str, float | None]]) -> None:
        if self.id:
            from mlflow.entities import Metric

            now = int(time.time() * 1000)
            entries = [
                Metric(_key(key), float(value), now, step)
                for step, values in by_step.items()
                for key, value in values.items()
                if value is not None and np.isfinite(value)
            ]
            self._call("log_batch", metrics=entries)

    def files(self, *paths: Path) -> None:
        for path in paths:
            self._call("log_artifact", str(path))

    def scenario(self, bench: Bench) -> None:
        """Its name, and a digest that tells it from the same name with an override."""
        names = (f"{each.scenario.name} {digest(each.scenario.describe())[:4]}" for each in bench.each)
        self.tag("scenario", " and ".join(names))

    def receiver(self, bench: Bench, receiver: Receiver) -> None:
        scenario = {"name": bench.scenario.name, **bench.scenario.describe()}
        self.settings({"pattern": receiver.pattern, "engine": bench.engine, "scenario": scenario})
        self.scenario(bench)
        self.settings({"plugin": bench.plugin_versions(receiver)})
        self.metrics({0: asdict(bench.cost(receiver.pattern))})

    def weights(self, weights: Weights, prefix: str = "") -> None:
        self.metrics({weights.origin.get("steps", 0): _prefixed(prefix, _entries(weights.parameters))})
        self._call("log_text", weights.text(), WEIGHTS)

    def losses(self, trained: Trained, prefix: str = "") -> None:
        self.metrics({step: {f"{prefix}loss": loss} for step, loss, _ in trained.history})

    def training(self, trained: Trained) -> None:
        """The last step's parameters are left to `weights`, which may be earlier ones after a divergence."""
        self.losses(trained)
        earlier = [
            (step, values) for step, _, values in trained.history[::-1] if values and step < trained.steps
        ]
        stride = 1 + len(earlier) * len(_entries(trained.values)) // _MOST_METRICS
        self.metrics({step: _entries(values) for step, values in earlier[::stride]})
        self.metrics({0: {"training_steps": trained.steps}})
        self.tag("diverged", trained.diverged)

    def recipe(self, trained: Trained, recipe: Recipe, seed: int) -> None:
        self.settings({"recipe": asdict(recipe) | {"ebno_db": list(trained.ebno_db), "seed": seed}})

    def gain(self, name: str, gain: Estimate | None) -> None:
        """`name` says over what."""
        keys = f"{name}_db", f"{name}_low", f"{name}_high"
        self.metrics({0: dict(zip(keys, figures(gain), strict=True))})

    def threshold(self, measured: Performance, prefix: str = "") -> None:
        self.metrics({0: _prefixed(prefix, {key: getattr(measured, key) for key in _THRESHOLD_KEYS})})

    def performance(self, measured: Performance, target_bler: float) -> None:
        """The threshold, the costs and the curve, whose step is in hundredths of a dB: steps are integers."""
        self.settings({"target_bler": target_bler})
        self.threshold(measured)
        self.metrics({0: {each.name: getattr(measured, each.name, None) for each in fields(ReceiverCost)}})
        curve = {}
        for point in measured.points:
            keys = ["ebno_db", "snr_db", "bler_high"]
            if not point.upper_bound:
                keys += ["bler", "bler_low", "ber"]
            curve[round(100 * point.at)] = {f"curve/{key}": getattr(point, key) for key in keys}
        self.metrics(curve)


def _prefixed(prefix: str, metrics: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in metrics.items()}
