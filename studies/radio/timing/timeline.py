"""Where each slot lies in a waveform, and reading it from there."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from duidd.core.interfaces.recording import TimeSamples
from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.maths.offsets import SYMBOL, phasors
from duidd.core.nr.ofdm import Framing
from duidd.core.vectors.shuffles import as_pairs
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing.slots import Slot

SHORTFALL = 0.6  # of a prefix: what a slot may lack at either end and still be whole
_SPUR = 8.0  # times the power that the signal itself would give a mean of samples
_FOLD, _FOR_POWER = 16, 1024  # samples
_SLOTS_A_READ = 8  # at most, so that their samples stay in the cache


@dataclass(frozen=True)
class Timeline:
    """A hypothesis: the slot of the index `anchor` begins at the sample `start`, and the others follow."""

    framing: Framing
    schedule: Schedule
    start: float
    first_number: int  # in the radio frame, of the slot 0
    anchor: int = 0
    stretch: float = 1.0  # above 1 if the sample clock runs fast
    frequency_hz: float = 0
    turn: float = 0  # from symbol to symbol, beyond what the frequency and the carrier explain
    from_corner: bool = False
    counts_on: bool = True  # False if every slot has the first's number, as Sionna sends them
    is_drowned: bool = False  # by interference, so a search first turns every strong direction down

    def number(self, index: int) -> int:
        return (self.first_number + index * self.counts_on) % self.framing.slots_a_frame

    def nominal(self, index: int, since: int = 0) -> float:
        """Samples from one slot's start to another's, at the stated rate."""
        if self.counts_on:
            return self.framing.elapsed(self.first_number + since, index - since)
        return self.framing.elapsed(self.first_number) * (index - since)

    def position(self, index: int) -> float:
        return self.start + self.nominal(index, self.anchor) * self.stretch

    def index_at(self, sample: float) -> int:
        """Of the first whole slot from there on."""
        earliest = sample - SHORTFALL * self.framing.prefix
        index = self.anchor + math.floor((earliest - self.start) / (self.framing.elapsed(0) * self.stretch))
        while self.position(index) >= earliest:
            index -= 1
        while self.position(index) < earliest:
            index += 1
        return index

    def is_whole(self, index: int, stop: int) -> bool:
        return self.position(index + 1) <= stop + SHORTFALL * self.framing.prefix

    def end(self, stop: int) -> int:
        """The index after the last slot that ends before the sample `stop`."""
        index = self.index_at(stop)
        return index if self.is_whole(index - 1, stop) else index - 1

    def granted(self, first: int, stop: int) -> Sequence[int]:
        """The slots from the index `first` on that have grants, and end before the sample `stop`."""
        slots, end = self.schedule.slots, self.end(stop)
        if slots is None:
            return range(first, end)
        return slots[bisect.bisect_left(slots, first) : bisect.bisect_left(slots, end)]

    def corrected(self, turn: float, delay: float) -> "Timeline":
        """For a signal that shows these offsets, which are those of `maths/offsets.py`."""
        return replace(
            self,
            start=self.start + delay * self.framing.size,
            frequency_hz=self.frequency_hz + turn * self.framing.spacing_hz / SYMBOL,
        )

    def distance(self, other: "Timeline", index: int) -> tuple[float, float]:
        """At this slot: in turns a symbol, and in prefixes."""
        turn = (self.frequency_hz - other.frequency_hz) * SYMBOL / self.framing.spacing_hz
        later = self.position(index) - other.position(index)
        return abs(turn + self.turn - other.turn), abs(later) / self.framing.prefix


def loudness(waveform: TimeSamples, timeline: Timeline, index: int) -> float:
    """The slot's power."""
    samples = waveform.read(round(timeline.position(index)), round(timeline.framing.elapsed(0)))
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(np.var(samples, axis=1, dtype=complex).real.sum(), posinf=0))


def _mean(samples: np.ndarray) -> np.ndarray:
    """Of [sample, antenna]. NumPy sums so short rows slowly, so BLAS sums long ones first."""
    whole = len(samples) // _FOLD
    folded = np.ones(whole, np.float32) @ as_pairs(samples[: whole * _FOLD]).reshape(whole, -1)
    rows = np.concatenate([folded.view(np.complex64).reshape(_FOLD, -1), samples[whole * _FOLD :]])
    return np.asarray(rows.sum(axis=0) / len(samples))


def spur_of(samples: np.ndarray, duty: float) -> np.ndarray:
    """Each antenna's constant where it stands out, else zero; NaN if the samples are not all finite.

    They are [sample, antenna], and the signal fills the share `duty` of their band.
    """
    mean, some = _mean(samples), samples[:: 1 + len(samples) // _FOR_POWER].T.copy()
    power, spur = np.mean(np.abs(some) ** 2, axis=1), np.abs(mean) ** 2
    return np.asarray(mean * (spur > _SPUR * (power - spur) / (duty * len(samples))))


def read_slots(
    waveform: TimeSamples, timeline: Timeline, indices: Sequence[int], origin: float = 0
) -> list[Slot]:
    """Neighbours are read together. Their lateness counts from a slot 0 at the sample `origin`."""
    slots: list[Slot] = []
    for run in np.split(np.array(indices, int), 1 + np.flatnonzero(np.diff(indices) != 1)):
        for first in range(0, len(run), _SLOTS_A_READ):
            slots += _read_run(waveform, timeline, run[first : first + _SLOTS_A_READ].tolist(), origin)
    return slots


def _interleaved(waveform: TimeSamples, start: int, count: int) -> np.ndarray:
    """[sample, antenna], as most files have them. Those are copied only at a gap or an end."""
    number = bisect.bisect_right(waveform.runs, start, key=lambda run: run.start) - 1
    if number >= 0 and start + count <= (run := waveform.runs[number]).stop:
        return np.ascontiguousarray(waveform.piece(number, start - run.start, count).T, np.complex64)
    return np.ascontiguousarray(waveform.read(start, count).T)


def _read_run(waveform: TimeSamples, timeline: Timeline, indices: list[int], origin: float) -> list[Slot]:
    framing, numbers = timeline.framing, list(map(timeline.number, indices))
    *positions, end = map(timeline.position, (*indices, indices[-1] + 1))
    margin = math.ceil(framing.prefix) + 4
    first = math.floor(positions[0]) - margin
    with np.errstate(over="ignore", invalid="ignore"):
        samples = _interleaved(waveform, first, math.ceil(end) + margin - first)
        spur = spur_of(samples, min(12 * framing.width / framing.size, 1) / 4)
    if not np.isfinite(spur).all() and not np.isfinite(samples).all():
        raise waveform.first_fault(samples.T, first)
    starts, shift = np.array(positions) - first, timeline.frequency_hz / framing.rate
    grids = framing.demodulate(
        samples, starts, np.array(numbers), timeline.stretch, shift, np.nan_to_num(spur)
    )
    if timeline.turn:
        grids *= phasors(-timeline.turn * np.arange(SLOT_SYMBOLS)[:, None])
    slots = []
    for index, number, position, grid in zip(indices, numbers, positions, grids, strict=True):
        lateness_s = (position - origin - timeline.nominal(index)) / framing.rate
        groups, from_corner = timeline.schedule.at(index), timeline.from_corner
        slots.append(Slot(index, number, grid, groups, from_corner, timeline.frequency_hz, lateness_s))
    return slots
