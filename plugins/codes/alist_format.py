"""MacKay's alist format for sparse parity-check matrices."""

import re
from collections.abc import Iterator

from duidd.core import InputError
from duidd.core.support import limits
from duidd.core.support.errors import shorten
from duidd.core.support.files.text import plain

_COMMENT = re.compile(r"(?i)#(?!n/a|(ref|value|name|num|null|div/0)[!?])|%|//")  # but no spreadsheet's error


def without_comment(line: str) -> str:
    """Also without the quotes that a spreadsheet may put around each cell."""
    return _COMMENT.split(line)[0].replace('"', "")


class _Lines:
    def __init__(self, text: str, source: str) -> None:
        self._source, self.number = source, 0
        self._lines: Iterator[tuple[int, str]] = enumerate(plain(text).rstrip().split("\n"), 1)

    def fault(self, message: str) -> InputError:
        return InputError(f"{self._source}, line {self.number}: {message}")

    def next(self) -> list[int] | None:
        for self.number, line in self._lines:  # noqa: B020
            if words := without_comment(line).replace(",", " ").split():
                if bad := [word for word in words if not re.fullmatch("[0-9]{1,9}", word)]:
                    raise self.fault(f"{shorten(bad[0])} is not a whole number from 0 to 999,999,999")
                return list(map(int, words))
        return None

    def take(self, what: str, count: int | None = None) -> list[int]:
        numbers = self.next()
        if numbers is None:
            raise self.fault(f"the file ends before {what}")
        if count is not None and len(numbers) != count:
            raise self.fault(f"expected {count} numbers for {what}, found {len(numbers)}")
        return numbers

    def neighbours(self, what: str, degree: int, most: int, padded: bool) -> list[int]:
        if degree == 0 and not padded:  # its line is blank
            return []
        entries = [entry for entry in self.take(what) if entry]
        if len(entries) != degree or len(set(entries)) != degree:
            raise self.fault(f"{what} must list {degree} different entries, as its degree says")
        if max(entries, default=0) > most:
            raise self.fault(f"{what} names {max(entries)}, but there are only {most}")
        return [entry - 1 for entry in entries]


def parse_alist(text: str, source: str) -> tuple[int, list[list[int]]]:
    """The number of columns, and the columns of each row that has any."""
    lines = _Lines(text, source)
    columns, rows = lines.take("the numbers of columns and rows", 2)
    if not (0 < columns <= limits.BLOCK_LENGTH and 0 < rows <= limits.BLOCK_LENGTH):
        raise lines.fault(f"columns and rows must be from 1 to the limit of {limits.BLOCK_LENGTH:,}")
    degrees = []
    for kind, count, most in zip(
        ("column", "row"), (columns, rows), lines.take("the largest degrees", 2), strict=True
    ):
        degrees.append(lines.take(f"the {kind} degrees", count))
        if max(degrees[-1]) > most:
            raise lines.fault(f"a {kind} degree is above the stated largest, {most}")
    if sum(degrees[0]) != sum(degrees[1]):
        raise lines.fault(
            f"the row degrees add up to {sum(degrees[1])}, the column degrees to {sum(degrees[0])}"
        )

    padded = re.search(r"(?m)^[ \t,]*0([ \t,]+0)*[ \t,]*$", text) is not None
    from_columns: list[list[int]] = [[] for _ in range(rows)]
    for column, degree in enumerate(degrees[0]):
        for row in lines.neighbours(f"column {column + 1}", degree, rows, padded):
            from_columns[row].append(column)
    for row, degree in enumerate(degrees[1]):
        if sorted(lines.neighbours(f"row {row + 1}", degree, columns, padded)) != from_columns[row]:
            raise lines.fault(f"row {row + 1} disagrees with the column lists")
    if lines.next() is not None:
        raise lines.fault("numbers follow the last row")
    return columns, [row for row in from_columns if row]
