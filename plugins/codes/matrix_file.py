"""Parity-check matrices as people have them: alists, quasi-cyclic base matrices, dense or sparse arrays."""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core import InputError
from duidd.core.support import limits
from duidd.core.support.files.arrays import find_arrays, named_array
from duidd.core.support.files.stored import StoredArray, reading
from duidd.core.support.files.text import plain, read_text
from duidd.core.support.progress import log
from duidd.plugins.codes.alist_format import parse_alist, without_comment

_ENTRY = re.compile(r"-|-?[0-9]{1,9}(\.0*)?(e\+0+)?|-?[0-9]\.[0-9]+e\+0[0-8]")  # also as `savetxt` writes it
_LIFTING_NAMES = ("z", "zc", "lifting", "blocksize", "expansion")


@dataclass(frozen=True)
class Matrix:
    """As `TannerGraph` has it: each row's (column, shift) pairs, in blocks of `lifting`."""

    rows: tuple[tuple[tuple[int, int], ...], ...]
    columns: int
    lifting: int = 1
    punctured: tuple[int, ...] = ()  # bits that the file itself marks as not sent

    @property
    def n(self) -> int:
        return self.columns * self.lifting


def read_matrix(path: Path, variable: str | None, lifting: int | None, n: int) -> Matrix:
    """`n` is the length that the link expects, which settles what the file leaves open."""
    if (arrays := find_arrays(path)) is not None:
        sizes = [each for name, each in arrays.items() if name.lower().rpartition(".")[2] in _LIFTING_NAMES]
        array = _choose(arrays, variable, path)
        values = array.sparse() if array.sparse else array.read()
        is_base = not array.sparse and not np.isin(values, (0, 1)).all()
        stated = int(sizes[0].read().flat[0]) if sizes and is_base else None
        return _from_array(values, lifting or stated, n, f"{path}: {array}")
    text = read_text(path)
    if text.lstrip().lower().startswith("%%matrixmarket"):
        import scipy.io

        with reading(path):
            return _from_array(scipy.io.mmread(io.StringIO(text)), lifting, n, str(path))
    table = _table(text, path)
    if len(table) > 1 and len(table[0]) == 3 and len(table[1]) == max(table[0][:2]) > 3:
        return _with_header(table, lifting, str(path))
    if table and len(table[0]) > 2:
        if len(set(map(len, table))) > 1:
            raise InputError(f"{path}: the rows of this matrix differ in length")
        return _from_array(np.array(table), lifting, n, str(path))
    columns, rows = parse_alist(text, str(path))
    return _from_rows(rows, columns, n, str(path))


def _table(text: str, path: Path) -> list[list[int]]:
    """The lines of whole numbers, with a dash for an empty block. Empty if anything else is there."""
    table = []
    for number, line in enumerate(map(without_comment, plain(text).replace("—", "-").lower().split("\n")), 1):
        if re.search(r"[-\d] *([,;] *){2,}[-\d]", line):
            raise InputError(f"{path}, line {number}: a cell is empty; write 0, or −1 for an empty block")
        line = re.sub(r"^\s*\w+\s*=|[\[\],]", " ", line)
        # Between spaced numbers a semicolon ends MATLAB's row. Otherwise it is a spreadsheet's separator.
        for row in line.split(";") if re.search(r"\d\s+[-\d]", line) else [line.replace(";", " ")]:
            words = list(row.strip()) if re.fullmatch(r"\s*[01]{4,}\s*", row) else row.split()
            if not all(map(_ENTRY.fullmatch, words)):
                return []
            table += [[-1 if word == "-" else round(float(word)) for word in words]] * bool(words)
    return table


def _with_header(table: list[list[int]], lifting: int | None, source: str) -> Matrix:
    """Columns, rows and Z; then the shifts; then, as AFF3CT has it, perhaps a 1 for each sent column."""
    (height, _), stated, body = sorted(table[0][:2]), table[0][2], table[1:]
    if (
        len(set(map(len, body))) > 1
        or len(body) not in (height, height + 1)
        or set(body[-1] * (len(body) > height)) - {0, 1}
    ):
        raise InputError(
            f"{source}: this quasi-cyclic base matrix must have {height} rows of {len(body[0])} shifts"
        )
    base = _from_shifts(np.array(body[:height]), lifting or stated, source)
    unsent = np.flatnonzero(np.repeat(np.array(body[height:]) == 0, base.lifting))
    return replace(base, punctured=tuple(unsent.tolist()))


def _choose(arrays: dict[str, StoredArray], variable: str | None, path: Path) -> StoredArray:
    matrices = {name: each for name, each in arrays.items() if len(each.shape) == 2 and min(each.shape) > 1}
    if variable is None and len(matrices) != 1 and "H" not in matrices:
        listed = ", ".join(f"{name} {each.shape}" for name, each in matrices.items())
        raise InputError(
            f"{path}: set code.variable to one of {listed}" if matrices else f"{path} holds no matrix"
        )
    return named_array(matrices, variable or ("H" if "H" in matrices else next(iter(matrices))), path)


def _from_array(values: Any, lifting: int | None, n: int, source: str) -> Matrix:
    import scipy.sparse

    _require_size(values.shape, source)
    entries = values.tocsr().data if scipy.sparse.issparse(values) else values
    if np.iscomplexobj(entries) or not (np.isfinite(entries) & (entries == np.floor(entries * 1.0))).all():
        raise InputError(f"{source} must hold zeros and ones, or the whole-number shifts of a base matrix")
    if np.isin(entries, (0, 1)).all() and (lifting or 1) == 1:
        matrix = scipy.sparse.csr_array(values.astype(np.int8))
        matrix.eliminate_zeros()
        rows = np.split(matrix.sorted_indices().indices, matrix.indptr[1:-1])
        return _from_rows([row.tolist() for row in rows if len(row)], values.shape[1], n, source)
    if scipy.sparse.issparse(values):
        raise InputError(f"{source} is sparse, so it must hold zeros and ones alone and takes no lifting")
    if lifting is None:
        lifting, rest = divmod(n, values.shape[1])
        if rest or lifting <= values.max():
            raise InputError(f"{source} looks like a quasi-cyclic base matrix; set code.lifting to its Z")
        log.info(
            "%s is read as a quasi-cyclic base matrix with Z = %d, which fills the grid", source, lifting
        )
    return _from_shifts(values.astype(int), lifting, source)


def _from_shifts(shifts: np.ndarray, lifting: int, source: str) -> Matrix:
    _require_size((len(shifts) * lifting, shifts.shape[1] * lifting), source)
    if shifts.min() < -1:
        raise InputError(f"{source} has the shift {shifts.min()}; an empty block is −1")
    rows = (
        tuple((column, shift % lifting) for column, shift in enumerate(row) if shift >= 0)
        for row in shifts.tolist()
    )
    return Matrix(tuple(filter(None, rows)), shifts.shape[1], lifting)


def _require_size(shape: tuple[int, ...], source: str) -> None:
    if not 0 < min(shape) <= max(shape) <= limits.BLOCK_LENGTH:
        raise InputError(f"{source}: columns and rows must be from 1 to the limit of {limits.BLOCK_LENGTH:,}")


def _from_rows(rows: list[list[int]], columns: int, n: int, source: str) -> Matrix:
    """A code has fewer checks than bits, so a tall matrix is turned, unless it fits the link as it is."""
    if len(rows) > columns == n:
        message = "%s has more rows than columns, so it looks transposed; if it is, the link needs n = %d"
        log.warning(message, source, len(rows))
    elif len(rows) > columns:
        log.info("%s has more rows than columns, so it is read as transposed", source)
        turned: list[list[int]] = [[] for _ in range(columns)]
        for number, row in enumerate(rows):
            for column in row:
                turned[column].append(number)
        rows, columns = list(filter(None, turned)), len(rows)
    return Matrix(tuple(tuple((column, 0) for column in row) for row in rows), columns)
