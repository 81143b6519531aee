"""Who sends what in each slot: the scenario's users every time, or the rows of a scheduler's log."""

import copy
import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from duidd.core.interfaces.recording import SlotTime
from duidd.core.nr.config import User, require_shared_slot
from duidd.core.nr.transport import Payload
from duidd.core.scenario.scenario import Scenario
from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.grants.counting import FRAMES, count_slots, unwrapped
from duidd.studies.radio.grants.log import Keys, Log, Row
from duidd.studies.radio.grants.new_data import new_blocks
from duidd.studies.radio.grants.users import as_table, bits_in_tbs, has_reserved_mcs, user_of, usual_payload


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
    later: "Grant | None" = field(default=None, repr=False)  # the block's next transmission
    stated: Payload | None = None  # by the log, if that is not what the MCS gives
    row: Row | None = None

    @property
    def own_payload(self) -> Payload:
        """That its own row gives a new block."""
        return self.stated or usual_payload(self.user)

    @property
    def payload(self) -> Payload:
        return self.resent or self.own_payload

    @property
    def logged_crc_ok(self) -> bool | None:
        """The base station's own result."""
        return self.row.crc_ok if self.row else None

    @property
    def logged_payload(self) -> np.ndarray | None:
        """The bits that the base station decoded, if the log has them whole. They may be read from disk."""
        if not self.row or self.row.crc_ok is False:
            return None
        given = self.row.payload() if callable(self.row.payload) else self.row.payload
        if given is None or len(given) != -(-self.payload.size // 8):
            return None
        octets = np.frombuffer(given, np.uint8) if isinstance(given, bytes) else np.asarray(given, np.uint8)
        return np.unpackbits(octets, count=self.payload.size)


Group = tuple[Grant, ...]  # those of a slot that share an allocation


class Schedule:
    """Slots go by the recording's index. With no log, every slot has the scenario's users.

    Attributes:
        width: The carrier's resource blocks.
        columns: The most grants in a slot.
        shift: The log's count of the recording's slot 0. It is a first guess, unless `is_aligned`.
        period: Modulo which the log's count is the air's; None if it has an origin of its own.
        is_aligned: Both the log and the grids state their frames.
        grid_indices: Of the `grid_times`, from 0.
        cycle: With no log, the slots in which the users go through their `rv_sequence` once.
    """

    def __init__(
        self, scenario: Scenario, given: Log | None = None, grid_times: Sequence[SlotTime] = ()
    ) -> None:
        """`grid_times` are those of a recording that states its frames."""
        assert scenario.pusch
        self.path, self._users = given.path if given else None, scenario.pusch.users
        first = self._users[0]
        self._first_prb, self.width = first.carrier.n_start_grid, carrier_width(first)
        self._slots_a_frame = round(scenario.settings.subcarrier_spacing_hz / 1500)
        self._every_slot = _going_through_versions(self._users)
        self._groups: dict[int, list[Group]] = {}
        self.columns, self.cycle, self.shift = len(self._users), len(self._every_slot), 0
        self.period: int | None = None
        self.is_aligned = False
        grid_counts = self._read(given, grid_times) if given else unwrapped(grid_times, self._slots_a_frame)
        origin = min(grid_counts, default=0)
        self.grid_indices = [count - origin for count in grid_counts]
        if self.is_aligned:
            self.shift = origin
        elif self.period:
            number = origin if grid_counts else first.carrier.slot_number
            self.shift = min(self._groups) - (min(self._groups) - number) % self._slots_a_frame

    @functools.cached_property
    def slots(self) -> list[int] | None:
        """Those that the log names, rising; None without one."""
        return [count - self.shift for count in self._groups] if self.path else None

    def at(self, slot: int) -> list[Group]:
        count = slot + self.shift
        return self._groups.get(count, []) if self.path else [self._every_slot[count % self.cycle]]

    def shifted(self, shift: int) -> "Schedule":
        """With the same grants."""
        other = copy.copy(self)
        other.shift = shift
        vars(other).pop("slots", None)
        return other

    def without_cycle(self) -> "Schedule":
        """Every slot has a new block in the first of the redundancy versions."""
        other = self.shifted(0)
        first = [user.model_copy(update={"rv_sequence": user.rv_sequence[:1]}) for user in self._users]
        other._every_slot, other.cycle = _going_through_versions(first), 1
        return other

    def number(self, slot: int) -> int | None:
        """In the radio frame, if the log tells."""
        return (slot + self.shift) % self._slots_a_frame if self.period else None

    def label(self, slot: int) -> str:
        """As the log has it."""
        frame, number = divmod(slot + self.shift, self._slots_a_frame)
        if not self.period:
            return str(slot + self.shift)
        return f"{frame % FRAMES}.{number}" if self.period > self._slots_a_frame else str(number)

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

    def _read(self, given: Log, grid_times: Sequence[SlotTime]) -> list[int]:
        """Returns the grids' counts."""
        given.remark()
        if self.cycle > 1 and all(row.get("rv") is None for row in given.rows):
            log.warning("%s has no column 'rv', so only the first of rv_sequence is used", given.path)
        counts = count_slots(given, grid_times, self._slots_a_frame, len(self._users))
        self.period, self.cycle = counts.period, 1
        self.is_aligned = bool(grid_times) and self.period == FRAMES * self._slots_a_frame
        by_slot: dict[int, list[Row]] = defaultdict(list)
        for count, row in sorted(zip(counts.rows, given.rows, strict=True), key=lambda pair: pair[0]):
            by_slot[count].append(row)
        maker = _Grants(self, self._users)
        by_slot = maker.without_doubles(by_slot)
        self.columns = max(map(len, by_slot.values()))
        grants = iter(maker.of(list(by_slot.values())))
        for count, rows in by_slot.items():
            self._groups[count] = self._by_allocation(list(itertools.islice(grants, len(rows))))
        return counts.grids

    def _by_allocation(self, grants: list[Grant]) -> list[Group]:
        groups: dict[Any, list[Grant]] = defaultdict(list)
        for grant in grants:
            user, where = grant.user, f"{self.path}, line {grant.line}"
            together = groups[user.n_start_bwp, user.prbs, user.symbol_allocation]
            for other in together:
                require_shared_slot(user, [other.user], f"{where}, in one slot with line {other.line}")
            together.append(grant)
            if sum(each.user.num_layers for each in together) > limits.USERS:
                raise InputError(f"{where}: the limit is {limits.USERS} layers on one allocation")
        return list(map(tuple, groups.values()))


def carrier_width(user: User) -> int:
    """In resource blocks."""
    return user.carrier.n_size_grid or user.n_start_bwp - user.carrier.n_start_grid + user.prbs


def _going_through_versions(users: Sequence[User]) -> list[Group]:
    """A group for each redundancy version, as a generator sends them: a block in successive slots."""
    versions, groups = users[0].rv_sequence, []
    for rv in versions:
        alone = [user.model_copy(update={"rv_sequence": (rv,), "harq_spacing_slots": None}) for user in users]
        groups.append(tuple(Grant(user, number, number, block=-number) for number, user in enumerate(alone)))
    for earlier, grant in zip(itertools.chain(*groups), itertools.chain(*groups[1:]), strict=False):
        grant.is_new, grant.resent, earlier.later = False, grant.own_payload, grant
    return groups


class _Grants:
    """Makes the grants of a log's rows."""

    def __init__(self, schedule: Schedule, users: Sequence[User]) -> None:
        self._schedule, self._users = schedule, users
        self._tables = [as_table(user) | {"harq_spacing_slots": None} for user in users]
        self._known: dict[Any, tuple[User, Payload | None]] = {}

    def without_doubles(self, by_slot: dict[int, list[Row]]) -> dict[int, list[Row]]:
        """A row that says just what another of its slot says, of the same user, is one grant."""
        kept, doubles = dict[int, list[Row]](), []
        for count, rows in by_slot.items():
            distinct: dict[Any, Row] = {}
            for row in rows:
                payload = None if callable(row.payload) else row.payload
                said = row.keys, row.harq_process, row.new_data, row.ndi, row.crc_ok, payload
                like = self._like(row, len(distinct)) if row.get("dmrs.dmrs_port_set") is None else None
                if distinct.setdefault((like, said), row) is not row:
                    doubles.append(row.line)
            kept[count] = list(distinct.values())
        if doubles:
            log.warning(
                "%s, %d rows from line %d on: they repeat another row of their slot, and count once",
                *(self._schedule.path, len(doubles), min(doubles)),
            )
        return kept

    def of(self, slots: list[list[Row]]) -> list[Grant]:
        """Of each slot's rows, in the order of time."""
        rows = list(itertools.chain(*slots))
        places = [(column, self._like(row, column)) for own in slots for column, row in enumerate(own)]
        processes = list(itertools.chain(*map(self._processes, slots)))
        at_start = [
            not (row.get("rv") or has_reserved_mcs(row, self._users[like]))
            for row, (_, like) in zip(rows, places, strict=True)
        ]
        are_new = new_blocks(rows, processes, at_start)
        grants = [self._grant(*each, each[0].keys) for each in zip(rows, places, are_new, strict=True)]
        if sized := [grant for grant in grants if grant.row and grant.row.get("tbs")]:
            grants = self._with_sizes(grants, sized)
        self._tie(grants, processes)
        return grants

    def _like(self, row: Row, column: int) -> int:
        same = [number for number, user in enumerate(self._users) if user.n_rnti == row.get("n_rnti")]
        return same[0] if len(same) == 1 else min(column, len(self._users) - 1)

    def _processes(self, rows: list[Row]) -> list[tuple[int, int, int]]:
        """Users who share an RNTI and a process are told apart by their order within the slot."""
        seen, processes = Counter[tuple[int, int]](), []
        for column, row in enumerate(rows):
            named = row.get("n_rnti", self._users[self._like(row, column)].n_rnti), row.harq_process or 0
            seen[named] += 1
            processes.append((*named, seen[named]))
        return processes

    def _grant(self, row: Row, place: tuple[int, int], is_new: bool, keys: Keys) -> Grant:
        if (key := (place[1], is_new, keys)) not in self._known:
            where = f"{self._schedule.path}, line {row.line}"
            user, stated = user_of(keys, is_new, self._tables[place[1]], where)
            self._schedule.require_within_carrier(user, where)
            self._known[key] = user, None if stated == usual_payload(user) else stated
        user, stated = self._known[key]
        return Grant(user, *place, row.line, is_new, row.line, stated=stated, row=row)

    def _with_sizes(self, grants: list[Grant], sized: list[Grant]) -> list[Grant]:
        """Again, with the column `tbs` in bits."""
        firsts = [grant for grant in sized if grant.is_new] or sized
        rows = [grant.row for grant in firsts if grant.row]
        have_mcs = all(
            row.get("tb.mcs_index") or row.get("code_rate") or not row.get("modulation") for row in rows
        )
        unit = bits_in_tbs([row.get("tbs") for row in rows], [grant.user for grant in firsts], have_mcs)
        return [
            self._grant(
                row, (each.column, each.like), each.is_new, (("tb_bits", unit * row.get("tbs", 0)), *row.keys)
            )
            for each in grants
            if (row := each.row)
        ]

    def _tie(self, grants: list[Grant], processes: list[tuple[int, int, int]]) -> None:
        """Each retransmission to the latest grant of its process, unless it states another size than that."""
        latest, orphans = dict[tuple[int, int, int], Grant](), []
        for grant, process in zip(grants, processes, strict=True):
            earlier, latest[process] = latest.get(process), grant
            if grant.is_new:
                continue
            has_size = grant.row and (grant.row.get("tb_bits") or grant.row.get("tbs"))
            if earlier and not (has_size and grant.own_payload.size != earlier.payload.size):
                grant.block, grant.resent, earlier.later = earlier.block, earlier.payload, grant
            else:
                orphans.append(grant.line)
        if orphans:
            log.info(
                "%d retransmissions are decoded alone, since %s has no earlier one; the first is on line %d",
                *(len(orphans), self._schedule.path, orphans[0]),
            )
