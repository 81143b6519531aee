"""The two tables of NVIDIA's Aerial Data Lake, as cuPHY-CP/data_lake/data_lake.cpp writes them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core import Grids, InputError, LogRow, Request, SlotTime
from duidd.core.support.progress import log
from duidd.plugins.formats.files.tables import ArrayColumn, is_parquet, parquet_columns, parquet_rows

OWN_COLUMNS = ("TsTaiNs", "TsSwNs", "tbCrcFail")  # which FAPI itself does not have
_SYMBOLS, _SUBCARRIERS = 14, 3276
_DUMMY = "20000"  # the RNTI that is granted so that a radio which only listens is recorded


def as_fapi(rows: Callable[[], Iterable[LogRow]]) -> Iterator[LogRow]:
    """Its `TransformPrecoding` is 1 where that is enabled, unlike FAPI's. Its `resourceAlloc` is always 0."""
    users: dict[str, set[str]] = defaultdict(set)
    for row in rows():
        users[str(row.cells.get("CellId"))].add(str(row.cells.get("rnti")))
    for line, cells in (row for row in rows() if users[str(row.cells.get("CellId"))] != {_DUMMY}):
        kept = {name: cell for name, cell in cells.items() if name not in ("resourceAlloc", "rbBitmap")}
        if "TransformPrecoding" in kept:
            kept["pusch.transform_precoding"] = kept.pop("TransformPrecoding")
        yield LogRow(line, kept)


class Fronthaul(Grids):
    """`fhData` is int16 that holds the bits of float16 pairs, [antenna, symbol, subcarrier, 2]."""

    def __init__(self, request: Request) -> None:
        path, *others = request.paths
        if others:
            raise InputError(
                f"{path} holds every radio, so give it alone; --grants takes the table of grants"
            )
        heard, declared = _rows_by_radio(path, request.log)
        radios = request.radios or [request.cell if request.cell is not None else next(iter(heard))]
        if not set(radios) <= set(heard) or (len(heard) > 1 and not request.radios and request.cell is None):
            listed = ", ".join(map(str, sorted(heard)))
            raise InputError(f"{path} has the radios {listed}; choose among them with --radios")
        common = set.intersection(*(set(heard[radio]) for radio in radios))
        self.times = [time for time in heard[radios[0]] if time in common]
        if not common:
            raise InputError(f"{path} has no slot that all of these radios have recorded")
        if left_out := len(set().union(*(heard[radio] for radio in radios))) - len(common):
            log.warning("%d slots of %s lack one of the radios, and are left out", left_out, path)
        self._radios = [
            _Radio(path, [heard[radio][time] for time in self.times], declared[radio]) for radio in radios
        ]
        antennas = sum(radio.antennas for radio in self._radios)
        super().__init__(path, len(self.times), antennas, self._radios[0].subcarriers)

    def grid(self, row: int) -> np.ndarray:
        return np.concatenate([radio.read(row)[: radio.antennas] for radio in self._radios])


def _rows_by_radio(path: Path, grants: Path | None) -> tuple[dict[Any, dict[SlotTime, int]], dict[Any, int]]:
    """The row of each radio's slots, and the antennas that it declares.

    A table that was exported without its frames and slots takes those of the grants with the same time.
    """
    columns, named = set(parquet_columns(path)), dict[Any, Any]()
    if "fhData" not in columns:
        raise InputError(f"{path} is no table of samples, since it has no column 'fhData'")
    if "Slot" not in columns and grants and is_parquet(grants):
        rows = (cells for _, cells in parquet_rows(grants, ("pduData",)))
        named = {
            each["TsTaiNs"]: {key: each.get(key) for key in ("SFN", "Slot")}
            for each in rows
            if "TsTaiNs" in each
        }
    heard, declared = defaultdict[Any, dict[SlotTime, int]](dict), {}
    for line, cells in parquet_rows(path, ("fhData",)):
        radio, time = cells.get("CellId"), cells.get("TsTaiNs")
        if (slot := named.get(time, cells)).get("Slot") is not None:
            seconds = time / 1e9 if isinstance(time, int) else time
            heard[radio].setdefault(SlotTime(slot["Slot"], slot.get("SFN"), seconds), line - 1)
            declared[radio] = cells.get("nRxAnt") or 1
    if not heard:
        raise InputError(f"{path} has no row with a 'Slot', or with a 'TsTaiNs' that the grants have too")
    return heard, declared


class _Radio:
    """A row has room for more antennas than a radio may declare. Those that hold anything count too."""

    def __init__(self, path: Path, rows: list[int], declared: int) -> None:
        self._path, self._rows, self._column = path, rows, ArrayColumn(path, "fhData")
        self._size = np.size(self._column.read(rows[0]))
        is_widest = self._size % (2 * _SYMBOLS * _SUBCARRIERS) == 0
        self.subcarriers = _SUBCARRIERS if is_widest else 12 * (self._size // (24 * _SYMBOLS * declared))
        first = self.read(0)
        self.antennas = min(
            len(first), max([declared, *(1 + np.flatnonzero(first.any(axis=(1, 2)))).tolist()])
        )

    def read(self, slot: int) -> np.ndarray:
        values, size = np.asarray(self._column.read(self._rows[slot])), 2 * _SYMBOLS * self.subcarriers
        if values.dtype.kind not in "iu" or not 0 < size <= values.size == self._size or self._size % size:
            raise InputError(
                f"{self._path}, row {self._rows[slot] + 1}: fhData has {values.size:,} × {values.dtype}, "
                "but it must be int16 [antenna, 14 symbols, subcarrier, 2], of one size in all rows"
            )
        parts = values.astype(np.int16, copy=False).view(np.float16).astype(np.float32)
        return parts.view(np.complex64).reshape(-1, _SYMBOLS, self.subcarriers)
