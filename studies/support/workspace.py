"""The folder under which everything is written."""

import os
import re
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files import atomic


@dataclass(frozen=True)
class Workspace:
    root: Path

    @classmethod
    def at(cls, path: str | Path | None) -> "Workspace":
        root = Path(
            os.path.abspath(os.path.expanduser(path or os.environ.get("DUIDD_WORKSPACE") or "duidd-runs"))
        )
        if os.path.exists(root) and not root.is_dir():
            raise InputError(f"the workspace {root} is a file, not a folder")
        return cls(root)

    def folder(self, *parts: str) -> Path:
        path = self.root.joinpath(*parts)
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write in the workspace {self.root}: {error.strerror}") from None
        return path

    def planned_folder(self, command: str) -> Path:
        """A place for a command's files. It is writable, and comes to exist with the first file."""
        atomic.require_writable(self.folder("runs") / "trial")
        return self.root / "runs" / f"{time.strftime('%Y%m%d-%H%M%S')}-{command}-{uuid.uuid4().hex[:6]}"

    def study(self, name: str) -> Path:
        if not re.fullmatch(r"\w[^/\\:*?\"<>|\x00-\x1f]*", name) or len(name.encode(errors="replace")) > 200:
            raise InputError(
                f"the study name {shorten(name)} must be usable as a folder's name: at most 200 bytes, "
                'a letter or digit first, and none of / \\ : * ? " < > |'
            )
        return self.root / "studies" / name


def sqlite_url(path: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path)).render_as_string()


def sqlite_path(store: str, file_name: str) -> Path | None:
    """The database behind a store that is given as a plain path: a file, or `file_name` in a folder."""
    if "://" in store and not store.startswith("file:"):
        return None
    text = url2pathname(urlsplit(store).path) if store.startswith("file:") else store
    path = Path(os.path.abspath(os.path.expanduser(text)))
    return path / file_name if path.is_dir() or not (path.suffix or path.is_file()) else path
