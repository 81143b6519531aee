"""The slots of time samples. Their start, numbers, frequency and grants are found, and then followed."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

from duidd.core.interfaces.recording import TimeSamples
from duidd.core.nr.ofdm import Framing
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import diagnosis
from duidd.studies.radio.timing.confirmation import Found
from duidd.studies.radio.timing.lock import Lock
from duidd.studies.radio.timing.presence import SURE, is_drowned
from duidd.studies.radio.timing.shift import ShiftSearch, by_loudness
from duidd.studies.radio.timing.slots import Slot, allocations_of
from duidd.studies.radio.timing.source import (
    FROM_CORNER,
    Heard,
    Listen,
    SlotSource,
    overlapping,
    warn_of_grants_outside,
)
from duidd.studies.radio.timing.synchronisation import Synchroniser
from duidd.studies.radio.timing.timeline import Timeline, read_slots
from duidd.studies.radio.timing.verdict import Trial

_FAINT = 10 * SURE  # the surprise of all the slots that were examined
_AROUND = 8  # slots
_OTHER_SHIFTS = 4  # of a log, under which the slots are searched


class WaveformSlots(SlotSource):
    def __init__(
        self,
        waveform: TimeSamples,
        scenario: Scenario,
        schedule: Schedule,
        rate: float | None,
        start: int | None,
    ) -> None:
        assert scenario.pusch
        self._waveform, self.schedule, self._start, self.files = waveform, schedule, start, waveform.files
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
        self._timeline = Timeline(
            framing, schedule, start or 0, schedule.number(0) or self._user.carrier.slot_number
        )
        if not self._timeline.is_whole(0, waveform.length):
            after = f" after sample {start:,}" if start else ""
            raise InputError(
                f"{name} has {max(waveform.length - (start or 0), 0):,} samples{after}, but a slot has "
                f"{framing.elapsed(0):,.0f}"
            )
        end = self._timeline.end(waveform.length)
        self._take(replace(self._timeline, schedule=overlapping(schedule, end, framing.slots_a_frame)))

    def _take(self, timeline: Timeline) -> None:
        self._timeline, self.schedule = timeline, timeline.schedule
        recorded = round(sum(map(len, self._waveform.runs)) / self._framing.elapsed(0))
        self.frames = min(len(timeline.granted(0, self._waveform.length)), recorded)

    def _readings(self) -> list[Timeline]:
        """The standard's; tuned off the carrier, if the file says so; Sionna's; and under interference."""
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
        first = self.schedule.at(plain.granted(0, self._waveform.length)[0])[0][0].user
        differs = bool(first.n_start_bwp or first.symbols.start or self.schedule.slots)
        readings += [replace(plain, from_corner=True)] * differs
        if framing.size % 1 == 0:
            readings.append(
                replace(
                    plain, framing=replace(framing, carrier_hz=0, equal_prefixes=True), from_corner=differs
                )
            )
        return readings + [replace(readings[0], is_drowned=True)] * (self._waveform.antennas > 1)

    def synchronise(self, trial: Trial) -> None:
        synchroniser = Synchroniser(self._waveform, trial, self._start is not None)
        readings = self._readings()
        loudest = functools.cache(functools.partial(self._loudest_steps, readings[0]))
        found = synchroniser.find(readings, self._at_other_shifts(readings[0], loudest))
        if not (found and found.decoded):
            found = self._diagnosed(found, synchroniser, readings)
        if found:
            clearest = allocations_of([self._slot(found.timeline, found.clearest)], self.schedule)
            drowned = found.timeline.is_drowned or any(map(is_drowned, clearest))
            self._take(replace(self._with_its_shift(found, loudest, trial), is_drowned=drowned))
            self._describe(self._timeline)
        self.start_sample = max(round(self._timeline.position(0)), 0)
        self.first_slot, self.frequency_offset_hz = self._timeline.first_number, self._timeline.frequency_hz

    def _slot(self, timeline: Timeline, index: int) -> Slot:
        return read_slots(self._waveform, timeline, [index])[0]

    def _loudest_steps(self, reading: Timeline) -> list[int]:
        """Of the log's shift. Each comes with the next, since a slot may begin late in the reading's."""
        slots = (self._slot(reading, index) for index in range(reading.end(self._waveform.length)))
        return list(
            dict.fromkeys(step + late for step in by_loudness(reading.schedule, slots) for late in (0, 1))
        )

    def _at_other_shifts(self, reading: Timeline, loudest: Callable[[], list[int]]) -> Iterator[Timeline]:
        schedule = reading.schedule
        for step in filter(None, loudest()[:_OTHER_SHIFTS] if schedule.slots else range(schedule.cycle)):
            yield replace(reading, schedule=schedule.shifted(schedule.shift + step))

    def _with_its_shift(self, found: Found, loudest: Callable[[], list[int]], trial: Trial) -> Timeline:
        timeline, schedule = found.timeline, found.timeline.schedule
        if not schedule.slots and schedule.cycle == 1:
            return timeline
        read, end = functools.partial(self._slot, timeline), timeline.end(self._waveform.length)
        near = max(found.clearest - _AROUND, 0)  # a jump on either side then spoils only some of the trials
        search = ShiftSearch(schedule, read, end, near, self._framing.slots_a_frame, trial)
        taken = schedule.shift - self.schedule.shift
        best, _ = search.likeliest(lambda: [step - taken for step in (0, *loudest())], timeline.first_number)
        return replace(timeline, schedule=best)

    def _diagnosed(
        self, found: Found | None, synchroniser: Synchroniser, readings: list[Timeline]
    ) -> Found | None:
        """Where nothing has decoded: a signal far off the carrier, what was `found`, or why nothing was."""
        doctor, is_stated = diagnosis.Doctor(self._waveform, self._timeline), self._start is not None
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
        if found and not cause:
            return found
        cause = cause or diagnosis.NO_MATCH + self._waveform.advice
        self.trouble = f"{diagnosis.tried(readings, self._user, is_stated)}; {cause}"
        if not is_stated:
            raise InputError(f"no slot was found in {self._waveform.name}: {self.trouble}")
        return None

    def _describe(self, timeline: Timeline) -> None:
        if timeline.from_corner:
            log.info(FROM_CORNER)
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

    def follow(self, size: int, listen: Listen[Heard], trial: Trial) -> Iterator[list[Heard]]:
        lock = Lock[Heard](self._waveform, self._timeline, trial, size)
        yield from lock.follow(listen)
        warn_of_grants_outside(self.schedule, lock.timeline.end(self._waveform.length), self._waveform.name)
