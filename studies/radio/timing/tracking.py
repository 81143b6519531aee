"""Reading a waveform's slots in order, while following its sample clock and its frequency."""

import bisect
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.formats.waveforms import Waveform
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import acquisition
from duidd.studies.radio.timing.presence import evidence_of, is_convincing
from duidd.studies.radio.timing.slots import Slot, allocations_of
from duidd.studies.radio.timing.synchronisation import mean_offsets
from duidd.studies.radio.timing.timeline import Timeline, hertz, read_slots

_SCATTER = 0.01  # of a symbol: how far a slot's mean delay lies from the clock's, by fading and by users
_DRIFT, _WANDER = 30e-6, 2e-9  # of the clock's rate: at first, and in each slot
_JITTER = 2e-4  # of a symbol, in each slot
_FREQUENCY_GAIN = 0.05
_SEARCH_EVERY = 16  # batches with no signal between two searches over all slot numbers


class _Clock:
    """A Kalman filter on a slot's start and on the clock's rate."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._covariance = np.diag([(_SCATTER * timeline.framing.size) ** 2, _DRIFT**2])

    def observe(self, index: int, offsets: np.ndarray) -> None:
        timeline, size = self.timeline, self.timeline.framing.size
        step = np.array([[1, timeline.nominal(index, timeline.anchor)], [0, 1]])
        noise = np.diag([(_JITTER * size) ** 2, _WANDER**2]) * abs(index - timeline.anchor)
        covariance = step @ self._covariance @ step.T + noise
        gains = covariance[0] / (covariance[0, 0] + (_SCATTER * size) ** 2)
        self._covariance = covariance - np.outer(gains, covariance[0])
        later, faster = gains * offsets[1] * size
        self.timeline = replace(
            timeline,
            anchor=index,
            start=timeline.position(index) + later,
            stretch=timeline.stretch + faster,
            frequency_hz=timeline.frequency_hz + _FREQUENCY_GAIN * hertz(offsets[0], timeline.framing),
        )


class Tracker:
    def __init__(self, waveform: Waveform, timeline: Timeline, schedule: Schedule) -> None:
        self._waveform, self._schedule, self._origin = waveform, schedule, timeline.position(0)
        self._clock, self._silent_batches = _Clock(timeline), 0
        self.end = 0  # the index after the last whole slot, once all are read
        self._stretches: list[range] = []  # of samples with no gap
        for run in waveform.runs:
            if self._stretches and self._stretches[-1].stop == run.start:
                self._stretches[-1] = range(self._stretches[-1].start, run.stop)
            else:
                self._stretches.append(run)

    def batches(self, size: int) -> Iterator[list[Slot]]:
        """The slots that have grants and lie whole in the file."""
        for stretch in self._stretches:
            self.end = max(self.end, self._clock.timeline.index_at(stretch.start)) if stretch.start else 0
            while indices := self._next(self.end, size, stretch.stop):
                try:
                    slots = self._read(indices, stretch.stop)
                except InputError:  # what comes before the fault is still of use
                    yield from (self._read([index], stretch.stop) for index in indices)
                    raise
                self.end = max(indices[-1], *(slot.index for slot in slots[-1:]), 0) + 1
                yield slots

    def _next(self, index: int, size: int, stop: int) -> list[int]:
        granted = self._schedule.slots
        wanted = (
            range(index, index + size)
            if granted is None
            else granted[bisect.bisect_left(granted, index) :][:size]
        )
        return [each for each in wanted if self._clock.timeline.is_whole(each, stop)]

    def _read(self, indices: list[int], stop: int) -> list[Slot]:
        slots = read_slots(self._waveform, self._clock.timeline, indices, self._origin)
        for slot in reversed(slots):
            if (offsets := mean_offsets(evidence_of(allocations_of([slot], self._schedule)))) is not None:
                self._clock.observe(slot.index, offsets)
                self._silent_batches = 0
                return slots
        if not self._found_again(indices):
            return slots
        timeline = self._clock.timeline
        indices = self._next(max(indices[0], timeline.anchor), len(indices), stop)
        return read_slots(self._waveform, timeline, indices, self._origin)

    def _found_again(self, indices: list[int]) -> bool:
        """After a silence the clock may have run away, and the radio may have dropped samples."""
        timeline, tried = self._clock.timeline, indices[:: 1 + len(indices) // 4]
        around = replace(
            timeline, anchor=indices[0], start=timeline.position(indices[0]) - timeline.framing.elapsed(0) / 2
        )
        is_near = self._silent_batches % _SEARCH_EVERY > 0 or not timeline.counts_on
        self._silent_batches += 1
        (found,) = acquisition.search(self._waveform, around, self._schedule, tried, 1, known=is_near)
        skipped = (found.first_number - timeline.first_number) % timeline.framing.slots_a_frame
        found = replace(
            found,
            first_number=timeline.first_number,
            anchor=indices[0] + skipped,
            frequency_hz=timeline.frequency_hz,
        )
        slots = read_slots(self._waveform, found, [index + skipped for index in tried])
        evidence = evidence_of(allocations_of(slots, self._schedule))
        jump = found.position(found.anchor) - timeline.position(found.anchor)
        if abs(jump) < timeline.framing.prefix / 4 or not is_convincing(evidence):
            return False
        log.info(
            "near slot %d the signal comes %+.0f samples from where it was expected; it is followed",
            indices[0],
            jump,
        )
        self._clock = _Clock(found)
        return True
