"""`ui`."""

import contextlib
import os
import socket
import subprocess
import sys
from typing import Unpack

from duidd.api.common import NO_LINK, Common, Context
from duidd.core.support.errors import DuiddError, InputError, require_range
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.lazy import set_library_defaults
from duidd.core.support.progress import log
from duidd.studies.tracking.store import DATABASE, local_store, runs_page


@numbers_as_typed
def ui(*, host: str = "127.0.0.1", port: int = 5000, **common: Unpack[Common]) -> None:
    """Serve the MLflow UI on this workspace, until interrupted."""
    import psutil

    workspace = Context(common, unused=NO_LINK).workspace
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
    address = f"[{host}]" if ":" in host else host
    log.info(
        "the runs will be at this address, until Ctrl-C:\nhttp://%s:%d/%s",
        address,
        port,
        runs_page(workspace.root),
    )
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
