"""MLflow's user interface on a workspace, opening on the runs with their results in the first columns.

MLflow keeps a table's columns in the browser alone. It applies a view from the server only until the next
reload, so the page that is served here first gives the browser these columns as its own.
"""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.progress import log
from duidd.studies.support.workspace import sqlite_url
from duidd.studies.tracking.store import DATABASE, open_store

# By MLflow's name for a column: its width in pixels.
_COLUMNS = {
    "attributes.`Run Name`": 220,
    "runDateAndNestInfo": 130,
    "tags.`state`": 95,
    "tags.`scenario`": 125,
    "metrics.`ebno_at_target`": 125,
    "metrics.`snr_at_target`": 115,
    "metrics.`gain_over_first_db`": 145,
    "metrics.`detector_mults`": 125,
    "metrics.`latency_iterations`": 140,
    "metrics.`gain_db`": 90,
    "params.`target_bler`": 100,
    "tags.`study`": 120,
}
_OPENING = """<script>{
  const [experiment, view] = %s;
  const key = `MLflowLocalStorage-1.1-ExperimentPage-["${experiment}"]-ReactComponentState`;
  const own = JSON.parse(localStorage.getItem(key) ?? "{}");
  if (!own.selectedColumns?.some(column => column.startsWith("metrics.")))
    localStorage.setItem(key, JSON.stringify({...own, ...view}));
  // Or MLflow opens its views for language models, and a chat panel that takes a quarter of the window.
  localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
  localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = true;
  if (!location.hash) location.replace(`#/experiments/${experiment}/runs`);
}</script>"""


def serve(workspace: Path, host: str, port: int) -> None:
    """Until Ctrl-C. The server is a process of its own, since a notebook already runs an event loop."""
    is_ipv6 = ":" in host
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if is_ipv6 else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port} ({error.strerror}); choose another --port"
        ) from None
    address = f"[{host}]" if is_ipv6 else host
    log.info("the runs will be at this address, until Ctrl-C:\nhttp://%s:%d/", address, port)
    command = [sys.executable, "-m", "uvicorn", f"{__name__}:application", "--factory", "--lifespan=off"]
    command += [f"--host={host}", f"--port={port}", "--no-access-log"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    try:
        status = subprocess.call(command, cwd=workspace, env=environment, stdout=2)
    except KeyboardInterrupt:
        return
    if status:
        raise DuiddError(f"MLflow's server stopped with status {status}")


def application() -> Any:
    """MLflow's own, on the workspace that is the working folder."""
    database, artifacts = Path.cwd() / DATABASE, Path.cwd() / "artifacts"
    store = open_store(str(database), artifacts)  # first, since it turns MLflow's telemetry off
    import flask
    from mlflow.server import app, constants, fastapi_app

    os.environ |= {
        constants.BACKEND_STORE_URI_ENV_VAR: sqlite_url(database),
        constants.ARTIFACT_ROOT_ENV_VAR: "mlflow-artifacts:/",
        constants.ARTIFACTS_DESTINATION_ENV_VAR: str(artifacts),
        constants.SERVE_ARTIFACTS_ENV_VAR: "true",
    }
    view = {"selectedColumns": [*_COLUMNS], "columnOrder": [*_COLUMNS], "columnWidths": _COLUMNS}
    page = Path(app.static_folder, "index.html").read_text("utf-8")
    page = page.replace("</head>", _OPENING % json.dumps([store.experiment_id, view]) + "</head>")
    app.before_request(lambda: page if flask.request.path == "/" else None)
    return fastapi_app.app
