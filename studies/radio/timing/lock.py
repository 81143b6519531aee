"""Reading a waveform's slots in order. The lock is a hypothesis that decoding confirms.

While blocks pass, it stays. Slots in which none passes are held back. When they have become several, they are
searched again in time and frequency, nearest first. Only a timeline that decodes them replaces the lock, so
silence changes nothing. They are then read again, so a jump costs only the slots that it touches.

Threads decode ahead with the present timeline, and what they have done is dropped when that changes. All
decisions follow the order of the slots, so none depends on how far ahead the threads were.
"""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Generic

import numpy as np

from duidd.core.interfaces.recording import TimeSamples
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.timing import acquisition
from duidd.studies.radio.timing.confirmation import Examiner, Found
from duidd.studies.radio.timing.shift import DOUBTED, ShiftSearch
from duidd.studies.radio.timing.slots import Slot
from duidd.studies.radio.timing.source import Heard, Listen
from duidd.studies.radio.timing.timeline import Timeline, loudness, read_slots
from duidd.studies.radio.timing.tracking import Clock
from duidd.studies.radio.timing.verdict import Trial

_LEAST_FAILURES, _MOST_BATCHES = 4, 8  # that are held back; each look in vain doubles their number
_LONGEST_BATCH = 64  # slots from its first to its last, over which the clock is not corrected
_SEARCHED_SLOTS, _MOST_FRAMES = 3, 20
_MOST_INSERTED = 2  # slots. Radios drop samples, so any other jump is taken for that


class Lock(Generic[Heard]):
    def __init__(self, waveform: TimeSamples, timeline: Timeline, trial: Trial, size: int) -> None:
        """A batch has at most `size` slots."""
        self._waveform, self._trial, self._size = waveform, trial, size
        self._clock, self._origin = Clock(timeline), timeline.position(0)
        self._next = 0  # the index from which slots are still to be read
        self._settled = 0  # the index after the last slot that was given out
        self._held: list[Heard] = []
        self._patience, self._jumped_at = _LEAST_FAILURES, -1

    @property
    def timeline(self) -> Timeline:
        return self._clock.timeline

    def follow(self, listen: Listen[Heard]) -> Iterator[list[Heard]]:
        """The slots that have grants and lie whole in the file."""
        try:
            while (yield from self._until_it_changes(listen)):
                pass
        except InputError:  # what comes before a fault in the file is still of use
            yield from self._release(len(self._held))
            raise

    def _until_it_changes(self, listen: Listen[Heard]) -> Generator[list[Heard], None, bool]:
        """Reads with one timeline. Returns whether there is more to read."""
        timeline = self.timeline
        with contextlib.closing(listen(self._batches(timeline, self._next))) as batches:
            for batch in batches:
                self._next = batch[-1].slot.index + 1
                self._clock.observe(timeline, batch)
                self._held += batch
                confirmed = [count for count, each in enumerate(self._held, 1) if each.good]
                yield from self._release(max(confirmed, default=0))
                if len(self._held) >= self._patience and (yield from self._doubt()):
                    return True
                if self._clock.has_left(timeline, self._next):
                    return True
        return bool(self._held) and (yield from self._doubt())

    def _release(self, count: int) -> Iterator[list[Heard]]:
        if count:
            released, self._held = self._held[:count], self._held[count:]
            self._settled = released[-1].slot.index + 1
            yield released

    def _doubt(self) -> Generator[list[Heard], None, bool]:
        """Takes a new lock if the slots that are held back give one, and else gives them up."""
        first, old = self._held[0].slot.index, self.timeline
        earliest = old.position(self._settled) - old.framing.elapsed(0) / 2
        found = None if self._settled == self._jumped_at else self._look_again(first, earliest)
        if not found:
            self._patience = min(2 * self._patience, max(_MOST_BATCHES * self._size, _LEAST_FAILURES))
            yield from self._release(len(self._held))
            return False
        new, index = found.timeline, found.clearest
        log.info(
            "from slot %d on, the signal comes %+.0f samples and %+.0f Hz from where it was; it is followed",
            *(first, new.position(index) - old.position(index), new.frequency_hz - old.frequency_hz),
        )
        self._clock = Clock(replace(new, anchor=index, start=new.position(index)))
        self._held, self._next = [], max(first, new.index_at(max(earliest, 0)))
        self._patience, self._jumped_at = _LEAST_FAILURES, self._settled
        return True

    def _look_again(self, first: int, earliest: float) -> Found | None:
        """The nearest that decodes."""
        examiner = Examiner(self._waveform, self._trial, failed=self.timeline)
        for candidate, indices in self._candidates(first, earliest):
            found = examiner.examine(candidate, indices, is_searched=candidate is not self.timeline)
            if (
                found
                and found.timeline.schedule.slots
                and found.timeline.distance(self.timeline, first)[1] > 1
            ):
                found = self._in_its_frame(found)
            if found and found.decoded:
                return found
        return None

    def _in_its_frame(self, found: Found) -> Found:
        """The DMRS repeats in every radio frame, so only the log can show that whole ones came or went."""
        timeline, frame = found.timeline, found.timeline.framing.slots_a_frame

        def read(index: int) -> Slot:
            return read_slots(self._waveform, timeline, [index])[0]

        end = timeline.end(self._waveform.length)
        search = ShiftSearch(timeline.schedule, read, end, found.clearest, frame, self._trial)
        steps = [-frame] * (found.clearest - frame >= self._settled)
        step = search.best_of(0, [*steps, *range(frame, _MOST_FRAMES * frame, frame)])
        if step and search.share(step) >= DOUBTED:
            later = replace(timeline, anchor=timeline.anchor + step)
            return Found(later, found.clearest + step, found.surprise, search.share(step))
        return found

    def _candidates(self, first: int, earliest: float) -> Iterator[tuple[Timeline, Sequence[int]]]:
        """The same place, and then a search within half a slot of each whole number of dropped slots."""
        timeline, framing = self.timeline, self.timeline.framing
        length, latest = framing.elapsed(0), timeline.position(self._next + 1)
        powers: dict[int, float] = {}  # by the index that a place had so far

        def loud_slots(dropped: int) -> list[int]:
            """The earliest, since a later one may lie behind a second jump."""
            start = max(first, timeline.index_at(earliest) + dropped)
            stop = min(latest, self._waveform.length + length / 2) + dropped * length
            places = [each - dropped for each in timeline.granted(start, round(stop))]
            powers.update({each: loudness(self._waveform, timeline, each) for each in {*places} - {*powers}})
            middle = float(np.mean([powers[each] for each in places] or 0))
            ranked = sorted(places, key=lambda each: -min(powers[each], middle))
            return sorted(each + dropped for each in ranked[:_SEARCHED_SLOTS])

        yield timeline, loud_slots(0)
        reach = framing.slots_a_frame * timeline.counts_on
        for dropped in sorted(
            {0, *range(-_MOST_INSERTED, reach - _MOST_INSERTED)}, key=lambda n: abs(n - 0.1)
        ):
            if indices := loud_slots(dropped):
                start = timeline.position(indices[0] - dropped) - length / 2
                around = replace(timeline, anchor=indices[0], start=start)
                yield acquisition.search(self._waveform, around, indices, 1, keeps_numbers=True)[0], indices

    def _batches(self, timeline: Timeline, first: int) -> Iterator[list[Slot]]:
        for stretch in _without_gaps(self._waveform.runs):
            start = max(first, timeline.index_at(stretch.start)) if stretch.start else first
            granted, done = timeline.granted(start, stretch.stop), 0
            while indices := granted[done : done + self._size]:
                indices = [each for each in indices if each - indices[0] < _LONGEST_BATCH]
                done += len(indices)
                try:
                    slots = read_slots(self._waveform, timeline, indices, self._origin)
                except InputError:
                    yield from (
                        read_slots(self._waveform, timeline, [each], self._origin) for each in indices
                    )
                    raise
                yield slots


def _without_gaps(runs: Sequence[range]) -> list[range]:
    joined: list[range] = []
    for run in runs:
        if joined and joined[-1].stop == run.start:
            joined[-1] = range(joined[-1].start, run.stop)
        else:
            joined.append(run)
    return joined
