"""A table as text, or as a Parquet file."""

import csv
import functools
import io
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core import InputError, LogRow
from duidd.core.support import limits
from duidd.core.support.files.stored import reading
from duidd.core.support.files.text import plain, read_text

# A row that begins with a spreadsheet's error, such as #N/A or #REF!, is no comment.
_COMMENT = re.compile(r"(?mi)^[ \t]*(#(?!n/a|[a-z/0]+[!?][,;\t|]).*|sep=.)$")
_CURLY_CELL = re.compile(r'(?m)(?:^|(?<=[,;\t|])) *[“„]([^“”„"\n]*)[”“] *(?=[,;\t|]|$)')
_SLOT_CELL = re.compile(
    r"(?i)(?:^|[,;\t|])\W*(pusch|sfn|frame)?[\W_]?slot[\W_]?(number|index|idx)?\W*([,;\t|]|$)"
)
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum):?")
_ARRAY_ROWS = 8  # that are decoded at a time
_BUFFER_BYTES = 2**20


def text_rows(path: Path) -> Iterator[LogRow]:
    """Commas, semicolons or tabs may part the cells. The header is the first line that names the slot."""
    text = _CURLY_CELL.sub(r'"\1"', _COMMENT.sub("", read_text(path, limits.GRANTS_FILE_BYTES)))
    stream, above = io.StringIO(text), 0
    while not _SLOT_CELL.search(first_line := stream.readline()):
        if not first_line:
            raise InputError(f"{path}: the header must name 'slot'")
        above += 1
    stream.seek(stream.tell() - len(first_line))
    csv.field_size_limit(limits.GRANTS_FILE_BYTES)  # a payload is one cell
    reader = csv.reader(
        stream, delimiter=max(",;\t|", key=first_line.count), skipinitialspace=True, strict=True
    )
    try:
        lines = ([plain(cell).strip() for cell in row] for row in reader)
        header = next(lines)
        for twice in (name for name in header if name and header.count(name) > 1):
            raise InputError(f"{path}: the header names the column {twice!r} twice")
        for cells in lines:
            if not any(cells) or cells == header or _TOTAL.fullmatch(cells[0]):
                continue
            line = above + reader.line_num
            if any(cells[len(header) :]) or any(header[len(cells) :]):
                raise InputError(f"{path}, line {line}: {len(cells)} cells, but the header has {len(header)}")
            yield LogRow(line, {name: cell for name, cell in zip(header, cells, strict=False) if name})
    except csv.Error as error:
        raise InputError(f"{path}, line {above + reader.line_num}: {error}") from None


def beginning(path: Path, size: int = 2**16) -> bytes:
    with reading(path), path.open("rb") as file:
        return file.read(size)


def is_parquet(path: Path) -> bool:
    return path.is_file() and beginning(path, 4) == b"PAR1"


def _parquet(path: Path) -> Any:
    import pyarrow.parquet

    with reading(path):
        return pyarrow.parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def parquet_columns(path: Path) -> list[str]:
    return list(_parquet(path).schema_arrow.names)


def parquet_rows(path: Path, large: tuple[str, ...]) -> Iterator[LogRow]:
    """An array in the `large` columns is a function that reads it. Times are in seconds."""
    import pyarrow

    file, line = _parquet(path), 0
    is_text = {each.name: "string" in str(each.type) for each in file.schema_arrow}
    deferred = {name: ArrayColumn(path, name) for name in large if not is_text.get(name, True)}
    with reading(path):
        for batch in file.iter_batches(4096, columns=[name for name in is_text if name not in deferred]):
            columns = [
                (each.to_numpy(zero_copy_only=False) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
                if pyarrow.types.is_timestamp(each.type)
                else each.to_pylist()
                for each in batch.columns
            ]
            for values in zip(*columns, strict=True):
                readers = {name: functools.partial(column.read, line) for name, column in deferred.items()}
                line += 1
                yield LogRow(line, dict(zip(batch.schema.names, values, strict=True)) | readers)


class ArrayColumn:
    """A Parquet column with an array in each row. Memory holds a few rows, however large its groups are.

    Rows are cheapest in their order. To go back, it starts that group of rows again.
    """

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name, self._file, self._lock = path, name, _parquet(path), threading.Lock()
        groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
        self._starts = np.cumsum([0, *(group.num_rows for group in groups)])
        self._rows = range(0)  # those of the batch that was decoded last

    def read(self, row: int) -> Any:
        """A NumPy array; or bytes, text or None, if that is what the column holds."""
        group = int(np.searchsorted(self._starts, row, "right")) - 1
        with self._lock, reading(self._path):
            if not (self._rows and self._starts[group] <= self._rows.start <= row):
                self._batches = self._file.iter_batches(_ARRAY_ROWS, [group], [self._name], use_threads=False)
                self._rows = range(self._starts[group], self._starts[group])
            while row not in self._rows:
                self._batch = next(self._batches).column(0)
                self._rows = range(self._rows.stop, self._rows.stop + len(self._batch))
            cell = self._batch[row - self._rows.start]
            values = getattr(cell, "values", None)
            return cell.as_py() if values is None else values.to_numpy()
