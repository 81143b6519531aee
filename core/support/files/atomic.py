"""Writes that leave either the old files or the whole new ones."""

import contextlib
import contextvars
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from duidd.core.support.errors import DuiddError, InputError

_waiting = contextvars.ContextVar[list[tuple[Path, Path]] | None]("waiting", default=None)


class WriteError(DuiddError, OSError):
    """It names the file. `result` is what the command had found by then, if anything."""

    result: Any = None

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn a failure within into a `WriteError` on `path`."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise WriteError(error.errno, reason, str(path)) from None


def _is_device(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _partial_beside(path: Path) -> Path:
    return path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")


def require_writable(path: Path) -> None:
    """Refuse an output path before any work is spent on its content. Only a trial write tells."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file name")
        if not _is_device(target := path.resolve()):
            target.parent.mkdir(parents=True, exist_ok=True)
            (trial := _partial_beside(target)).touch()
            trial.unlink()
    except (OSError, RuntimeError) as error:  # the second is a loop of links
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Files that are written within take their places at the end, and only if all could be written."""
    if _waiting.get() is not None:
        yield
        return
    written: list[tuple[Path, Path]] = []
    token = _waiting.set(written)
    try:
        yield
        for partial, path in written:
            with naming(path):
                partial.replace(path)
    finally:
        _waiting.reset(token)
        for partial, _ in written:
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block succeeds."""
    with together(), naming(path):
        target = path.resolve()  # write through a link, not over it
        if _is_device(target):  # it must not be replaced
            yield target
            return
        if target.is_dir():
            raise OSError("it is a folder")
        target.parent.mkdir(parents=True, exist_ok=True)
        partial, written = _partial_beside(target), _waiting.get()
        assert written is not None
        written.append((partial, target))
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())


@contextlib.contextmanager
def keeping(result: Any) -> Iterator[None]:
    """Write a command's files `together`. If that fails, the error carries its `result`."""
    try:
        with together():
            yield
    except WriteError as error:
        error.result = result
        raise


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")
