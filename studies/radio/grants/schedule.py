"""Who sends what in each slot: the scenario's users every time, or the rows of a scheduler's log."""

import functools
import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from duidd.core.link.uplink import payload_of
from duidd.core.nr.config import User, require_shared_slot
from duidd.core.nr.transport import Payload
from duidd.core.scenario.scenario import Scenario
from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.grants.table import Row, read_log, user_of

_payload_of = functools.lru_cache(maxsize=1024)(payload_of)


@dataclass(eq=False, slots=True)
class Grant:
    """One transport block in one slot. Its redundancy version is the first of `user.rv_sequence`."""

    user: User
    column: int  # its place among the slot's grants
    like: int  # the scenario's user whose keys it takes
    line: int = 0  # of the log
    is_new: bool = True
    block: int = 0  # the line of the block's first transmission, as far as the log tells
    resent: Payload | None = None  # what that first transmission settled, if this is a later one
    is_resent_later: bool = False

    @property
    def own_payload(self) -> Payload:
        """That its allocation and its MCS give a new block."""
        return _payload_of(self.user)

    @property
    def payload(self) -> Payload:
        return self.resent or self.own_payload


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
        self._known: dict[Any, User] = {}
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

    @functools.cached_property
    def largest_payloads(self) -> list[int]:
        """In each column, in bits. A retransmission may turn out to be a new block of its own size."""
        sizes = [0] * self.columns
        for groups in self._groups.values() or [self._every_slot]:
            for grant in itertools.chain(*groups):
                sizes[grant.column] = max(sizes[grant.column], grant.payload.size, grant.own_payload.size)
        return sizes

    def _read(self, path: Path) -> None:
        by_slot: dict[int, list[Row]] = defaultdict(list)
        for row in read_log(path):
            by_slot[row.slot].append(row)
        if not by_slot:
            raise InputError(f"{path} has no grants below its header")
        self.slots, self.columns = sorted(by_slot), max(map(len, by_slot.values()))
        processes = _HarqProcesses()
        for slot in self.slots:
            rows = by_slot.pop(slot)
            grants = [self._grant(row, column) for column, row in enumerate(rows)]
            processes.follow(grants, rows)
            self._groups[slot] = self._by_allocation(grants)
        if processes.orphans:
            log.info(
                "%d retransmissions are decoded alone, since %s has no earlier one; the first is on line %d",
                *(len(processes.orphans), path, processes.orphans[0]),
            )

    def _grant(self, row: Row, column: int) -> Grant:
        same = [number for number, user in enumerate(self._users) if user.n_rnti == row.n_rnti]
        like = same[0] if len(same) == 1 else min(column, len(self._users) - 1)
        if (key := (like, row.is_new, row.keys)) not in self._known:
            where = f"{self.path}, line {row.line}"
            self._known[key] = user_of(row, self._tables[like], where)
            self.require_within_carrier(self._known[key], where)
        return Grant(self._known[key], column, like, row.line, row.is_new, block=row.line)

    def _by_allocation(self, grants: list[Grant]) -> list[Group]:
        groups: dict[Any, list[Grant]] = defaultdict(list)
        for grant in grants:
            user, where = grant.user, f"{self.path}, line {grant.line}"
            together = groups[user.n_start_bwp, user.prbs, user.symbol_allocation]
            require_shared_slot(user, [each.user for each in together], where)
            together.append(grant)
            if sum(each.user.num_layers for each in together) > limits.USERS:
                raise InputError(f"{where}: the limit is {limits.USERS} layers on one allocation")
        return list(map(tuple, groups.values()))


class _HarqProcesses:
    """Ties each retransmission to the latest grant of its user and process. That always lies in an earlier
    slot: users who share an RNTI and a process are told apart by their order within a slot.
    """

    def __init__(self) -> None:
        self._latest: dict[tuple[int, int, int], Grant] = {}
        self.orphans: list[int] = []  # the lines of retransmissions that follow no grant

    def follow(self, grants: list[Grant], rows: list[Row]) -> None:
        """Those of the next slot."""
        seen = Counter[tuple[int, int]]()
        for grant, row in zip(grants, rows, strict=True):
            seen[named := (grant.user.n_rnti, row.harq_process)] += 1
            process = *named, seen[named]
            if not grant.is_new and (earlier := self._latest.get(process)):
                grant.block, grant.resent, earlier.is_resent_later = earlier.block, earlier.payload, True
            elif not grant.is_new:
                self.orphans.append(grant.line)
            self._latest[process] = grant
