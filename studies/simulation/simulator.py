"""Counting a receiver's errors. Frame i of a seed is the same for every receiver, batch size and engine."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from duidd.core.graph.parameters import Values, values_digest
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.counting import bit_errors
from duidd.core.support.progress import log, progress
from duidd.studies.bench import Bench
from duidd.studies.cluster import Workers
from duidd.studies.simulation.statistics import Counts, Point, summarize
from duidd.studies.simulation.store import Tally
from duidd.studies.threads import ordered, spans, thread_map

_STORE_EVERY_SECONDS = 2
_BATCHES_A_REMOTE_TASK = 100


@dataclass(frozen=True)
class Stopping:
    """Stop when half the BLER's interval is `precision` of the BLER, within these numbers of frames."""

    precision: float = 0.2
    min_frames: int = 200
    max_frames: int = 200_000

    @classmethod
    def exactly(cls, frames: int) -> "Stopping":
        return cls(min_frames=frames, max_frames=frames)


@dataclass
class Simulator:
    bench: Bench
    receiver: Receiver
    values: Values
    seed: int = 0
    purpose: Purpose = Purpose.EVALUATE
    early_exit: bool = True
    stored: bool = False
    workers: Workers | None = None
    batch: int | None = None  # frames at a time; by default what suits the cache
    _tallies: dict[float, Tally] = field(default_factory=dict, init=False)
    _compiled: bool = field(default=False, init=False)
    _said_reused: bool = field(default=False, init=False)

    def point(self, ebno_db: float, stopping: Stopping, decided_against: float | None = None) -> Point:
        """Rounds depend on the counts alone, so the result does not depend on the machine.

        With `decided_against`, stop as soon as the interval excludes that BLER.
        """
        frames = min(stopping.min_frames, stopping.max_frames)
        while True:
            point = summarize(ebno_db, self.counts(ebno_db, frames))
            width = (point.bler_high - point.bler_low) / 2 / point.bler if point.block_errors else math.inf
            decided = decided_against is not None and not point.bler_low <= decided_against <= point.bler_high
            if width <= stopping.precision or frames >= stopping.max_frames or decided:
                return point
            growth = min(max((width / stopping.precision) ** 2, 1.2), 2 if decided_against else 4)
            frames = min(math.ceil(frames * growth / 100) * 100, stopping.max_frames)

    def counts(self, ebno_db: float, frames: int) -> Counts:
        """Over frames 0 … frames − 1, of which only those not counted before are simulated."""
        tally = self._tally(ebno_db)
        total, interim = tally.longest(frames), None
        if total.frames in tally.stored_frames and not self._said_reused:
            log.info("reusing stored counts of '%s', from the same code and data", self.receiver.pattern)
            self._said_reused = True
        if total.frames == frames:
            return total
        if not (self._compiled or self.workers):
            self._compile(ebno_db)
        last = stored_at = time.perf_counter()
        with progress(f"{ebno_db:+.2f} dB", frames, total.frames) as advance:
            for counts in self._pieces(ebno_db, total.frames, frames):
                now = time.perf_counter()
                total, last = total + replace(counts, seconds=now - last), now
                advance(counts.frames)
                if total.frames == frames or now - stored_at > _STORE_EVERY_SECONDS:
                    tally.keep(total, instead_of=interim)
                    interim, stored_at = total, now
        return total

    @functools.cached_property
    def _task(self) -> dict[str, object] | None:
        identity = self.bench.identity(self.receiver) if self.stored else None
        frames = {"seed": self.seed, "purpose": self.purpose.name, "early_exit": self.early_exit}
        return identity and identity | frames | {"parameters": values_digest(self.values)}

    def _tally(self, ebno_db: float) -> Tally:
        if ebno_db not in self._tallies:
            task = self._task and self._task | {"ebno_db": ebno_db}
            self._tallies[ebno_db] = Tally(self.bench.workspace.root / "counts", task)
        return self._tallies[ebno_db]

    def _compile(self, ebno_db: float) -> None:
        """Pass one frame through every stage, so that loading and compiling are not timed."""
        self.bench.link.channel.prepare()
        replace(self, early_exit=False)._batch(ebno_db, range(1))
        self._compiled = True

    def _pieces(self, ebno_db: float, start: int, stop: int) -> Iterator[Counts]:
        size, threads = self.bench.batching(self.receiver)
        if self.batch:
            size = self.batch
        elif threads > 1:  # even shares, so that no thread ends a short run alone
            batches = threads * math.ceil((stop - start) / (size * threads))
            size = min(size, 10 * math.ceil((stop - start) / (batches * 10)))
        if self.workers is None:
            return thread_map(functools.partial(self._batch, ebno_db), spans(start, stop, size), threads)
        settings = str(self.receiver.pattern), self.values, self.seed, self.purpose, self.early_exit
        submit = functools.partial(self.workers.submit, _count_remotely, settings, ebno_db)
        tasks = spans(start, stop, size * _BATCHES_A_REMOTE_TASK)
        return map(self.workers.result, ordered(submit, tasks, 2 * self.workers.slots()))

    def _batch(self, ebno_db: float, span: range) -> Counts:
        count = len(span)
        size = (
            count if self.bench.engine == "kernels" else self.batch or self.bench.batching(self.receiver)[0]
        )
        samples = self.bench.link.draw(self.seed, self.purpose, span.start, size, ebno_db)  # one shape
        reception = self.receiver.run(self.bench.new_engine(), samples, self.values, self.early_exit)
        assert samples.info_bits is not None
        wrong, (_, users, k) = bit_errors(reception.info, samples.info_bits)[:count], samples.info_bits.shape
        failed, blocks = np.count_nonzero(wrong, axis=1), count * users
        errors = int(failed.sum()), int(failed @ failed), int(wrong.sum())
        operations = self.receiver.bill.operations(reception.frames, reception.shares) * count / size
        return Counts(count, blocks, blocks * k, *errors, reception.iterations * count / size, 0, operations)


def _count_remotely(
    bench: Bench, settings: tuple[str, Values, int, Purpose, bool], ebno_db: float, span: range
) -> Counts:
    simulator = Simulator(bench, bench.receiver(settings[0]), *settings[1:])
    return sum(simulator._pieces(ebno_db, span.start, span.stop), Counts())
