"""A format of logs, which say who sends what in each slot."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from duidd.core.interfaces.block import Block


class LogRow(NamedTuple):
    """One transport block of a log.

    Attributes:
        line: Its place in the file, for messages.
        cells: By any of the columns' names that a table may have. A value is text, a number or a list of
            numbers; None is an empty cell. A payload may also be bytes, or a function that reads them.
    """

    line: int
    cells: Mapping[str, Any]


class LogFormat(Block):
    """Turns the file at `self.path` into the rows of a table. The format loaded last is asked first."""

    kind = "log"

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def recognises(self) -> bool:
        """Whether the file has this format. It is asked of every log, so it looks at little."""

    @abstractmethod
    def rows(self) -> Iterable[LogRow]:
        """In the file's order. Raise `InputError` for a fault in it."""

    @classmethod
    def example(cls, folder: Path) -> Path | None:
        """Writes a small file in `folder`, for `duidd plugins check`."""
        return None
