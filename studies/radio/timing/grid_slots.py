"""The slots of a file of resource grids. Only their numbers have to be found."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.files.stored import StoredArray
from duidd.core.support.progress import log
from duidd.studies.radio.formats.grids import GridArray, samples_among
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import diagnosis
from duidd.studies.radio.timing.presence import SURE, evidence_of, is_convincing, total_surprise
from duidd.studies.radio.timing.slots import Slot, allocations_of
from duidd.studies.radio.timing.source import FROM_CORNER, SlotSource, warn_of_grants_beyond
from duidd.studies.radio.timing.synchronisation import Trial
from duidd.studies.support.named_arrays import shaped

_LOOKED_AT = 8, 200  # the loudest slots of a grid, among its first


class GridSlots(SlotSource):
    def __init__(
        self, path: Path, arrays: Mapping[str, StoredArray], scenario: Scenario, schedule: Schedule
    ) -> None:
        assert scenario.pusch
        user, shape = scenario.pusch.users[0], scenario.shape(Path())
        widths = {12 * schedule.width} if schedule.slots else {12 * schedule.width, shape.subcarriers}
        self._grids = GridArray(samples_among(arrays, path), shape.antennas, widths, user.symbols)
        if self._grids.subcarriers != shape.subcarriers:
            schedule.require_within_carrier(user, f"scenario {scenario.name}")
        self.files, self._path, self.schedule = [path], path, schedule
        self._indices = [
            each for each in schedule.slots or range(self._grids.frames) if each < self._grids.frames
        ]
        self.frames, self._slots_a_frame = len(self._indices), round(shape.subcarrier_spacing_hz / 1500)
        sizes = {"frame": self._grids.frames, "symbol": SLOT_SYMBOLS, "subcarrier": shape.subcarriers}
        sizes |= {"antenna": shape.antennas, "layer": shape.users}
        channel = ("frame", "subcarrier", "antenna", "layer")
        layouts: dict[str, list[tuple[str, ...]]] = {
            "n0": [("frame",)],
            "slot": [("frame",)],
            "h": [("frame", "symbol", *channel[1:]), channel],
        }
        self.tells_channel = "h" in arrays and scenario.csi.block.oracle and not schedule.slots  # type: ignore[attr-defined]
        if "h" in arrays and not self.tells_channel:
            log.info("%s: 'h' is used only with csi = perfect and no grants", path)
            del layouts["h"]
        self._given = {
            name: shaped(name, arrays[name], sizes, axes) for name, axes in layouts.items() if name in arrays
        }
        self._numbers = self._given.get("slot", np.full(self._grids.frames, user.carrier.slot_number))
        if not np.isin(self._numbers, range(self._slots_a_frame)).all():
            raise InputError(f"{path}: 'slot' must hold whole numbers from 0 to {self._slots_a_frame - 1}")
        self._numbers, self._from_corner = self._numbers.real.astype(int), False

    def _slot(self, index: int) -> Slot:
        n0, h = (self._given[name][index] if name in self._given else None for name in ("n0", "h"))
        h = h if h is None or h.ndim == 4 else h[None]
        return Slot(index, int(self._numbers[index]), self._grids.read(index), self._from_corner, n0=n0, h=h)

    def synchronise(self, trial: Trial) -> None:
        """Without a 'slot' array, the slots have one number as Sionna sends them, or count on from one."""
        loudness = {index: np.abs(self._grids.read(index)).mean() for index in self._indices[: _LOOKED_AT[1]]}
        slots = [
            self._slot(index)
            for index in sorted(loudness, key=lambda index: -loudness[index])[: _LOOKED_AT[0]]
        ]
        if not slots:
            raise InputError(f"{self._path} has {self._grids.frames} slots, and none of them has a grant")

        def as_counted(counting: tuple[np.ndarray, bool]) -> list[Slot]:
            return [
                replace(each, number=int(counting[0][each.index]), from_corner=counting[1]) for each in slots
            ]

        def surprise(counting: tuple[np.ndarray, bool]) -> float:
            return total_surprise(evidence_of(allocations_of(as_counted(counting), self.schedule)))

        stated, onwards = (self._numbers, False), np.arange(self._grids.frames)
        numberings = [self._numbers]
        if "slot" not in self._given and surprise(stated) < 4 * SURE * len(slots):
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
        warn_of_grants_beyond(self.schedule, self._grids.frames, self._path)
