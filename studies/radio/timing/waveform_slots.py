"""The slots of time samples. Their start, numbers and frequency are found, and then followed."""

from collections.abc import Iterator
from dataclasses import replace

from duidd.core.nr.ofdm import Framing
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.formats.waveforms import Waveform
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import diagnosis
from duidd.studies.radio.timing.presence import SURE
from duidd.studies.radio.timing.slots import Slot
from duidd.studies.radio.timing.source import FROM_CORNER, SlotSource, warn_of_grants_beyond
from duidd.studies.radio.timing.synchronisation import Synchroniser, Trial
from duidd.studies.radio.timing.timeline import Timeline
from duidd.studies.radio.timing.tracking import Tracker

_FAINT = 10 * SURE  # the surprise of all the slots that were examined


class WaveformSlots(SlotSource):
    def __init__(
        self,
        waveform: Waveform,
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
        first = self.schedule.at((self.schedule.slots or [0])[0])[0][0].user
        differs = bool(first.n_start_bwp or first.symbols.start or self.schedule.slots)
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
        synchroniser = Synchroniser(self._waveform, self.schedule, trial, is_stated)
        found = synchroniser.find(readings)
        if not (found and found.decoded):
            doctor = diagnosis.Doctor(self._waveform, self._timeline, self.schedule)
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

    def batches(self, size: int) -> Iterator[list[Slot]]:
        tracker = Tracker(self._waveform, self._timeline, self.schedule)
        yield from filter(None, tracker.batches(size))
        warn_of_grants_beyond(self.schedule, tracker.end, self._waveform.name)
