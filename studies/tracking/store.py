"""Reaching an MLflow store: a server, a database, or a file that may have been moved."""

import contextlib
import itertools
import logging
import os
import re
import sqlite3
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from duidd.core.support.files import atomic
from duidd.core.support.lazy import set_library_defaults
from duidd.studies.support.workspace import sqlite_path, sqlite_url

EXPERIMENT = "duidd"
DATABASE = "mlflow.db"
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # or the UI opens on its language-model views
_IMPATIENCE = {"MAX_RETRIES": "0", "TIMEOUT": "20", "BACKOFF_FACTOR": "0"}  # the defaults wait for minutes


@dataclass(frozen=True)
class Store:
    client: Any
    experiment_id: str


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


def _local_store(path: Path) -> str:
    """The URI of a database file, which is first built aside so that a kill cannot leave half."""
    import filelock

    path.parent.mkdir(parents=True, exist_ok=True)
    artifacts = path.with_name("artifacts").as_uri()
    with filelock.FileLock(path.with_name(".mlflow.lock")):
        if not path.exists():
            with atomic.replacing(path) as partial:
                client = _client(sqlite_url(partial))
                client.create_experiment(EXPERIMENT, artifacts, _KIND)
                client._tracking_client.store.engine.dispose()
        _follow_move(path, artifacts)
    return sqlite_url(path)


def _follow_move(path: Path, artifacts: str) -> None:
    """MLflow records artifacts by absolute path, and has no call that changes one."""
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as database, database:
        ours = "SELECT experiment_id, artifact_location FROM experiments WHERE name = ? OR name GLOB ?"
        for number, old in database.execute(ours, (EXPERIMENT, f"{EXPERIMENT}-[0-9]*")).fetchall():
            if old != artifacts and re.fullmatch("file:.*/artifacts", old or ""):
                database.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (artifacts, number),
                )
                database.execute(
                    "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) WHERE "
                    "instr(artifact_uri, ?) = 1",
                    (artifacts, len(old) + 1, old + "/"),
                )
                remembered = sys.modules.get("mlflow.tracking._tracking_service.utils")
                getattr(remembered, "_artifact_repos_cache", {}).clear()


def open_store(place: str, artifacts: Path) -> Store:
    """`place` is a URI, a host and port, or a path. `artifacts` serves a database that has no folder."""
    if re.fullmatch(r"[\w.-]+:\d+/?", place):
        place = f"http://{place}"
    if place != "databricks" and (path := sqlite_path(place, DATABASE)):
        place, artifacts = _local_store(path), path.with_name("artifacts")
    client = _client(place)
    # Restoring a deleted experiment would also bring back runs that were deleted one by one.
    for name in itertools.chain([EXPERIMENT], (f"{EXPERIMENT}-{number}" for number in itertools.count(2))):
        if client.get_experiment_by_name(name) is None:
            with contextlib.suppress(Exception):  # another command may have just made it
                client.create_experiment(
                    name, None if place.startswith("http") else artifacts.as_uri(), _KIND
                )
        if (experiment := client.get_experiment_by_name(name)).lifecycle_stage != "deleted":
            break
    return Store(client, experiment.experiment_id)
