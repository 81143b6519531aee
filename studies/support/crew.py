"""Batches of frames on forked copies of this process, once a job proves long and its threads idle.

Threads share one interpreter lock. Where kernels are short, as in training and on the uplink, they spend
their time waking each other, and two are hardly faster than one. Forked copies have a lock each. They are
only a way to save time: they run the same function, and whatever fails in one is done again by a thread.
"""

import contextlib
import gc
import itertools
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, Generic, NoReturn, TypeVar, cast

from duidd.core.support import frameworks
from duidd.core.support.progress import log
from duidd.studies.support.threads import is_pool_thread, one_blas_thread, thread_map

Result = TypeVar("Result")
_PATIENCE_S = 0.5  # on threads first, so that short jobs never fork and the copies inherit loaded kernels
_BUSY = 0.85  # threads that use this share of the cores are faster than copies, which pass pickles around
_copies: dict[Connection, int] = {}  # with their process ids; only one crew has any at a time


def _dismiss(pipes: Iterable[Connection]) -> None:
    for pipe in list(pipes):
        if (process := _copies.pop(pipe, None)) is not None:
            pipe.close()
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(process, signal.SIGKILL)
                os.waitpid(process, 0)


def _disown() -> None:
    """No child may keep a copy's pipe open, since the copy ends when that closes."""
    while _copies:
        _copies.popitem()[0].close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)


def _is_safe_to_fork() -> bool:
    """Another working thread might hold a lock that a copy then waits for."""
    if sys.platform != "linux" or os.environ.get("DUIDD_FORK", "").strip() == "0":
        return False
    main = threading.main_thread()
    others = (thread for thread in threading.enumerate() if thread is not main)
    return threading.current_thread() is main and all(each.daemon or is_pool_thread(each) for each in others)


class _Notices(logging.Handler):
    """A copy's messages go back with its results."""

    def __init__(self) -> None:
        super().__init__()
        self.said: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.said.append((record.levelno, record.getMessage()))


def _serve(function: Callable[[Any], Any], pipe: Connection) -> NoReturn:
    """A copy's whole life. Any fault ends it."""
    try:
        gc.freeze()  # what the parent owns must not be finalised here
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        frameworks.forbid_running()
        notices = _Notices()
        log.handlers, log.propagate = [notices], False
        with one_blas_thread():
            while True:
                pipe.send((function(pipe.recv()), notices.said))
                notices.said = []
    finally:
        os._exit(0)


def _fork(function: Callable[[Any], Any]) -> Connection:
    ours, theirs = multiprocessing.Pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about threads
        process = os.fork()
    if not process:
        ours.close()
        _serve(function, theirs)
    theirs.close()
    _copies[ours] = process
    return ours


class Crew(Generic[Result]):
    """Runs one function on many items, by threads or by forked copies.

    Args:
        function: It must not rely on anything that changes after its first call. Its items and results are
            pickled.
        may_fork: False if it may run code that is not safe in a copy. TensorFlow and PyTorch are not, and
            their use is noticed.
    """

    def __init__(self, function: Callable[[Any], Result], may_fork: bool) -> None:
        self._function, self._may_fork = function, may_fork
        self._pipes: list[Connection] = []
        self._seconds_on_threads = self._cpu_seconds_on_threads = 0.0
        self._said: set[tuple[int, str]] = set()
        weakref.finalize(self, _dismiss, self._pipes)

    def map(self, items: Iterable[Any], cores: int, ahead: int = 0) -> Iterator[Result]:
        """The results in order. At most `ahead` items are in flight, by default four for each core."""
        items, ahead = iter(items), ahead or 4 * cores
        if len(self._pipes) != cores or not all(pipe in _copies for pipe in self._pipes):
            yield from self._on_threads(items, cores, ahead)
            if not (following := list(itertools.islice(items, 1))):
                return
            items = itertools.chain(following, items)
            self._hire(cores)
        with one_blas_thread():
            unfinished = yield from self._on_copies(items, ahead)
        if unfinished or not self._pipes:
            yield from thread_map(self._function, itertools.chain(unfinished, items), cores, ahead)

    def _on_threads(self, items: Iterator[Any], cores: int, ahead: int) -> Iterator[Result]:
        """Up to the end, or until it is time to fork."""
        began, runs = time.perf_counter() - self._seconds_on_threads, frameworks.runs
        cpu_began = time.process_time() - self._cpu_seconds_on_threads

        def until_patience_ends() -> Iterator[Any]:
            while not (cores > 1 and self._is_time_to_fork(cores)) and (
                following := list(itertools.islice(items, 1))
            ):
                yield following[0]

        for result in thread_map(self._function, until_patience_ends(), cores, ahead):
            self._may_fork &= frameworks.runs == runs
            self._seconds_on_threads = time.perf_counter() - began
            self._cpu_seconds_on_threads = time.process_time() - cpu_began
            yield result

    def _is_time_to_fork(self, cores: int) -> bool:
        are_idle = self._cpu_seconds_on_threads < _BUSY * cores * self._seconds_on_threads
        return self._may_fork and self._seconds_on_threads > _PATIENCE_S and are_idle and _is_safe_to_fork()

    def _hire(self, cores: int) -> None:
        _dismiss(_copies)
        self._pipes.clear()
        self._seconds_on_threads = self._cpu_seconds_on_threads = 0.0
        with contextlib.suppress(OSError):  # with none, threads do the work
            while self._may_fork and len(self._pipes) < cores:
                self._pipes.append(_fork(self._function))

    def _on_copies(self, items: Iterator[Any], ahead: int) -> Generator[Result, None, list[Any]]:
        """It ends early if a copy fails, and returns the items that were begun but have no result yet."""
        begun: dict[int, Any] = {}  # by their number
        results: dict[int, Result] = {}
        working: dict[Connection, int] = {}
        numbered = enumerate(items)
        try:
            while True:
                idle = [pipe for pipe in self._pipes if pipe not in working][: ahead - len(begun)]
                for pipe, (number, item) in zip(idle, numbered, strict=False):
                    begun[number], working[pipe] = item, number
                    with contextlib.suppress(OSError):  # it shows when the result is read
                        pipe.send(item)
                if not begun:
                    return []
                if (first := next(iter(begun))) in results:
                    del begun[first]
                    yield results.pop(first)
                elif not self._collect(working, results):
                    self._may_fork = False
                    return list(begun.values())
        finally:
            if working:
                _dismiss(self._pipes)

    def _collect(self, working: dict[Connection, int], results: dict[int, Result]) -> bool:
        """Wait for at least one result. False if a copy has ended."""
        try:
            for pipe in cast(list[Connection], wait(list(working))):
                result, said = pipe.recv()
                results[working.pop(pipe)] = result
                for notice in said:
                    if notice not in self._said:
                        self._said.add(notice)
                        log.log(notice[0], "%s", notice[1])
        except (EOFError, OSError):
            return False
        return True
