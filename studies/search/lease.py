"""One driver at a time for a study. The claim is in the database, which drivers may share without a disk."""

import contextlib
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import optuna
import psutil

from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.progress import log

BEAT_SECONDS = 5.0
_MISSED_BEATS = 4  # after which a driver on another machine counts as dead


def _process(pid: int | None = None) -> list[Any] | None:
    with contextlib.suppress(psutil.Error):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return [process.pid, round(process.create_time() - psutil.boot_time())]
    return None


class Lease:
    def __init__(self, study: optuna.Study) -> None:
        self._study = study
        self._claim = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "process": _process()}

    def _holder(self) -> dict[str, Any]:
        return self._study.user_attrs.get("driver") or {}

    def _is_alive(self, holder: dict[str, Any]) -> bool:
        """Another machine's clock cannot be trusted, so its beats are watched instead."""
        if holder["host"] == self._claim["host"]:
            return _process(holder["process"][0]) == holder["process"]
        log.info("waiting to see whether the driver on %s is still running", holder["host"])
        for _ in range(2 * _MISSED_BEATS):
            time.sleep(BEAT_SECONDS / 2)
            if (now := self._holder()) != holder:
                return bool(now)
        return False

    def _is_ours(self) -> bool:
        return self._holder().get("id") == self._claim["id"]

    def _beat(self) -> None:
        self._study.set_user_attr("driver", self._claim | {"beat": time.time()})

    def require(self) -> None:
        """Before each write, so that a driver which stalled and lost the study cannot harm it."""
        if not self._is_ours():
            raise DuiddError(f"another process has taken over the study '{self._study.study_name}'")

    @contextlib.contextmanager
    def held(self) -> Iterator["Lease"]:
        if (holder := self._holder()) and self._is_alive(holder):
            raise InputError(
                f"the study '{self._study.study_name}' is running in another process, on {holder['host']}"
            )
        self._beat()
        done = threading.Event()

        def keep_beating() -> None:
            while not done.wait(BEAT_SECONDS):
                with contextlib.suppress(Exception):  # a busy database gets the next beat
                    if self._is_ours():
                        self._beat()

        (thread := threading.Thread(target=keep_beating, daemon=True)).start()
        try:
            yield self
        finally:
            done.set()
            thread.join()
            with contextlib.suppress(Exception):
                if self._is_ours():
                    self._study.set_user_attr("driver", None)
