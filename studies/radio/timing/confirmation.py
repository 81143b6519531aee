"""From a rough timeline to one that decodes.

Its timing and frequency are fitted to its pilots. Pilots cannot tell frequencies apart that differ by one
turn between two DMRS symbols, and they also match where no slot begins. So decoding has the last word.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.recording import TimeSamples
from duidd.core.nr.dmrs import DmrsLayout
from duidd.studies.radio.timing.presence import SURE, Evidence, evidence_of, is_convincing, total_surprise
from duidd.studies.radio.timing.slots import Allocation, allocations_of
from duidd.studies.radio.timing.timeline import Timeline, read_slots
from duidd.studies.radio.timing.verdict import Trial, mean_offsets, share_decoded

_GOOD_ENOUGH = 0.7  # a share of decoded blocks after which nothing else is tried
_TRIED_SLOTS = 3
_SHIFTS = np.linspace(-0.75, 0.75, 7)  # subcarriers
_ALIASES = (-0.5, 0.5, -1, 1, -2, 2)  # periods
_WEAKER = 0.9  # times the power of another timeline's pilots in the same slots
_BLIND_PERIOD = 0.1  # turns a symbol that the link can find from the data, where there is one DMRS symbol


class Found(NamedTuple):
    timeline: Timeline
    clearest: int  # the index of a slot
    surprise: float
    decoded: float  # the share of the blocks that were tried


class Examiner:
    """It decodes no two timelines that are alike, and none that is like one that has `failed` before."""

    def __init__(
        self, waveform: TimeSamples, trial: Trial, keeps_start: bool = False, failed: Timeline | None = None
    ) -> None:
        self._waveform, self._trial, self._keeps_start = waveform, trial, keeps_start
        self._failed = [failed] if failed else []
        self._doubts_phases = failed is None  # what has decoded once has settled them
        self._powers = defaultdict[tuple[object, ...], list[float]](list)  # of the pilots that were sure

    def look(
        self, timeline: Timeline, indices: Sequence[int], with_data: bool = False
    ) -> tuple[list[Allocation], list[Evidence]]:
        """At the pilots of those slots that are whole."""
        whole = [index for index in indices if timeline.is_whole(index, self._waveform.length)]
        allocations = allocations_of(read_slots(self._waveform, timeline, whole), timeline.schedule)
        return allocations, evidence_of(allocations, with_data)

    def examine(self, timeline: Timeline, indices: Sequence[int], is_searched: bool) -> Found | None:
        """None if neither its pilots nor its blocks bear it out. A search finds faint pilots in noise."""
        allocations, found = self.look(timeline, indices)
        if total_surprise(found) < (SURE if is_searched else 1):
            return None
        ranked = sorted(zip(allocations, found, strict=True), key=lambda pair: -pair[1].surprise.sum())
        clearest = list(dict.fromkeys(allocation.slot.index for allocation, _ in ranked))
        tried, period = sorted(clearest[:_TRIED_SLOTS]), _period(allocations[0].dmrs)
        fitting = tried if ranked[0][1].surprise.max() > 20 * SURE else sorted(clearest)

        best = self._decoded(self._centred(timeline, fitting), tried, period)
        if best[1] < _GOOD_ENOUGH:
            timeline = self._centred(self._roughly_tuned(timeline, fitting), fitting)
            found = self.look(timeline, indices)[1]
            is_sure = is_convincing(found) and self._fits_best(timeline, indices, found)
            for rival in self._rivals(timeline, fitting, period, is_sure):
                best = max(best, self._decoded(rival, tried, period), key=lambda pair: pair[1])
                if best[1] >= _GOOD_ENOUGH or (best[1] and rival.turn):
                    break
        if not (best[1] or is_convincing(found)):
            return None
        return Found(best[0] if best[1] else timeline, clearest[0], total_surprise(found), best[1])

    def _fits_best(self, timeline: Timeline, indices: Sequence[int], found: Sequence[Evidence]) -> bool:
        """Rivals are dear, so it gets none if an earlier timeline had the same pilots or clearer ones."""
        power = sum(float(own.share.sum()) for own in found)
        earlier = self._powers[timeline.schedule, *indices]
        is_best = power not in earlier and power > _WEAKER * max(earlier, default=-np.inf)
        earlier.append(power)
        return is_best

    def _rivals(
        self, timeline: Timeline, indices: Sequence[int], period: float, is_sure: bool
    ) -> Iterator[Timeline]:
        """That the pilots cannot tell from it, nearest first."""
        yield timeline
        if self._doubts_phases and timeline.framing.carrier_hz:
            yield self._centred(replace(timeline, framing=replace(timeline.framing, carrier_hz=0)), indices)
        if is_sure:
            yield from (timeline.corrected(each * period, 0) for each in _ALIASES)
        if is_sure and self._doubts_phases:  # the symbols' phases may follow another carrier frequency
            yield from (replace(timeline, turn=each * period) for each in range(1, round(1 / period)))

    def _decoded(self, timeline: Timeline, indices: list[int], period: float) -> tuple[Timeline, float]:
        """The timeline as its good blocks correct it, and their share."""
        if self._has_failed(timeline, indices[0], period):
            return timeline, 0
        verdicts = self._trial(read_slots(self._waveform, timeline, indices))
        corrected = self._corrected(timeline, *mean_offsets([each for each in verdicts if each.good]))
        # A block on the verge of decoding may pass by luck. That makes no failed timeline a new one.
        is_new = self._doubts_phases or not self._has_failed(corrected, indices[0], period)
        share = share_decoded(verdicts) * is_new
        self._failed += [timeline] * (not share)
        return corrected, share

    def _has_failed(self, timeline: Timeline, index: int, period: float) -> bool:
        def reading(each: Timeline) -> tuple[object, ...]:
            return (
                each.framing,
                each.schedule,
                each.number(index),
                each.counts_on,
                each.from_corner,
                each.turn,
            )

        distances = (
            timeline.distance(each, index) for each in self._failed if reading(each) == reading(timeline)
        )
        return any(turns < period / 4 and prefixes < 1 / 4 for turns, prefixes in distances)

    def _corrected(self, timeline: Timeline, turn: float, delay: float) -> Timeline:
        return timeline.corrected(turn, 0 if self._keeps_start else delay)

    def _centred(self, timeline: Timeline, indices: Sequence[int]) -> Timeline:
        """Without the offsets that its pilots show."""
        found = self.look(timeline, indices, with_data=True)[1]
        offsets = [own for each in found for own in each.offsets[each.surprise > 1].tolist()]
        return self._corrected(timeline, *np.mean(offsets, axis=0).tolist()) if offsets else timeline

    def _roughly_tuned(self, timeline: Timeline, indices: Sequence[int]) -> Timeline:
        """A frequency offset weakens the pilots within a symbol, which gives it roughly but with no alias."""

        def shifted(shift: float) -> Timeline:
            return replace(timeline, frequency_hz=timeline.frequency_hz + shift * timeline.framing.spacing_hz)

        def power(shift: float) -> float:
            return sum(float(own.share.sum()) for own in self.look(shifted(shift), indices)[1])

        peak = float(max(_SHIFTS, key=power))
        for reach in (0.3, 0.3):
            low, middle, high = (power(peak + side * reach) for side in (-1, 0, 1))
            if low + high < 2 * middle:
                peak += float(np.clip(reach * (high - low) / (2 * (2 * middle - low - high)), -reach, reach))
        return shifted(peak)


def _period(dmrs: DmrsLayout) -> float:
    """Turns a symbol that the pilots cannot tell from none."""
    gaps = np.diff(dmrs.pilot_symbols[:: dmrs.length])
    return 1 / gaps.min() if len(gaps) else _BLIND_PERIOD
