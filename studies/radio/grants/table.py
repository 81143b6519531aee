"""A scheduler's log as a CSV file, and the user that each of its rows describes."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from duidd.core.nr.config import User, merged
from duidd.core.nr.mcs import MCS
from duidd.core.scenario.scenario import flatten
from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files.numbers import read_number
from duidd.core.support.files.text import fold, plain, read_text
from duidd.core.support.options import validate

_OWN_COLUMNS = ("slot", "rv", "harq_process", "new_data")
_NOT_A_GRANTS = ("carrier.", "rv_sequence", "harq_spacing_slots")
_USER_COLUMNS = [key for key in flatten(User().model_dump()) if not key.startswith(_NOT_A_GRANTS)]
_SHORT = {key.rpartition(".")[2]: key for key in _USER_COLUMNS if not key.endswith("n_id")} | {
    "rnti": "n_rnti",
    "mcs": "tb.mcs_index",
}
# A row that begins with a spreadsheet's error, such as #N/A or #REF!, is no comment.
_COMMENT = re.compile(r"(?mi)^[ \t]*(#(?!n/a|[a-z/0]+[!?][,;\t|]).*|sep=.)$")
_TRUTH = {"true": 1, "yes": 1, "false": 0, "no": 0}


class Row(NamedTuple):
    """One transport block of a log."""

    line: int
    slot: int
    n_rnti: int  # −1 if it is not stated
    harq_process: int
    is_new: bool
    keys: tuple[tuple[str, str], ...]  # those of a user that it states, and `rv`


def read_log(path: Path) -> Iterator[Row]:
    """In the file's order."""
    for line, cells in _rows(path):
        where = f"{path}, line {line}"
        yield Row(
            line,
            _whole(cells, "slot", where, 10**9),
            _whole(cells, "n_rnti", where, 65535, default=-1),
            _whole(cells, "harq_process", where, 1023, default=0),
            bool(_whole(cells, "new_data", where, 1, default=1)),
            tuple(item for item in cells.items() if item[0] not in _OWN_COLUMNS or item[0] == "rv"),
        )


def _whole(row: Mapping[str, str], key: str, where: str, most: int, default: int | None = None) -> int:
    if key not in row and default is not None:
        return default
    text = row.get(key, "")
    try:
        if not 0 <= (number := read_number(_TRUTH.get(text.lower(), text), whole=True)) <= most:
            raise ValueError(f"it must be from 0 to {most:,}")
    except ValueError as error:
        raise InputError(f"{where}: {key} = {shorten(text)}: {error}") from None
    return int(number)


def user_of(row: Row, table: dict[str, Any], where: str) -> User:
    """The row's keys over those of `table`. Ports and layers follow from each other, if it states one."""
    cells = dict(row.keys)
    for key, text in row.keys:
        group, _, name = key.rpartition(".")
        own = {"rv_sequence": [_whole(cells, key, where, 3)]} if key == "rv" else {name: text}
        table = merged(table, {group: own} if group else own)
    if "dmrs.dmrs_port_set" in cells:
        if "num_layers" not in cells:
            table = table | {"num_layers": len(re.findall(r"\d+(?:\.0*)?", cells["dmrs.dmrs_port_set"]))}
    elif str(table["num_layers"]) != str(len(table["dmrs"]["dmrs_port_set"])):
        table = merged(table, {"dmrs": {"dmrs_port_set": ()}})
    if "num_antenna_ports" not in cells:
        table = {key: value for key, value in table.items() if key != "num_antenna_ports"}
    return validate(User, table if row.is_new else _with_reserved_mcs(table, where), where)


def _with_reserved_mcs(table: dict[str, Any], where: str) -> dict[str, Any]:
    """A retransmission may name only its modulation, by the indices beyond the table's last."""
    rows = MCS[validate(User, merged(table, {"tb": {"mcs_index": 0}}), where).tb.mcs_table]
    index = str(table["tb"]["mcs_index"])
    if not (index.isdecimal() and len(rows) <= int(index) < 32):
        return table
    modulations = [bits for bits, _ in rows]
    return merged(table, {"tb": {"mcs_index": modulations.index(2 * (int(index) - len(rows) + 1))}})


def _column(name: str, path: Path) -> str:
    key = re.sub(r"\s+", "_", fold(name)).removeprefix("pusch.")
    key = _SHORT.get(key, key)
    if key not in (*_OWN_COLUMNS, *_USER_COLUMNS):
        raise InputError(
            f"{path}, in the header: {unknown('column', name.strip(), [*_OWN_COLUMNS, *_USER_COLUMNS])}"
        )
    return key


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its cells that are not empty. Commas, semicolons or tabs may part them."""
    text = _COMMENT.sub("", plain(read_text(path, limits.GRANTS_FILE_BYTES)))
    first_line = text.lstrip().partition("\n")[0]
    reader = csv.reader(
        io.StringIO(text), delimiter=max(",;\t|", key=first_line.count), skipinitialspace=True, strict=True
    )
    header: Sequence[str] = ()
    try:
        for cells in ([cell.strip() for cell in row] for row in reader):
            if not any(cells):
                continue
            if not header:
                header = [name and _column(name, path) for name in cells]
                named = list(filter(None, header))
                if "slot" not in named or len(set(named)) < len(named):
                    raise InputError(f"{path}: the header must name 'slot', and no column twice")
            elif any(cells[len(header) :]) or any(header[len(cells) :]):
                raise InputError(
                    f"{path}, line {reader.line_num}: {len(cells)} cells, but the header has {len(header)}"
                )
            else:
                yield (
                    reader.line_num,
                    {key: cell for key, cell in zip(header, cells, strict=False) if key and cell},
                )
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
