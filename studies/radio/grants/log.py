"""A log of any format, as the rows of one cell."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np

from duidd.core.interfaces.log import LogFormat, LogRow
from duidd.core.interfaces.recording import SlotTime
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.numbers import read_number
from duidd.core.support.progress import log
from duidd.registry.discovery import installed
from duidd.studies.radio.grants.columns import Cells, Header, header_of

Keys = tuple[tuple[str, Any], ...]
_DOTTED = re.compile(r"(\d+)[.,](\d{1,2})")
_NAMED_COLUMNS = 8  # in the note on those that are passed over


@dataclass(slots=True)
class Row:
    """One transport block of a log. Whatever the log does not state is None."""

    line: int
    slot: str  # as it is written, since only all rows tell how to read it
    keys: Keys = ()  # a user's; and rv, modulation, code_rate, and the size as tb_bits or tbs
    time: SlotTime = SlotTime(0)  # noqa: RUF009  (it is a tuple)
    frame: int | None = None
    seconds: float | None = None
    cell: int | None = None
    harq_process: int | None = None
    new_data: int | None = None  # 1 for a new block
    ndi: int | None = None  # either that, or the bit that toggles for a new block
    crc_ok: bool | None = None
    payload: bytes | Callable[[], Any] | None = None

    def get(self, key: str, default: Any = None) -> Any:
        return next((value for name, value in self.keys if name == key), default)


_OF_A_ROW = ("frame", "seconds", "cell", "harq_process", "new_data", "ndi", "crc_ok", "payload")


@dataclass
class Log:
    """The grants of one cell.

    Attributes:
        cell, spacing_hz, width: What it states of the cell. The width is in resource blocks.
        is_foreign: Some of its columns have a base station's names, so its rows are in the order of time.
        notes: The lines that each remark is about.
    """

    path: Path
    rows: list[Row] = field(default_factory=list)
    cell: int | None = None
    spacing_hz: float | None = None
    width: int | None = None
    is_foreign: bool = False
    passed_over: dict[str, None] = field(default_factory=dict)
    notes: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    def remark(self) -> None:
        if names := [shorten(name, 30) for name in self.passed_over]:
            more = f" and {len(names) - _NAMED_COLUMNS} more" * (len(names) > _NAMED_COLUMNS)
            log.info(
                "%s: these columns are passed over: %s%s", self.path, ", ".join(names[:_NAMED_COLUMNS]), more
            )
        for note, lines in self.notes.items():
            log.warning("%s, %d rows from line %d on: %s", self.path, len(lines), lines[0], note)


def log_format(path: Path) -> LogFormat:
    formats = (
        cast(type[LogFormat], block)(path) for block in reversed(list(installed())) if block.kind == "log"
    )
    return next(each for each in formats if each.recognises())


def open_log(path: Path, cell: int | None = None) -> Log:
    return read_log(path, log_format(path).rows(), cell)


def read_log(path: Path, given: Iterable[LogRow], cell: int | None = None) -> Log:
    """With no `cell`, it must have the grants of just one."""
    found, known = Log(path, cell=cell), dict[Keys, Keys]()
    cells_with_grants = set[int | None]()
    for line, values in given:
        header = header_of(tuple(values), str(path))
        cells = _translated(values, header, f"{path}, line {line}")
        cells_with_grants.add(cells.get("cell"))
        if cell is not None and cells.get("cell", cell) != cell:
            continue
        found.passed_over |= dict.fromkeys(header.passed_over)
        found.is_foreign |= header.is_foreign
        _place_allocation(cells, found)
        for note in _notes(cells):
            found.notes[note].append(line)
        if not cells.pop("left_out", None):
            row = Row(line, cells.pop("slot", ""), **{key: cells.pop(key, None) for key in _OF_A_ROW})
            row.keys = known.setdefault(keys := tuple(cells.items()), keys)
            found.rows.append(row)
    stated = sorted(each for each in cells_with_grants if each is not None)
    if (cell is None and len(stated) > 1) or (cell is not None and stated and cell not in stated):
        listed = ", ".join(map(str, stated))
        raise InputError(
            f"{path} has grants of the cell{'s' * (len(stated) > 1)} {listed}; choose with --cell"
        )
    if cell is not None and cells_with_grants and not stated:
        log.warning("%s names no cell, so all its grants are taken", path)
    if not found.rows:
        raise InputError(f"{path} has no grants" + "".join(f"; {note}" for note in found.notes))
    found.cell = stated[0] if cell is None and stated else cell
    _read_times(found)
    return found


def _translated(values: Any, header: Header, where: str) -> Cells:
    cells: Cells = {}
    for name, reader in header.readers.items():
        value = values[name]
        if name in header.payloads and (isinstance(value, bytes) or callable(value)):
            cells["payload"] = value
        elif text := _as_text(value):
            try:
                cells |= reader(text)
            except ValueError as error:
                raise InputError(f"{where}: {name} = {shorten(text)}: {error}") from None
    return cells


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{' '.join(map(str, value))}]" * (len(value) > 0)
    return "" if value is None or value != value else str(value).strip()


def _place_allocation(cells: Cells, found: Log) -> None:
    """A base station counts resource blocks within the bandwidth part, and may give them as a bitmap."""
    start, size, bitmap = cells.pop("bwp_start", 0), cells.pop("bwp_size", 0), cells.pop("bitmap", None)
    if cells.pop("allocation_type", 1) == 0 and bitmap:
        cells |= {"rb_start": bitmap[0], "n_size_bwp": len(bitmap)}
        if bitmap[-1] - bitmap[0] >= len(bitmap):
            cells["left_out"] = "an allocation with gaps is not supported"
    if "rb_start" in cells:
        cells.setdefault("n_start_bwp", start + cells.pop("rb_start"))
    if size:
        found.width = max(found.width or 0, start + size)
    if khz := cells.pop("spacing_khz", None):
        found.spacing_hz = khz * 1e3 if khz < 1e3 else khz


def _notes(cells: Cells) -> list[str]:
    notes = [cells.pop("note")] if "note" in cells else []
    if "left_out" in cells:
        notes.append(f"left out, since {cells['left_out']}")
    if cells.pop("has_uci", False) and not any(key.startswith("uci.") for key in cells):
        notes.append("they carry control information whose size is not stated, so they may fail")
    return notes


def _read_times(found: Log) -> None:
    """A slot is `690.17`, its frame and its number, if any has more than zeros behind the point."""
    is_dotted = any((parts := _DOTTED.fullmatch(row.slot)) and int(parts[2]) for row in found.rows)
    for row, before in zip(found.rows, [None, *found.rows], strict=False):
        parts = _DOTTED.fullmatch(row.slot) if is_dotted else None
        try:
            number = int(parts[1]) if parts else read_number(row.slot, whole=True)
            if not 0 <= number <= 10**9:
                raise ValueError(f"it must be from 0 to {10**9:,}")
        except ValueError as error:
            raise InputError(f"{found.path}, line {row.line}: slot = {shorten(row.slot)}: {error}") from None
        frame, number = (number, int(parts[2]) if parts else 0) if is_dotted else (row.frame, number)
        row.time = SlotTime(number, frame, row.seconds)
        if before and (before.time.frame is None) != (frame is None):
            raise InputError(f"{found.path}, line {row.line}: only some of the rows state their frame")
        if (
            is_dotted
            and before
            and number == 1
            and before.time.frame == frame
            and 1 < before.time.number <= 10
        ):
            found.notes["a spreadsheet may have made the slot .10 into .1; keep that column as text"].append(
                row.line
            )
