"""Telling a user at a terminal why a first run waits."""

import sys

from numba.core import event

from duidd.core.support.progress import log
from duidd.core.support.provenance import PACKAGE


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._announced: set[str] = set()

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        module, is_entry_point = function.__module__, bool(started.data["dispatcher"].stats.cache_path)
        if (
            module.startswith(f"{PACKAGE}.")
            and is_entry_point
            and module not in self._announced
            and sys.stderr.isatty()
        ):
            once = "" if self._announced else "; this happens once on each machine"
            log.info("compiling the kernels for %s%s", module.rpartition(".")[2].replace("_", " "), once)
            self._announced.add(module)

    def on_end(self, ended: event.Event) -> None:
        pass


def announce_compilation() -> None:
    event.register("numba:compile", _CompilationNotice())
