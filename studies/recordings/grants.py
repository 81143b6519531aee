"""Who sends what in each slot: the scenario's users every time, or the rows of a scheduler's log."""

import csv
import functools
import io
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from duidd.core.link.uplink import payload_of
from duidd.core.nr.config import User, merged, require_shared_slot
from duidd.core.nr.mcs import MCS
from duidd.core.nr.transport import Payload
from duidd.core.scenario.scenario import Scenario, flatten
from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files.numbers import read_number
from duidd.core.support.files.text import fold, plain, read_text
from duidd.core.support.options import validate
from duidd.core.support.progress import log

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


@dataclass(eq=False, slots=True)
class Grant:
    """One transport block in one slot. Its redundancy version is the first of `user.rv_sequence`."""

    user: User
    column: int  # its place among the slot's grants
    like: int  # the scenario's user whose keys it takes
    line: int = 0
    earlier: "Grant | None" = None  # the transmission of the same block before this one
    resent: Payload | None = None  # what its first transmission settled
    is_new: bool = True
    is_resent_later: bool = False


Group = tuple[Grant, ...]  # those of a slot that share an allocation


class Schedule:
    """With no log, every slot has the scenario's users.

    Attributes:
        width: The carrier's resource blocks.
        slots: Those that the log names, rising; None without one.
        columns: The most grants in a slot.
    """

    def __init__(self, scenario: Scenario, path: Path | None = None) -> None:
        assert scenario.pusch
        self.path, self._users = path, scenario.pusch.users
        first = self._users[0]
        self._first_prb = first.carrier.n_start_grid
        self.width = first.carrier.n_size_grid or first.n_start_bwp - self._first_prb + first.prbs
        alone = [
            user.model_copy(update={"rv_sequence": user.rv_sequence[:1], "harq_spacing_slots": None})
            for user in self._users
        ]
        self._tables = [user.model_dump(exclude_none=True) for user in alone]
        self._every_slot = [tuple(Grant(user, number, number) for number, user in enumerate(alone))]
        self._groups: dict[int, list[Group]] = {}
        self.slots: list[int] | None = None
        self.columns = len(alone)
        if path:
            self._read(path)

    def at(self, slot: int) -> list[Group]:
        return self._every_slot if self.slots is None else self._groups.get(slot, [])

    def subcarriers(self, user: User) -> slice:
        """Its allocation, within the carrier."""
        first = user.n_start_bwp - self._first_prb
        return slice(12 * first, 12 * (first + user.prbs))

    def require_within_carrier(self, user: User, where: str) -> None:
        if not 0 <= self.subcarriers(user).start <= 12 * (self.width - user.prbs):
            raise InputError(
                f"{where}: n_start_bwp = {user.n_start_bwp} and {user.prbs} resource blocks do not lie "
                f"within the carrier of {self.width}; set pusch.carrier.n_size_grid and n_start_grid"
            )

    @property
    def has_retransmissions(self) -> bool:
        return any(grant.earlier for groups in self._groups.values() for group in groups for grant in group)

    @functools.cached_property
    def largest_payloads(self) -> list[int]:
        """In each column, in bits."""
        sizes, size_of = [0] * self.columns, functools.cache(lambda user: payload_of(user).size)
        for groups in self._groups.values() or [self._every_slot]:
            for grant in (grant for group in groups for grant in group):
                own = grant.resent.size if grant.resent else size_of(grant.user)
                sizes[grant.column] = max(sizes[grant.column], own)
        return sizes

    def _read(self, path: Path) -> None:
        by_slot: dict[int, list[tuple[int, dict[str, str]]]] = defaultdict(list)
        for line, row in _rows(path):
            by_slot[_whole(row, "slot", f"{path}, line {line}", 10**9)].append((line, row))
        if not by_slot:
            raise InputError(f"{path} has no grants below its header")
        self.slots, self.columns = sorted(by_slot), max(map(len, by_slot.values()))
        self._known: dict[Any, User] = {}
        latest: dict[tuple[int, int], Grant] = {}  # by user and HARQ process
        orphans = []
        for slot in self.slots:
            groups: dict[Any, list[Grant]] = defaultdict(list)
            for column, (line, row) in enumerate(by_slot.pop(slot)):
                grant, where = self._grant(row, column, line), f"{path}, line {line}"
                process = grant.user.n_rnti, _whole(row, "harq_process", where, 1023, default=0)
                if not grant.is_new and process in latest:
                    grant.earlier = earlier = latest[process]
                    earlier.is_resent_later, grant.resent = True, earlier.resent or payload_of(earlier.user)
                elif not grant.is_new:
                    orphans.append(line)
                latest[process] = grant
                together = groups[grant.user.n_start_bwp, grant.user.prbs, grant.user.symbol_allocation]
                require_shared_slot(grant.user, [each.user for each in together], where)
                together.append(grant)
                if sum(each.user.num_layers for each in together) > limits.USERS:
                    raise InputError(f"{where}: the limit is {limits.USERS} layers on one allocation")
            self._groups[slot] = list(map(tuple, groups.values()))
        if orphans:
            log.info(
                "%d retransmissions are decoded alone, since %s has no earlier one; the first is on line %d",
                len(orphans),
                path,
                orphans[0],
            )

    def _grant(self, row: Mapping[str, str], column: int, line: int) -> Grant:
        where = f"{self.path}, line {line}"
        rnti, is_new = (
            _whole(row, "n_rnti", where, 65535, default=-1),
            _whole(row, "new_data", where, 1, default=1),
        )
        same = [number for number, user in enumerate(self._users) if user.n_rnti == rnti]
        like = same[0] if len(same) == 1 else min(column, len(self._users) - 1)
        cells = {key: text for key, text in row.items() if key not in _OWN_COLUMNS or key == "rv"}
        if (key := (like, is_new, *cells.items())) not in self._known:
            self._known[key] = user = _user(self._tables[like], cells, bool(is_new), where)
            self.require_within_carrier(user, where)
        return Grant(self._known[key], column, like, line, is_new=bool(is_new))


def _whole(row: Mapping[str, str], key: str, where: str, most: int, default: int | None = None) -> int:
    if key not in row and default is not None:
        return default
    try:
        if (
            not 0
            <= (number := read_number(_TRUTH.get(row.get(key, "").lower(), row.get(key, "")), whole=True))
            <= most
        ):
            raise ValueError(f"it must be from 0 to {most:,}")
    except ValueError as error:
        raise InputError(f"{where}: {key} = {shorten(row.get(key, ''))}: {error}") from None
    return int(number)


def _user(table: dict[str, Any], cells: Mapping[str, str], is_new: bool, where: str) -> User:
    """Ports and layers follow from each other, if a row states only one."""
    for key, text in cells.items():
        group, _, name = key.rpartition(".")
        table = merged(
            table,
            {"rv_sequence": [_whole(cells, key, where, 3)]}
            if key == "rv"
            else {group: {name: text}}
            if group
            else {name: text},
        )
    if "dmrs.dmrs_port_set" in cells and "num_layers" not in cells:
        table["num_layers"] = len(re.findall(r"\d+(?:\.0*)?", cells["dmrs.dmrs_port_set"]))
    elif "dmrs.dmrs_port_set" not in cells and str(table["num_layers"]) != str(
        len(table["dmrs"]["dmrs_port_set"])
    ):
        table = merged(table, {"dmrs": {"dmrs_port_set": ()}})
    if "num_antenna_ports" not in cells:
        table.pop("num_antenna_ports", None)
    return validate(User, table if is_new else _with_reserved_mcs(table, where), where)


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
