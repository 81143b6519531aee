"""The PHY log of srsRAN's and OCUDU's base station, and the grids that `phy_rx_symbols_filename` dumps."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duidd.core import Grids, InputError, LogRow, Request, SlotTime
from duidd.core.support.files.stored import reading
from duidd.core.support.progress import log

ENTRY = re.compile(
    r"(?m)^\W*(\d{4}-\d\d-\d\dT[\d:.]+) \[[^]\n]*\] \[\w\] (?:\[ *(\d+)\.(\d+)\] (\w+): (.*))?"
)
_FIELD = re.compile(r"(\w+)=(\[[^])]*[])]|\{[^}]*\}|\S*)")
_HEX_LINE = re.compile(r"\s+[0-9a-f]{4,}:((?: [0-9a-f]{2})+)\s*")
# The fields that say what was sent. The others are the base station's measurements.
_OF_THE_GRANT = re.compile(
    r"rnti|h_id|harq_id|bwp|prb|symb|oack|ocsi[12]|alpha|betas|mod|tcr|rv|new_data|n_id|dmrs_mask|dmrs_type"
    r"|n_scr_id|n_scid|n_cdm_g_wd|n_rs_id|cp|nof_layers|dc_position|crc"
)
_NO_LIMIT = "3168"  # bytes: the longest code block, which early versions give for an unlimited buffer
_ONLY_AT_30_KHZ = (11, 24, 38, 51, 65, 78, 162, 189, 217, 245, 273)  # resource blocks: TS 38.104 §5.3.2
_SYMBOLS = 14


class _Entry(NamedTuple):
    line: int
    time: SlotTime
    kind: str
    fields: dict[str, str]  # of its own line, and of the indented ones that the debug level adds
    dump: bytearray


def _entries(path: Path, *kinds: str) -> Iterator[_Entry]:
    entry = None
    with reading(path), path.open(encoding="utf-8-sig", errors="replace") as file:
        for line, text in enumerate(file, 1):
            if head := ENTRY.match(text):
                yield from filter(None, [entry])
                entry = None
                if head[4] in kinds and text.endswith("\n"):  # the last line may have been cut off
                    seconds = datetime.fromisoformat(head[1]).replace(tzinfo=UTC).timestamp()
                    time = SlotTime(int(head[3]), int(head[2]), seconds)
                    entry = _Entry(line, time, head[4], dict(_FIELD.findall(head[5])), bytearray())
            elif entry and (dump := _HEX_LINE.fullmatch(text)):
                entry.dump.extend(bytes.fromhex(dump[1]))
            elif entry and text[0].isspace():
                entry.fields.update(_FIELD.findall(text))
    yield from filter(None, [entry])


def pusch_rows(path: Path) -> Iterator[LogRow]:
    """Those with a transport block. Below the debug level, only its results tell of control information."""
    for line, time, _, fields, dump in _entries(path, "PUSCH"):
        if "rv" not in fields or "tbs" not in fields:
            continue
        cells: dict[str, Any] = {"sfn": time.frame, "slot": time.number, "time_s": time.seconds}
        cells |= {f"o{part}": len(fields[part]) for part in ("ack", "csi1", "csi2") if part in fields}
        cells |= {name: value for name, value in fields.items() if _OF_THE_GRANT.fullmatch(name)}
        cells |= {"tb_bytes": fields["tbs"], "payload": bytes(dump), "cell": fields.get("n_id")}
        limit = re.sub(r"\D", "", fields.get("tbs_lbrm") or fields.get("lbrm", ""))
        if limit not in ("", _NO_LIMIT):
            cells["tb.tbs_lbrm"] = 8 * int(limit)
        yield LogRow(line, cells)


def has_dumps(path: Path) -> bool:
    return next(_entries(path, "RX_SYMBOL"), None) is not None


class GridDump(Grids):
    """complex64 [port, symbol, subcarrier] with no header. The log says where each slot lies in it."""

    def __init__(self, request: Request) -> None:
        assert request.log
        path, dumps, widths = request.paths[0], list[_Entry](), [0]
        for entry in _entries(request.log, "RX_SYMBOL", "PUSCH"):
            widths += map(int, re.findall(r"(\d+)\)", entry.fields.get("bwp", "")))
            if {"sector", "offset", "size"} <= entry.fields.keys():
                dumps.append(entry)
        if not (width := request.resource_blocks or max(widths)):
            raise InputError(
                f"{request.log} is not at the debug level, so it needs a scenario with a [pusch] table"
            )
        sectors = _by_sector(dumps, request)
        with reading(path):
            end = path.stat().st_size // 8
        self.times, self._offsets, size = [], [], int(sectors[0][0].fields["size"])
        for slot in _together(sectors):
            if max(offsets := [int(each.fields["offset"]) for each in slot]) + size <= end:
                self.times.append(slot[0].time)
                self._offsets.append(offsets)
        if size % (12 * _SYMBOLS * width):
            raise InputError(
                f"{request.log}, line {sectors[0][0].line}: {size:,} values are no grid of {width} resource "
                "blocks; set pusch.carrier.n_size_grid"
            )
        if not self.times:
            raise InputError(f"{path} ends before the first grid that {request.log} names")
        if lost := len(sectors[0]) - len(self.times):
            log.warning("%s lacks %d of the slots that %s names, which are left out", path, lost, request.log)
        if width in _ONLY_AT_30_KHZ and max(time.number for time in self.times) < 20:
            self.spacing_hz = 30e3
        self._size = size
        super().__init__(path, len(self.times), len(sectors) * size // (12 * _SYMBOLS * width), 12 * width)

    def grid(self, row: int) -> np.ndarray:
        with reading(self.name):
            parts = [
                np.fromfile(self.name, "<c8", self._size, offset=8 * each) for each in self._offsets[row]
            ]
            return np.concatenate(parts).reshape(self.antennas, _SYMBOLS, self.subcarriers)


def _by_sector(dumps: list[_Entry], request: Request) -> list[list[_Entry]]:
    """Of those that listen."""
    known = sorted({int(each.fields["sector"]) for each in dumps})
    if not (known and set(request.radios) <= set(known)) or (len(known) > 1 and not request.radios):
        listed = ", ".join(map(str, known)) or "none"
        raise InputError(
            f"{request.log} has the grids of the sectors {listed}; choose among them with --radios"
        )
    return [[each for each in dumps if int(each.fields["sector"]) == own] for own in request.radios or known]


def _together(sectors: list[list[_Entry]]) -> Iterator[list[_Entry]]:
    """The dumps of one slot lie within a second of each other."""
    others = [{(*each.time[:2], int(each.time.seconds or 0)): each for each in own} for own in sectors[1:]]
    for first in sectors[0]:
        near = [(*first.time[:2], int(first.time.seconds or 0) + step) for step in (0, 1, -1)]
        found = [next((own[key] for key in near if key in own), None) for own in others]
        if all(found):
            yield [first, *filter(None, found)]
