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
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing.slots import Slot

SHORTFALL = 0.6  # of a prefix: what a slot may lack at either end and still be whole
_SPUR = 8.0  # times the power that the signal itself would give a mean of samples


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


def without_spur(samples: np.ndarray, duty: float) -> np.ndarray:
    """A constant is taken out where it stands out. The signal fills the share `duty` of the sampled band."""
    mean = samples.mean(axis=1, keepdims=True)
    power = np.mean(np.abs(samples[:, :: 1 + samples.shape[1] // 4096]) ** 2, axis=1, keepdims=True)
    spur = np.abs(mean) ** 2
    is_spur = spur > _SPUR * (power - spur) / (duty * samples.shape[1])
    return samples - mean * is_spur if is_spur.any() else samples


def read_slots(
    waveform: TimeSamples, timeline: Timeline, indices: Sequence[int], origin: float = 0
) -> list[Slot]:
    """Neighbours are read together. Their lateness counts from a slot 0 at the sample `origin`."""
    slots: list[Slot] = []
    runs = np.split(np.array(indices, int), 1 + np.flatnonzero(np.diff(indices) != 1))
    for run in filter(len, runs):
        slots += _read_run(waveform, timeline, run.tolist(), origin)
    return slots


def _read_run(waveform: TimeSamples, timeline: Timeline, indices: list[int], origin: float) -> list[Slot]:
    framing = timeline.framing
    margin = math.ceil(framing.prefix) + 4
    first = math.floor(timeline.position(indices[0])) - margin
    samples = waveform.read(first, math.ceil(timeline.position(indices[-1] + 1)) + margin - first)
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(samples.sum()) and not np.isfinite(samples).all():
            raise waveform.first_fault(samples, first)
        samples = without_spur(samples, min(12 * framing.width / framing.size, 1) / 4)
    slots, shift = [], timeline.frequency_hz / framing.rate
    for index in indices:
        position, number = timeline.position(index), timeline.number(index)
        grid = framing.demodulate(samples, position - first, number, timeline.stretch, shift)
        if timeline.turn:
            grid *= phasors(-timeline.turn * np.arange(SLOT_SYMBOLS)[:, None])
        lateness_s = (position - origin - timeline.nominal(index)) / framing.rate
        groups, from_corner = timeline.schedule.at(index), timeline.from_corner
        slots.append(Slot(index, number, grid, groups, from_corner, timeline.frequency_hz, lateness_s))
    return slots
