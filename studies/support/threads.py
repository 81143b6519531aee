"""Threads over batches of frames. Kernels release the GIL, so each thread keeps a core busy."""

import contextlib
import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, Generic, TypeVar

import threadpoolctl

from duidd.core.support import limits
from duidd.core.support.errors import require_range
from duidd.core.support.files.numbers import read_argument

Result = TypeVar("Result")
_VARIABLES = ("DUIDD_THREADS", "NUMBA_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8


def thread_count(given: int | str | None) -> int:
    sources = {"threads": given} | {name: os.environ.get(name, "").strip() for name in _VARIABLES}
    asked = next(
        (read_argument(*item, whole=True) for item in sources.items() if item[1] not in (None, "")), None
    )
    require_range("threads", asked, 1, limits.THREADS)
    return asked or (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Its own threads would only compete with ours."""
    return _blas().limit(limits=1)


@functools.cache
def _keep_freed_memory() -> None:
    """By default glibc returns each batch's arrays to the system, and the next batch faults them in again.

    Each of its arenas then keeps what it has freed, and a framework's many threads would each get one.
    """
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        for key, size in ((_M_MMAP_THRESHOLD, 2**25), (_M_TRIM_THRESHOLD, 2**28), (_M_TOP_PAD, 2**26)):
            mallopt(key, size)
        mallopt(_M_ARENA_MAX, 1 + (os.cpu_count() or 1))


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="duidd")


if hasattr(os, "register_at_fork"):  # a child inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spans(start: int, stop: int, size: int) -> Iterator[range]:
    """The frames start … stop − 1, `size` at a time."""
    return (range(first, min(first + size, stop)) for first in range(start, stop, size))


def ordered(submit: Callable[[Any], Any], items: Iterable[Any], ahead: int) -> Iterator[Any]:
    """The results of the futures `submit(item)`, in order, with at most `ahead` of them pending."""
    pending: deque[Future[Any]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def thread_map(
    function: Callable[[Any], Result], items: Iterable[Any], threads: int, ahead: int = 0
) -> Iterator[Result]:
    """In order. At most `ahead` items are in flight, by default four for each thread."""
    _keep_freed_memory()
    with one_blas_thread():
        if threads == 1:
            yield from map(function, items)
        else:
            pool = _pool(threads)
            yield from ordered(lambda item: pool.submit(function, item), items, ahead or 4 * threads)


class Job(Generic[Result]):
    """Milliseconds of work, for a thread of the pool or for whoever asks for the result before it begins.

    The caller counts among the `threads`: since it works too, nobody has to wake it.
    """

    def __init__(self, work: Callable[[], Result], threads: int) -> None:
        _keep_freed_memory()
        self._work, self._own = work, list[Result]()
        self.future = _pool(threads - 1).submit(work) if threads > 1 else Future[Result]()

    def take_over(self) -> None:
        """Do it now, unless it has begun."""
        if not self._own and self.future.cancel():
            self._own.append(self._work())

    def result(self) -> Result:
        self.take_over()
        return self._own[0] if self._own else self.future.result()


def finish(jobs: Sequence[Job[Result]], meanwhile: Iterable[Job[Any]] = ()) -> list[Result]:
    """Their results in order. Rather than wait for another thread, the caller takes jobs of `meanwhile`."""
    try:
        for job in jobs:
            job.take_over()
        for other in meanwhile:
            if not all(job.future.done() for job in jobs):
                other.take_over()
        return [job.result() for job in jobs]
    finally:
        for job in jobs:
            job.future.cancel()
