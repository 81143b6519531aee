import contextlib
import ctypes
import gc
import json
import signal
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from support import SMALL_TOML

from duidd.cli import main
from duidd.core.engines.tensorflow import definitions
from duidd.core.support.lazy import set_library_defaults
from duidd.registry.discovery import installed

set_library_defaults()
gc.set_threshold(50_000)  # with the frameworks' millions of objects, the default costs a tenth of the time
# A shell's background jobs ignore Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("thorough.txt").read_text(encoding="utf-8").splitlines()
    starts = tuple(line for line in lines if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(starts):
            item.add_marker("thorough")


@pytest.fixture(scope="session")
def shared_workspace(tmp_path_factory):
    """One for most tests, since MLflow takes seconds to create its database."""
    return tmp_path_factory.mktemp("workspace")


@pytest.fixture(scope="session")
def resident():
    """The worker's memory after it last gave some back, in bytes."""
    return SimpleNamespace(bytes=psutil.Process().memory_info().rss)


@pytest.fixture(autouse=True)
def memory_returned(resident):
    """The latest traces, and the heap that is kept for the next batch, are of little use to later tests."""
    yield
    if psutil.Process().memory_info().rss > resident.bytes + 150e6:
        definitions.forget()
        gc.collect()
        with contextlib.suppress(OSError):
            ctypes.CDLL("libc.so.6").malloc_trim(0)
        resident.bytes = psutil.Process().memory_info().rss


@pytest.fixture(autouse=True)
def isolated(tmp_path, shared_workspace, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DUIDD_WORKSPACE", str(shared_workspace))
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    (tmp_path / "small.toml").write_text(SMALL_TOML)
    yield
    installed.cache_clear()


@pytest.fixture
def cli(capfd):
    """Run a command in this process, and require its exit status."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        assert exit_info.value.code == status, err
        return SimpleNamespace(
            out=out, err=err, json=json.loads(out) if "--json" in arguments and out else None
        )

    return run
