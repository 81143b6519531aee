"""Finding a waveform's first whole slot, its number and the frequency offset.

Each way of reading the file gives some *candidates*: what the scenario states, and then what a search finds.
A candidate's timing and frequency are fitted to its pilots. Pilots cannot tell frequencies apart that differ
by one turn between two DMRS symbols, so the last word has a trial of decoding.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duidd.studies.radio.formats.waveforms import Waveform
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import acquisition
from duidd.studies.radio.timing.presence import SURE, Evidence, evidence_of, is_convincing, total_surprise
from duidd.studies.radio.timing.slots import Allocation, Slot, allocations_of
from duidd.studies.radio.timing.timeline import Timeline, hertz, read_slots

Trial = Callable[[list[Slot]], float]  # the share of these slots' blocks that decode

_BLOCKS = (2, 6, 24)  # slots that are searched together, for ever weaker signals
_LATER_BLOCKS, _PROBES = 3, 4000  # of the loudest stretches, if the recording begins with silence
_CANDIDATES, _TRIED_SLOTS = 2, 3
_SHIFTS = np.linspace(-0.75, 0.75, 7)  # subcarriers
_GOOD_ENOUGH = 0.7
_BLIND_PERIOD = 0.1  # turns a symbol that the link can find from the data, where there is one DMRS symbol


class Found(NamedTuple):
    timeline: Timeline
    surprise: float
    decoded: float  # the share of the blocks that were tried


def mean_offsets(found: Sequence[Evidence], least: float = SURE) -> np.ndarray | None:
    """Of the streams that show, in turns a symbol and a subcarrier."""
    offsets = np.concatenate([each.offsets[each.surprise > least] for each in found] or [np.zeros((0, 2))])
    return np.asarray(offsets.mean(axis=0), float) if len(offsets) else None


class Synchroniser:
    def __init__(self, waveform: Waveform, schedule: Schedule, trial: Trial, start_is_stated: bool) -> None:
        self._waveform, self._schedule = waveform, schedule
        self._trial, self._start_is_stated = trial, start_is_stated

    def find(self, readings: Sequence[Timeline]) -> Found | None:
        """The first that decodes, or else the one whose pilots are most convincing."""
        undecoded: list[Found] = []
        for indices in self._blocks(readings[0]):
            for reading in readings:
                for candidate in self._candidates(reading, indices):
                    found = self.examine(candidate, indices, [each.timeline for each in undecoded])
                    if found and found.decoded:
                        return found
                    undecoded += filter(None, [found])
            if len(indices) == _BLOCKS[-1] and undecoded:
                break
        return max(undecoded, key=lambda each: each.surprise, default=None)

    def _whole(self, timeline: Timeline, indices: Sequence[int]) -> list[int]:
        return [index for index in indices if timeline.is_whole(index, self._waveform.length)]

    def _blocks(self, timeline: Timeline) -> Iterator[list[int]]:
        count = round((self._waveform.length - timeline.start) / timeline.framing.elapsed(0)) + 1
        slots = self._schedule.slots or range(count)
        slots = slots[: max(1, np.searchsorted(slots, count) if self._schedule.slots else count)]
        for size in dict.fromkeys(min(size, len(slots)) for size in _BLOCKS):
            yield list(slots[:size])
        size = _BLOCKS[-1]
        probes = range(size, len(slots), max(2, len(slots) // _PROBES))
        loudness = {place: self._loudness(timeline, slots[place]) for place in probes}
        for _ in range(_LATER_BLOCKS):
            if loudness:
                loudest = max(loudness, key=loudness.__getitem__)
                yield list(slots[loudest - 2 : loudest - 2 + size])
                loudness = {place: power for place, power in loudness.items() if abs(place - loudest) > size}

    def _loudness(self, timeline: Timeline, index: int) -> float:
        samples = self._waveform.read(round(timeline.position(index + 1)), round(2 * timeline.framing.size))
        return float(np.nan_to_num(np.var(samples, axis=1, dtype=complex).real.sum(), posinf=0))

    def _candidates(self, reading: Timeline, indices: list[int]) -> Iterator[Timeline]:
        yield reading
        if self._start_is_stated:
            others = [replace(reading, first_number=each) for each in range(reading.framing.slots_a_frame)]
            yield max(
                others, key=lambda each: total_surprise(self._look(each, self._whole(each, indices))[1])
            )
        else:
            around = acquisition.from_the_beginning(reading)
            yield from acquisition.search(self._waveform, around, self._schedule, indices, _CANDIDATES)

    def _look(self, timeline: Timeline, indices: Sequence[int]) -> tuple[list[Allocation], list[Evidence]]:
        allocations = allocations_of(read_slots(self._waveform, timeline, indices), self._schedule)
        return allocations, evidence_of(allocations)

    def examine(
        self, timeline: Timeline, indices: Sequence[int], failed: Sequence[Timeline] = ()
    ) -> Found | None:
        """None if neither its pilots nor its blocks bear it out."""
        indices = self._whole(timeline, indices)
        allocations, found = self._look(timeline, indices)
        if total_surprise(found) < 1:
            return None
        timeline = self._best_counting(timeline, indices)
        allocations, found = self._look(timeline, indices)
        ranked = sorted(zip(allocations, found, strict=True), key=lambda pair: -pair[1].surprise.sum())
        clearest = list(dict.fromkeys(allocation.slot.index for allocation, _ in ranked))
        is_strong = ranked[0][1].surprise.max() > 20 * SURE
        timeline = self._fitted(timeline, sorted(clearest[:_TRIED_SLOTS] if is_strong else clearest))
        allocations, found = self._look(timeline, indices)
        decoded, tried = 0.0, sorted(clearest[:_TRIED_SLOTS])
        if not any(_alike(timeline, each) for each in failed) or len(indices) == _BLOCKS[-1]:
            timeline, decoded = self._by_decoding(timeline, tried, _period(allocations), is_convincing(found))
        return Found(timeline, total_surprise(found), decoded) if decoded or is_convincing(found) else None

    def _best_counting(self, timeline: Timeline, indices: Sequence[int]) -> Timeline:
        """Sionna gives every slot one number. A search finds that number in one of the slots."""
        fixed = [replace(timeline, first_number=timeline.number(index), counts_on=False) for index in indices]
        allocations, found = self._look(timeline, indices)
        showing = {
            each.slot.index for each, own in zip(allocations, found, strict=True) if own.surprise.max() > SURE
        }
        if not showing or len({timeline.number(index) for index in showing}) > 1:
            return timeline
        rival = fixed[list(indices).index(min(showing))]
        return (
            rival
            if total_surprise(self._look(rival, indices)[1]) > total_surprise(found) + SURE
            else timeline
        )

    def _fitted(self, timeline: Timeline, indices: Sequence[int]) -> Timeline:
        """A frequency offset weakens the pilots within a symbol, which gives it roughly but with no alias."""
        spacing_hz, base = timeline.framing.spacing_hz, timeline.frequency_hz

        def power(shift: float) -> float:
            _, found = self._look(replace(timeline, frequency_hz=base + shift * spacing_hz), indices)
            return sum(float(own.share.sum()) for own in found)

        peak = max(_SHIFTS, key=power)
        for reach in (0.3, 0.3):
            low, middle, high = (power(peak + side * reach) for side in (-1, 0, 1))
            if low + high < 2 * middle:
                peak += float(np.clip(reach * (high - low) / (2 * (2 * middle - low - high)), -reach, reach))
        timeline = replace(timeline, frequency_hz=base + peak * spacing_hz)
        offsets = mean_offsets(self._look(timeline, indices)[1], least=1)
        if offsets is None or self._start_is_stated:
            return timeline
        return replace(timeline, start=timeline.start + offsets[1] * timeline.framing.size)

    def _centred(self, timeline: Timeline, indices: Sequence[int]) -> float:
        """The turn from symbol to symbol that the pilots still show."""
        offsets = mean_offsets(self._look(timeline, indices)[1], least=1)
        return 0.0 if offsets is None else float(offsets[0])

    def _by_decoding(
        self, timeline: Timeline, indices: Sequence[int], period: float, is_sure: bool
    ) -> tuple[Timeline, float]:
        framing = timeline.framing

        def shifted(base: Timeline, periods: float) -> Timeline:
            turn = self._centred(base, indices) + periods * period
            return replace(base, frequency_hz=base.frequency_hz + hertz(turn, framing))

        def tried(each: Timeline) -> tuple[Timeline, float]:
            return each, self._trial(read_slots(self._waveform, each, indices))

        unturned = [replace(timeline, framing=replace(framing, carrier_hz=0))] * bool(framing.carrier_hz)
        near = itertools.chain(
            (shifted(each, 0) for each in (timeline, *unturned)),
            (shifted(timeline, periods) for periods in (-0.5, 0.5, -1, 1) if is_sure),
        )
        best = tried(next(near))
        for each in near:
            if best[1] >= _GOOD_ENOUGH:
                break
            best = max(best, tried(each), key=lambda pair: pair[1])
        if best[1] or not is_sure:
            return best
        for periods in range(
            1, round(1 / period)
        ):  # the symbols' phases may follow another carrier frequency
            turned, decoded = tried(
                replace(timeline, turn=self._centred(timeline, indices) + periods * period)
            )
            if decoded:
                return turned, decoded
        return best


def _period(allocations: Sequence[Allocation]) -> float:
    """Turns a symbol that the pilots cannot tell from none."""
    dmrs = allocations[0].dmrs
    gaps = np.diff(dmrs.pilot_symbols[:: dmrs.length])
    return 1 / gaps.min() if len(gaps) else _BLIND_PERIOD


def _alike(one: Timeline, other: Timeline) -> bool:
    same_reading = all(
        getattr(one, key) == getattr(other, key) for key in ("framing", "first_number", "from_corner")
    )
    return same_reading and abs(one.start - other.start) < one.framing.prefix / 2
