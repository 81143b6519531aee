"""Progress bars and notices, on standard error."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

log = logging.getLogger("duidd")

_bars: list[Any] = []  # the live display, while there is one


@contextlib.contextmanager
def progress(description: str, total: float | None, done: float = 0) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal or in a notebook, and yield the function that advances it."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    visible = console.is_terminal or console.is_jupyter
    if not visible or threading.current_thread() is not threading.main_thread():
        yield lambda amount: None
        return
    with contextlib.ExitStack() as stack:
        if not _bars:
            _bars.append(
                stack.enter_context(Progress(console=console, transient=True, redirect_stdout=False))
            )
            stack.callback(_bars.clear)
        bars = _bars[0]
        task = bars.add_task(escape(description), total=total, completed=done)
        stack.callback(bars.remove_task, task)
        yield lambda amount: bars.advance(task, amount)


@contextlib.contextmanager
def notices_muted() -> Iterator[None]:
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
