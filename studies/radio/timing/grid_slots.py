"""The slots of a file of resource grids. Only their numbers have to be found."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from duidd.core.interfaces.recording import Grids
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import diagnosis
from duidd.studies.radio.timing.presence import SURE, evidence_of, is_convincing, total_surprise
from duidd.studies.radio.timing.slots import Slot, allocations_of
from duidd.studies.radio.timing.source import FROM_CORNER, SlotSource, warn_of_grants_beyond
from duidd.studies.radio.timing.synchronisation import Trial

_LOOKED_AT = 8, 200  # the loudest slots of a grid, among its first


class GridSlots(SlotSource):
    def __init__(self, grids: Grids, scenario: Scenario, schedule: Schedule) -> None:
        assert scenario.pusch
        self._grids, self.files, self._path, self.schedule = grids, grids.files, grids.name, schedule
        indices = range(grids.frames) if grids.indices is None else grids.indices.tolist()
        self._rows = {index: row for row, index in enumerate(indices)}
        self._indices = [each for each in indices if schedule.at(each)]
        self.frames, self.tells_channel = len(self._indices), grids.h is not None
        self._slots_a_frame = round(scenario.settings.subcarrier_spacing_hz / 1500)
        usual = np.full(grids.frames, scenario.pusch.users[0].carrier.slot_number)
        self._numbers, self._from_corner = usual if grids.numbers is None else grids.numbers, False

    def _slot(self, index: int) -> Slot:
        grids, row = self._grids, self._rows[index]
        n0, h = (None if each is None else each[row] for each in (grids.n0, grids.h))
        return Slot(index, int(self._numbers[row]), grids.read(row), self._from_corner, n0=n0, h=h)

    def synchronise(self, trial: Trial) -> None:
        """Without a 'slot' array, the slots have one number as Sionna sends them, or count on from one."""
        loudness = {index: np.abs(self._slot(index).grid).mean() for index in self._indices[: _LOOKED_AT[1]]}
        slots = [
            self._slot(index)
            for index in sorted(loudness, key=lambda index: -loudness[index])[: _LOOKED_AT[0]]
        ]
        if not slots:
            raise InputError(f"{self._path} has {self._grids.frames} slots, and none of them has a grant")

        def as_counted(counting: tuple[np.ndarray, bool]) -> list[Slot]:
            return [
                replace(each, number=int(counting[0][self._rows[each.index]]), from_corner=counting[1])
                for each in slots
            ]

        def surprise(counting: tuple[np.ndarray, bool]) -> float:
            return total_surprise(evidence_of(allocations_of(as_counted(counting), self.schedule)))

        stated, onwards = (self._numbers, False), np.arange(self._grids.frames)
        numberings = [self._numbers]
        if self._grids.numbers is None and surprise(stated) < 4 * SURE * len(slots):
            numberings += [
                (first + step * onwards) % self._slots_a_frame
                for first in range(self._slots_a_frame)
                for step in (1, 0)
            ]
        best = max(((numbers, corner) for numbers in numberings for corner in (False, True)), key=surprise)
        if surprise(best) > surprise(stated) + SURE or trial(as_counted(best)) > trial(slots):
            self._numbers, self._from_corner = best
            if not np.array_equal(best[0], stated[0]):
                log.info("the DMRS shows the slot numbers %s, …", ", ".join(map(str, best[0][:3])))
            if self._from_corner:
                log.info(FROM_CORNER)
        elif not is_convincing(evidence_of(allocations_of(slots, self.schedule))) and not trial(slots):
            cause = diagnosis.of_grids(slots, self.schedule, self._slots_a_frame)
            self.trouble = f"the pilots do not fit the scenario's DMRS: {cause}"
        self.first_slot = int(self._numbers[0])

    def batches(self, size: int) -> Iterator[list[Slot]]:
        for start in range(0, len(self._indices), size):
            yield list(map(self._slot, self._indices[start : start + size]))
        warn_of_grants_beyond(self.schedule, max(self._rows) + 1, self._path)
