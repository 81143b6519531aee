"""The first lock on a waveform: its first whole slot, that slot's number, and the frequency offset.

A few slots are searched at first, and then ever more. Each way of reading the file gives some candidates:
what the scenario states, and what a search finds. The first that decodes is taken.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from duidd.core.interfaces.recording import TimeSamples
from duidd.studies.radio.timing import acquisition
from duidd.studies.radio.timing.confirmation import Examiner, Found
from duidd.studies.radio.timing.presence import SURE, total_surprise
from duidd.studies.radio.timing.timeline import Timeline, loudness
from duidd.studies.radio.timing.verdict import Trial

_FEW, _MANY = (2, 6), 24  # slots that are searched together, for ever weaker signals
_LATER_STRETCHES, _PROBES = 3, 1000  # the loudest, if the recording begins with silence
_CANDIDATES = 2


class Synchroniser:
    def __init__(self, waveform: TimeSamples, trial: Trial, start_is_stated: bool) -> None:
        self._waveform, self._trial, self._start_is_stated = waveform, trial, start_is_stated

    def find(self, readings: Sequence[Timeline], rivals: Iterable[Timeline] = ()) -> Found | None:
        """The first that decodes, or else the one whose pilots are most convincing.

        The `rivals` have the log at other shifts. They come before the search for a weak signal.
        """
        undecoded, examiner = list[Found](), self._examiner()
        for timelines, indices in self._stretches(readings, rivals):
            is_thorough = len(indices) > _FEW[-1]
            examiner = self._examiner() if is_thorough else examiner
            for timeline in timelines:
                for candidate in self._candidates(examiner, timeline, indices):
                    counted = _best_counting(examiner, candidate, indices)
                    found = examiner.examine(counted, indices, is_searched=candidate is not timeline)
                    if found and found.decoded:
                        return found
                    undecoded += filter(None, [found])
            if is_thorough and undecoded:
                break
        return max(undecoded, key=lambda each: each.surprise, default=None)

    def _examiner(self) -> Examiner:
        return Examiner(self._waveform, self._trial, self._start_is_stated)

    def _stretches(
        self, readings: Sequence[Timeline], rivals: Iterable[Timeline]
    ) -> Iterator[tuple[Sequence[Timeline], Sequence[int]]]:
        """The slots that are searched together, and in which ways."""
        slots = readings[0].granted(0, self._waveform.length)
        for size in dict.fromkeys(min(size, len(slots)) for size in _FEW):
            yield readings, slots[:size]
        for rival in rivals:
            yield [rival], rival.granted(0, self._waveform.length)[: _FEW[-1]]
        if len(slots) > _FEW[-1]:
            yield readings, slots[:_MANY]
        probes = range(_MANY, len(slots), max(1, len(slots) // _PROBES))
        powers = {place: loudness(self._waveform, readings[0], slots[place]) for place in probes}
        for _ in range(_LATER_STRETCHES):
            if powers:
                loudest = max(powers, key=powers.__getitem__)
                yield readings, slots[max(loudest - _MANY // 2, _MANY - 2) :][:_MANY]
                powers = {place: power for place, power in powers.items() if abs(place - loudest) > _MANY}

    def _candidates(
        self, examiner: Examiner, reading: Timeline, indices: Sequence[int]
    ) -> Iterator[Timeline]:
        yield reading
        if self._start_is_stated:
            others = [replace(reading, first_number=each) for each in range(reading.framing.slots_a_frame)]
            yield max([reading, *others], key=lambda each: total_surprise(examiner.look(each, indices)[1]))
        else:
            around = acquisition.from_the_beginning(reading)
            yield from acquisition.search(self._waveform, around, indices, _CANDIDATES)


def _best_counting(examiner: Examiner, timeline: Timeline, indices: Sequence[int]) -> Timeline:
    """Sionna gives every slot one number. A search finds that number in one of the slots."""
    allocations, found = examiner.look(timeline, indices)
    showing = {
        each.slot.number for each, own in zip(allocations, found, strict=True) if own.surprise.max() > SURE
    }
    if len(showing) != 1:
        return timeline
    rival = replace(timeline, first_number=showing.pop(), counts_on=False)
    is_better = total_surprise(examiner.look(rival, indices)[1]) > total_surprise(found) + SURE
    return rival if is_better else timeline
