"""Counting a receiver's errors. Frame i of a seed is the same for every receiver, batch size and engine."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from duidd.core.graph.parameters import Values, values_digest
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.axis import Axis
from duidd.core.link.link import Supply
from duidd.core.support.progress import log, progress
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import Workers
from duidd.studies.simulation import strata
from duidd.studies.simulation.batches import BatchCounter
from duidd.studies.simulation.statistics import Counts, Point, summarize
from duidd.studies.simulation.store import Tally
from duidd.studies.support.threads import ordered, spans, thread_map

_STORE_EVERY_SECONDS = 2
_BATCHES_A_REMOTE_TASK = 100
_FAILING_TOGETHER = 1.8  # of a frame's blocks, typically; a precision needs as many times the errors
_HOPELESS_DB = -30.0
_MOST_REPEATS = 10  # of a recorded frame


@dataclass(frozen=True)
class Stopping:
    """Stop when half the BLER's interval is `precision` of the BLER, within these numbers of frames."""

    precision: float = 0.2
    min_frames: int = 200
    max_frames: int = 200_000

    @classmethod
    def exactly(cls, frames: int) -> "Stopping":
        return cls(min_frames=frames, max_frames=frames)

    def within(self, frames: int, repeats_differ: bool) -> "Stopping":
        """For a recording of so many frames, whose precision no further noise can improve for long."""
        if not repeats_differ:
            return Stopping.exactly(min(frames, self.max_frames))
        if self.min_frames == self.max_frames:
            return self
        return replace(self, max_frames=min(self.max_frames, max(_MOST_REPEATS * frames, self.min_frames)))

    def heaviest(self, target_bler: float, users: int) -> int:
        """The largest weight that stratified sampling should give a frame, under this rule."""
        if self.min_frames == self.max_frames:
            return strata.heaviest_for(self.max_frames * users * target_bler)
        return strata.heaviest_for(min(users, _FAILING_TOGETHER) * (2 / self.precision) ** 2)


@dataclass
class Simulator:
    """Measures one receiver with one set of values. A *level* is a place on the link's axis, in dB."""

    bench: Bench
    receiver: Receiver
    values: Values
    seed: int = 0
    purpose: Purpose = Purpose.EVALUATE
    early_exit: bool = True
    stored: bool = False  # counts are read from the workspace, and written to it
    workers: Workers | None = None
    batch: int | None = None  # frames at a time; by default what suits the cache
    heaviest: int = 1  # the most frames that a simulated one may stand for; 1 is plain sampling
    _tallies: dict[float, Tally] = field(default_factory=dict, init=False)
    _compiled: bool = field(default=False, init=False)
    _said_reused: bool = field(default=False, init=False)

    @property
    def axis(self) -> Axis:
        return self.bench.link.axis

    @property
    def retransmits(self) -> bool:
        return self.bench.link.transmissions > 1

    @property
    def can_overflow(self) -> bool:
        return bool(self.receiver.integer_stages)

    @property
    def supply(self) -> Supply | None:
        """The frames that a recording has for this purpose. A simulated link has no end of them."""
        return self.bench.link.supply(self.purpose)

    def stratified(self, stopping: Stopping, target_bler: float) -> "Simulator":
        if self.axis.as_recorded:  # whose channels are not known, so they cannot be screened
            return self
        return replace(self, heaviest=stopping.heaviest(target_bler, len(self.bench.link.payloads)))

    def point(self, level: float, stopping: Stopping, decided_against: float | None = None) -> Point:
        """Rounds depend on the counts alone, so the result does not depend on the machine.

        With `decided_against`, stop as soon as the interval excludes that BLER.
        """
        level, supply = min(level, self.axis.ceiling), self.supply
        if supply:
            stopping = stopping.within(supply.frames, repeats_differ=level < self.axis.ceiling)
        frames = min(stopping.min_frames, stopping.max_frames)
        while True:
            counts = self.counts(level, frames)
            point = summarize(level, counts, self.axis, self.retransmits, supply, self.can_overflow)
            precision = (
                (point.bler_high - point.bler_low) / 2 / point.bler if point.block_errors else math.inf
            )
            decided = decided_against is not None and not point.bler_low <= decided_against <= point.bler_high
            if precision <= stopping.precision or frames >= stopping.max_frames or decided:
                return point
            needed = (precision / stopping.precision) ** 2  # times the frames
            growth = min(max(needed, 1.2), 2 if decided_against else 4)
            frames = min(math.ceil(frames * growth / 100) * 100, stopping.max_frames)

    def counts(self, level: float, frames: int) -> Counts:
        """Over frames 0 … frames − 1, of which only those not counted before are simulated."""
        tally = self._tally(level)
        total = tally.longest(frames)
        if total.frames in tally.stored_frames and not self._said_reused:
            log.info("reusing stored counts of '%s', from the same code and data", self.receiver.pattern)
            self._said_reused = True
        if total.frames == frames:
            return total
        self._compile()
        with progress(f"{level:+.2f} dB", frames, total.frames) as advance:
            while total.frames < frames:
                total = self._count_round(level, tally, total, frames, advance)
        tally.save()
        return total

    def _count_round(self, level: float, tally: Tally, total: Counts, frames: int, advance: Any) -> Counts:
        """Add to `total` up to the end of its round of stratified sampling, or up to `frames`."""
        this_round = strata.round_of(total.frames) if self.heaviest > 1 else range(frames)
        earlier_strata = tally.longest(this_round.start).strata
        interim, last = None, time.perf_counter()
        for counts in self._pieces(level, range(total.frames, min(this_round.stop, frames)), earlier_strata):
            now = time.perf_counter()
            total, last = total + replace(counts, seconds=now - last), now
            advance(counts.frames)
            if now - tally.saved_at > _STORE_EVERY_SECONDS:
                tally.keep(total, instead_of=interim)
                tally.save()
                interim = total
        tally.keep(total, instead_of=interim)
        return total

    @functools.cached_property
    def _task(self) -> dict[str, object] | None:
        """All that stored counts depend on, but for the level."""
        if not self.stored:
            return None
        return self.bench.identity(self.receiver) | {
            "seed": self.seed,
            "purpose": self.purpose.name,
            "early_exit": self.early_exit,
            "heaviest": self.heaviest,
            "parameters": values_digest(self.values),
        }

    def _tally(self, level: float) -> Tally:
        if level not in self._tallies:
            task = self._task and self._task | {"ebno_db": level}
            self._tallies[level] = Tally(self.bench.workspace.root / "counts", task)
        return self._tallies[level]

    @functools.cached_property
    def _counter(self) -> BatchCounter:
        batch = self.batch or self.bench.batching(self.receiver)[0]
        settings = self.seed, self.purpose, self.early_exit, self.heaviest > 1, batch
        return BatchCounter(self.bench, self.receiver, self.values, *settings)

    def _compile(self) -> None:
        """Pass one hopeless frame through every stage, so that loading and compiling are not timed."""
        if not (self._compiled or self.workers):
            self.bench.link.prepare()
            self._counter.count(_HOPELESS_DB, np.ones(strata.STRATA, np.int64), range(1))
            self._compiled = True

    def _pieces(self, level: float, span: range, earlier_strata: np.ndarray) -> Iterator[Counts]:
        """The counts of the frames of `span`, in order, from threads or from workers."""
        weights = strata.weights_from(earlier_strata, self.heaviest)
        batch, threads = self.bench.batching(self.receiver)
        size = round((self.batch or batch) / strata.simulated_share(earlier_strata, weights))
        if not self.batch and threads > 1:  # even shares, so that no thread ends a short run alone
            pieces = threads * math.ceil(len(span) / (size * threads))
            size = min(size, 10 * math.ceil(len(span) / (pieces * 10)))
        if self.workers is None:
            count = functools.partial(self._counter.count, level, weights)
            return thread_map(count, spans(span.start, span.stop, size), threads)
        settings = {
            key: getattr(self, key) for key in ("values", "seed", "purpose", "early_exit", "heaviest")
        }
        task = str(self.receiver.pattern), settings, level, earlier_strata
        submit = functools.partial(self.workers.submit, _count_remotely, *task)
        tasks = spans(span.start, span.stop, size * _BATCHES_A_REMOTE_TASK)
        return map(self.workers.result, ordered(submit, tasks, 2 * self.workers.slots()))


def _count_remotely(
    bench: Bench,
    pattern: str,
    settings: dict[str, Any],
    level: float,
    earlier_strata: np.ndarray,
    span: range,
) -> Counts:
    simulator = Simulator(bench, bench.receiver(pattern), **settings)
    return sum(simulator._pieces(level, span, earlier_strata), Counts())
