"""The slots of a file of resource grids. Only their numbers and the log's shift have to be found."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from duidd.core.interfaces.recording import Grids
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import diagnosis
from duidd.studies.radio.timing.numbering import Counting, Numberer, elapsed
from duidd.studies.radio.timing.presence import SURE, evidence_of, is_convincing
from duidd.studies.radio.timing.shift import DOUBTED, ShiftSearch, by_loudness
from duidd.studies.radio.timing.slots import Slot, allocations_of
from duidd.studies.radio.timing.source import (
    FROM_CORNER,
    Heard,
    Listen,
    SlotSource,
    overlapping,
    warn_of_grants_outside,
)
from duidd.studies.radio.timing.verdict import Trial

_PARTS, _ROWS_A_PART = 8, 12  # of the file; in each, the loudest of some rows is looked at


class GridSlots(SlotSource):
    """A *row* is a place in the file, and an index counts the slots on the air."""

    def __init__(self, grids: Grids, scenario: Scenario, schedule: Schedule) -> None:
        assert scenario.pusch
        self._grids, self.files, self.tells_channel = grids, grids.files, grids.h is not None
        self._slots_a_frame = round(scenario.settings.subcarrier_spacing_hz / 1500)
        self._indices = np.arange(grids.frames) if grids.indices is None else grids.indices
        self.schedule = overlapping(schedule, self._end, self._slots_a_frame)
        stated = np.full(grids.frames, scenario.pusch.users[0].carrier.slot_number % self._slots_a_frame)
        self._counting = Counting(stated if grids.numbers is None else grids.numbers, False)
        self.frames = len(self._granted())

    @property
    def _end(self) -> int:
        return int(self._indices[-1]) + 1

    def _granted(self) -> Sequence[int]:
        """Rows."""
        if self.schedule.slots is None:
            return range(self._grids.frames)
        return list(np.flatnonzero(np.isin(self._indices, self.schedule.slots)).tolist())

    def _slot(self, row: int) -> Slot:
        grids, index, (numbers, from_corner) = self._grids, int(self._indices[row]), self._counting
        n0, h = (None if each is None else each[row] for each in (grids.n0, grids.h))
        return Slot(
            index, int(numbers[row]), grids.read(row), self.schedule.at(index), from_corner, n0=n0, h=h
        )

    def _at(self, index: int) -> Slot | None:
        row = int(np.searchsorted(self._indices, index))
        return self._slot(row) if index in self._indices[row : row + 1] else None

    def synchronise(self, trial: Trial) -> None:
        every_row = range(self._grids.frames)
        probes = self._loudest(self._granted() or every_row)
        if not (self.schedule.is_aligned or all(map(self._shows_pilots, probes.values()))):
            probes |= self._loudest(every_row) if self.schedule.slots else {}  # the log may be shifted
            self._find_numbers(probes, trial)
        if (self.schedule.slots or self.schedule.cycle > 1) and not self.schedule.is_aligned:
            self._find_shift(max(probes, key=lambda row: np.abs(probes[row].grid).mean()), trial)
        self.frames, self.first_slot = len(self._granted()), int(self._counting.numbers[0])
        if not self.frames:
            raise InputError(
                f"{self._grids.name} has {self._grids.frames} slots, and none of them has a grant"
            )
        slots = list(self._loudest(self._granted()[: _ROWS_A_PART * _PARTS]).values())
        if not is_convincing(evidence_of(allocations_of(slots, self.schedule))) and not _good(trial, slots):
            cause = diagnosis.of_grids(slots, self.schedule, self._slots_a_frame)
            self.trouble = f"the pilots do not fit the scenario's DMRS: {cause}"

    def _loudest(self, rows: Sequence[int]) -> dict[int, Slot]:
        """From all over the file, so that a slot that is skipped late shows too."""
        parts = (part[-_ROWS_A_PART:].tolist() for part in np.array_split(rows, min(_PARTS, len(rows))))
        loudest = (max(part, key=lambda row: np.abs(self._grids.read(row)).mean()) for part in parts)
        return {row: self._slot(row) for row in loudest}

    def _shows_pilots(self, slot: Slot) -> bool:
        return any(
            each.surprise.max() > 3 * SURE for each in evidence_of(allocations_of([slot], self.schedule))
        )

    def _find_numbers(self, probes: dict[int, Slot], trial: Trial) -> None:
        numberer, stated = Numberer(self.schedule, self._slots_a_frame), self._counting.numbers
        best, gain, is_defied = numberer.by_rule(probes, stated, self._grids.numbers is not None)
        if is_defied:
            every_slot = map(self._slot, range(self._grids.frames))
            best = best._replace(numbers=numberer.one_by_one(every_slot, best.from_corner))
        elif gain <= SURE:
            as_stated = list(probes.values())
            as_best = [
                replace(slot, number=int(best.numbers[row]), from_corner=best.from_corner)
                for row, slot in probes.items()
            ]
            if not gain or _good(trial, as_best) <= _good(trial, as_stated):
                return
        self._counting = best
        if not np.array_equal(best.numbers, stated):
            log.info("the DMRS shows the slot numbers %s, …", ", ".join(map(str, best.numbers[:6])))
        if best.from_corner:
            log.info(FROM_CORNER)

    def _find_shift(self, row: int, trial: Trial) -> None:
        """Where slots are skipped, a log may count the file's rows or the slots on the air.

        Where the grants are alike both decode, so the one that decodes more slots counts.
        """

        def search() -> ShiftSearch:
            near = int(self._indices[row])
            return ShiftSearch(self.schedule, self._at, self._end, near, self._slots_a_frame, trial)

        def loudest() -> list[int]:
            return by_loudness(self.schedule, map(self._slot, range(self._grids.frames)))

        numbers, by_rows, good_by_rows = self._counting.numbers, (self._indices, self.schedule), -1.0
        if self.schedule.slots and self._grids.indices is None and len(set(numbers.tolist())) > 1:
            if not self.schedule.period:
                if (share := search().share(0)) >= DOUBTED and self.schedule.slots[-1] < self._end:
                    return
                good_by_rows = share * len(self._granted())
            self._indices = elapsed(numbers, self._slots_a_frame)
        self.schedule, share = search().likeliest(loudest, int(numbers[0]))
        if share * len(self._granted()) <= good_by_rows:
            self._indices, self.schedule = by_rows

    def follow(self, size: int, listen: Listen[Heard], trial: Trial) -> Iterator[list[Heard]]:
        rows = self._granted()
        yield from listen(list(map(self._slot, rows[at : at + size])) for at in range(0, len(rows), size))
        warn_of_grants_outside(self.schedule, self._end, self._grids.name)


def _good(trial: Trial, slots: list[Slot]) -> int:
    return sum(each.good for each in trial(slots))
