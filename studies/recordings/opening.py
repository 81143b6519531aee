"""From what a user names as a recording to its slots."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.nr.ofdm import Framing
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.files.formats import ARRAY_SUFFIXES
from duidd.core.support.files.stored import StoredArray
from duidd.core.support.progress import log
from duidd.studies.recordings import diagnosis
from duidd.studies.recordings.grants import Schedule
from duidd.studies.recordings.grids import BESIDE, RATE_NAMES, GridArray, as_waveform, samples_among
from duidd.studies.recordings.presence import SURE, evidence_of, is_convincing, total_surprise
from duidd.studies.recordings.sigmf import open_sigmf
from duidd.studies.recordings.slots import Slot, allocations_of
from duidd.studies.recordings.synchronisation import Synchroniser, Trial
from duidd.studies.recordings.timeline import Timeline
from duidd.studies.recordings.tracking import Tracker
from duidd.studies.recordings.waveforms import Datatype, SideBySide, Waveform, open_raw
from duidd.studies.support.named_arrays import named_arrays, shaped

Source = Sequence[Path] | Mapping[str, Any]
_FROM_CORNER = "the DMRS is counted from the allocation's corner, as Sionna does"
_FAINT = 10 * SURE  # the surprise of all the slots that were examined
_LOOKED_AT = 8, 200  # the loudest slots of a grid, among its first


class Recorded(ABC):
    """Opening is quick. `synchronise` then looks at the signal, and `batches` reads it.

    Attributes:
        files: All that it is read from.
        frames: How many slots it has with grants, or about that many.
        start_sample, first_slot, frequency_offset_hz: What `synchronise` has found; None where there is none.
        trouble: Why nothing may decode, if it has an idea.
    """

    files: list[Path]
    frames: int
    tells_channel = False
    start_sample: int | None = None
    first_slot: int | None = None
    frequency_offset_hz: float | None = None
    trouble: str | None = None

    @abstractmethod
    def synchronise(self, trial: Trial) -> None: ...

    @abstractmethod
    def batches(self, size: int) -> Iterator[list[Slot]]: ...


def _warn_of_grants_beyond(schedule: Schedule, end: int, name: Path) -> None:
    if beyond := [slot for slot in schedule.slots or () if slot >= end]:
        log.warning(
            "%s ends before slot %d, so the grants of %d slots are left out, from line %d of %s on",
            *(name, beyond[0], len(beyond), schedule.at(beyond[0])[0][0].line, schedule.path),
        )


class _Grids(Recorded):
    def __init__(
        self, path: Path, arrays: Mapping[str, StoredArray], scenario: Scenario, schedule: Schedule
    ) -> None:
        assert scenario.pusch
        user, shape = scenario.pusch.users[0], scenario.shape(Path())
        widths = {12 * schedule.width} if schedule.slots else {12 * schedule.width, shape.subcarriers}
        self._grids = GridArray(samples_among(arrays, path), shape.antennas, widths, user.symbols)
        if self._grids.subcarriers != shape.subcarriers:
            schedule.require_within_carrier(user, f"scenario {scenario.name}")
        self.files, self._path, self._schedule = [path], path, schedule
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
            return total_surprise(evidence_of(allocations_of(as_counted(counting), self._schedule)))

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
                log.info(_FROM_CORNER)
        elif not is_convincing(evidence_of(allocations_of(slots, self._schedule))) and not trial(slots):
            cause = diagnosis.of_grids(slots, self._schedule, self._slots_a_frame)
            self.trouble = f"the pilots do not fit the scenario's DMRS: {cause}"
        self.first_slot = int(self._numbers[0])

    def batches(self, size: int) -> Iterator[list[Slot]]:
        for start in range(0, len(self._indices), size):
            yield list(map(self._slot, self._indices[start : start + size]))
        _warn_of_grants_beyond(self._schedule, self._grids.frames, self._path)


class _Samples(Recorded):
    def __init__(
        self,
        waveform: Waveform,
        scenario: Scenario,
        schedule: Schedule,
        rate: float | None,
        start: int | None,
    ) -> None:
        assert scenario.pusch
        self._waveform, self._schedule, self._start, self.files = waveform, schedule, start, waveform.files
        self._user, settings, name = scenario.pusch.users[0], scenario.settings, waveform.name
        schedule.require_within_carrier(self._user, f"scenario {scenario.name}")
        if waveform.antennas != settings.antennas:
            raise InputError(
                f"{name} has {waveform.antennas} channels, but the scenario has {settings.antennas} antennas"
            )
        if waveform.rate and rate and abs(waveform.rate / rate - 1) > 1e-6:
            raise InputError(f"{name} states a sample rate of {waveform.rate:,.0f} Hz, not {rate:,.0f}")
        if not (rate := waveform.rate or rate):
            raise InputError(f"{name}: give the rate of its time samples (--sample-rate)")
        is_stated = "carrier_hz" in settings.model_fields_set or not waveform.frequency_hz
        carrier_hz = settings.carrier_hz if is_stated else waveform.frequency_hz or 0
        self._framing = framing = Framing(settings.subcarrier_spacing_hz, rate, carrier_hz, schedule.width)
        if not 12 * schedule.width <= framing.size * (1 + 1e-9) <= 2**17:
            usual = 2 ** max(7, (12 * schedule.width - 1).bit_length()) * framing.spacing_hz
            raise InputError(
                f"the sample rate of {rate:,.0f} Hz does not fit {schedule.width} resource blocks at "
                f"{framing.spacing_hz / 1e3:g} kHz; it must cover them, such as {usual:,.0f}"
            )
        self._timeline = Timeline(framing, start or 0, self._user.carrier.slot_number)
        if not self._timeline.is_whole(0, waveform.length):
            after = f" after sample {start:,}" if start else ""
            raise InputError(
                f"{name} has {max(waveform.length - (start or 0), 0):,} samples{after}, but a slot has "
                f"{framing.elapsed(0):,.0f}"
            )
        self._count = self._timeline.index_at(waveform.length)
        self.frames = (
            len(schedule.slots)
            if schedule.slots
            else round(sum(map(len, waveform.runs)) / framing.elapsed(0))
        )
        if schedule.slots and schedule.slots[0] > self._count:
            raise InputError(
                f"{name} has {self._count} slots, and the first grant of {schedule.path} is for slot "
                f"{schedule.slots[0]}"
            )

    def _readings(self) -> list[Timeline]:
        """As the standard has it; tuned off the carrier, if the file says so; and as Sionna has it."""
        plain, framing, tuned = self._timeline, self._framing, self._waveform.frequency_hz
        readings = [plain]
        if tuned and framing.carrier_hz and tuned != framing.carrier_hz:
            log.warning(
                "%s was recorded at %.0f Hz, but carrier_hz = %.0f",
                self._waveform.name,
                tuned,
                framing.carrier_hz,
            )
            readings.append(replace(plain, framing=replace(framing, carrier_hz=tuned)))
            if abs(framing.carrier_hz - tuned) < framing.rate / 2:
                readings.insert(0, replace(plain, frequency_hz=framing.carrier_hz - tuned))
        first = self._schedule.at((self._schedule.slots or [0])[0])[0][0].user
        differs = bool(first.n_start_bwp or first.symbols.start or self._schedule.slots)
        readings += [replace(plain, from_corner=True)] * differs
        if framing.size % 1 == 0:
            readings.append(
                replace(
                    plain, framing=replace(framing, carrier_hz=0, equal_prefixes=True), from_corner=differs
                )
            )
        return readings

    def synchronise(self, trial: Trial) -> None:
        is_stated, readings = self._start is not None, self._readings()
        synchroniser = Synchroniser(self._waveform, self._schedule, trial, is_stated)
        found = synchroniser.find(readings)
        if not (found and found.decoded):
            doctor = diagnosis.Doctor(self._waveform, self._timeline, self._schedule)
            offset_hz = doctor.frequency_offset_hz()
            if offset_hz and abs(offset_hz) > self._framing.spacing_hz * 0.75:
                far = synchroniser.find([replace(self._timeline, frequency_hz=offset_hz)])
                if far and (far.decoded or not found):
                    found = far
                    log.warning(
                        "the signal lies %+.0f kHz from where it was expected, and is taken from there; "
                        "check the radio's carrier frequency, and pusch.carrier.n_size_grid",
                        offset_hz / 1e3,
                    )
            # A strong signal with another DMRS can pass for a weak one, until the right DMRS is tried.
            is_faint = not found or (not found.decoded and found.surprise < _FAINT)
            cause = doctor.cause() if is_faint else None
            if cause or not found:
                found, cause = None, cause or diagnosis.NO_MATCH + self._waveform.advice
                self.trouble = f"{diagnosis.tried(readings, self._user, is_stated)}; {cause}"
                if not is_stated:
                    raise InputError(f"no slot was found in {self._waveform.name}: {self.trouble}")
        if found:
            self._timeline = found.timeline
            self._describe(found.timeline)
        self.start_sample = max(round(self._timeline.position(0)), 0)
        self.first_slot, self.frequency_offset_hz = self._timeline.first_number, self._timeline.frequency_hz

    def _describe(self, timeline: Timeline) -> None:
        if timeline.from_corner:
            log.info(_FROM_CORNER)
        if timeline.framing.equal_prefixes:
            log.info("its prefixes are all equally long, as Sionna makes them, and not the standard's")
        elif timeline.framing.carrier_hz == 0 != self._framing.carrier_hz:
            log.info("the symbols' phases were left alone, so it is read with carrier_hz = 0")
        if timeline.turn:
            log.warning(
                "the symbols' phases do not follow carrier_hz = %.0f, so they are turned as the data show; "
                "state the cell's carrier frequency",
                self._framing.carrier_hz,
            )

    def batches(self, size: int) -> Iterator[list[Slot]]:
        tracker = Tracker(self._waveform, self._timeline, self._schedule)
        yield from filter(None, tracker.batches(size))
        _warn_of_grants_beyond(self._schedule, tracker.end, self._waveform.name)


def _stated_rate(arrays: Mapping[str, StoredArray]) -> float | None:
    rates = [
        arrays[name].read().real.item()
        for name in RATE_NAMES
        if name in arrays and np.prod(arrays[name].shape) == 1
    ]
    return rates[0] if rates and 1e3 <= rates[0] <= 1e11 else None


def _is_arrays(path: Path) -> bool:
    return path.suffix.lower() in (*ARRAY_SUFFIXES, ".npy")


def _waveform(path: Path, antennas: int, datatype: Datatype | None) -> Waveform:
    if _is_arrays(path):
        return as_waveform(samples_among(named_arrays(path, ())[1], path), antennas)
    return open_sigmf(path, datatype) or open_raw(path, antennas, datatype)


def open_recording(
    source: Source,
    scenario: Scenario,
    schedule: Schedule,
    sample_rate: float | None,
    datatype: str | None,
    start_sample: int | None,
) -> Recorded:
    antennas = scenario.settings.antennas
    asked = None if datatype is None else Datatype.required(datatype, "the datatype")
    if isinstance(source, Mapping) or (len(source) == 1 and _is_arrays(source[0])):
        names = (
            [str(name).lower() for name in source]
            if isinstance(source, Mapping) and "y" not in source
            else ["y", *BESIDE]
        )
        path, arrays = named_arrays(source if isinstance(source, Mapping) else source[0], names)
        if asked:
            raise InputError(f"{path} holds arrays, which have their own type; leave out the datatype")
        samples = samples_among(arrays, path)
        is_long = max(samples.shape) > 12 * schedule.width * SLOT_SYMBOLS
        if sample_rate is None and not (is_long and _stated_rate(arrays)):
            if start_sample is not None:
                raise InputError(
                    f"{path} is read as a grid, which has no start_sample; give --sample-rate too"
                )
            return _Grids(path, arrays, scenario, schedule)
        waveform: Waveform = as_waveform(samples, antennas)
        waveform.rate = _stated_rate(arrays)
    elif len(source) == 1:
        waveform = _waveform(source[0], antennas, asked)
    elif not source or antennas % len(source):
        raise InputError(
            f"{len(source)} files cannot hold the scenario's {antennas} antennas in equal shares"
        )
    else:
        waveform = SideBySide(source[0], [_waveform(path, antennas // len(source), asked) for path in source])
    return _Samples(waveform, scenario, schedule, sample_rate, start_sample)
