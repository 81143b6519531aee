"""Threads over batches of frames. Kernels release the GIL, so each thread keeps a core busy."""

import contextlib
import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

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


def side_by_side(function: Callable[[Any], Result], items: Sequence[Any], threads: int) -> list[Result]:
    """As `thread_map`, for a job of milliseconds. The caller works too, so that nobody has to wake it."""
    _keep_freed_memory()
    with one_blas_thread():
        others = {
            place: _pool(threads - 1).submit(function, item)
            for place, item in enumerate(items)
            if place % threads
        }
        try:
            own = {place: function(items[place]) for place in range(0, len(items), threads)}
            return [own[place] if place in own else others[place].result() for place in range(len(items))]
        finally:
            for future in others.values():
                future.cancel()
