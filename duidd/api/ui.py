"""`ui`."""

from typing import Unpack

from duidd.api.common import NO_LINK, Common, Context
from duidd.core.support.errors import require_range
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.tracking.server import serve


@numbers_as_typed
def ui(*, host: str = "127.0.0.1", port: int = 5000, **common: Unpack[Common]) -> None:
    """Serve the MLflow UI on this workspace, until interrupted."""
    workspace = Context(common, unused=NO_LINK).workspace
    require_range("port", port, 1, 65535)
    serve(workspace.folder(), host, port)
