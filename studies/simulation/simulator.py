"""Counting a receiver's errors. Frame i of a seed is the same for every receiver, batch size and engine."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from duidd.core.graph.parameters import Values, values_digest
from duidd.core.graph.receiver import Receiver, Reception
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.axis import Axis
from duidd.core.link.quality import weakest_sinr_db
from duidd.core.link.samples import Harq
from duidd.core.support.progress import log, progress
from duidd.studies.bench import Bench
from duidd.studies.cluster import Workers
from duidd.studies.simulation import strata
from duidd.studies.simulation.harq import retransmit
from duidd.studies.simulation.statistics import Counts, Point, summarize
from duidd.studies.simulation.store import Tally
from duidd.studies.threads import ordered, spans, thread_map

_STORE_EVERY_SECONDS = 2
_BATCHES_A_REMOTE_TASK = 100
_FAILING_TOGETHER = 1.8  # of a frame's blocks, typically; a precision needs as many times the errors
_SCREENED_VALUES = 2**19  # of channels, at a time


@dataclass(frozen=True)
class Stopping:
    """Stop when half the BLER's interval is `precision` of the BLER, within these numbers of frames."""

    precision: float = 0.2
    min_frames: int = 200
    max_frames: int = 200_000

    @classmethod
    def exactly(cls, frames: int) -> "Stopping":
        return cls(min_frames=frames, max_frames=frames)

    def heaviest(self, target_bler: float, users: int) -> int:
        """The largest weight that stratified sampling should give a frame, under this rule."""
        fixed = self.min_frames == self.max_frames
        needed = min(users, _FAILING_TOGETHER) * (2 / self.precision) ** 2
        return strata.heaviest_for(self.max_frames * users * target_bler if fixed else needed)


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
    heaviest: int = 1  # the most frames that a simulated one may stand for; 1 is plain sampling
    _tallies: dict[float, Tally] = field(default_factory=dict, init=False)
    _compiled: bool = field(default=False, init=False)
    _said_reused: bool = field(default=False, init=False)

    @property
    def axis(self) -> Axis:
        return self.bench.link.axis

    def stratified(self, stopping: Stopping, target_bler: float) -> "Simulator":
        return replace(self, heaviest=stopping.heaviest(target_bler, len(self.bench.link.payloads)))

    def point(self, level: float, stopping: Stopping, decided_against: float | None = None) -> Point:
        """Rounds depend on the counts alone, so the result does not depend on the machine.

        With `decided_against`, stop as soon as the interval excludes that BLER.
        """
        frames = min(stopping.min_frames, stopping.max_frames)
        while True:
            point = summarize(level, self.counts(level, frames), self.axis)
            width = (point.bler_high - point.bler_low) / 2 / point.bler if point.block_errors else math.inf
            decided = decided_against is not None and not point.bler_low <= decided_against <= point.bler_high
            if width <= stopping.precision or frames >= stopping.max_frames or decided:
                return point
            growth = min(max((width / stopping.precision) ** 2, 1.2), 2 if decided_against else 4)
            frames = min(math.ceil(frames * growth / 100) * 100, stopping.max_frames)

    def counts(self, level: float, frames: int) -> Counts:
        """Over frames 0 … frames − 1, of which only those not counted before are simulated."""
        tally = self._tally(level)
        total, interim = tally.longest(frames), None
        if total.frames in tally.stored_frames and not self._said_reused:
            log.info("reusing stored counts of '%s', from the same code and data", self.receiver.pattern)
            self._said_reused = True
        if total.frames == frames:
            return total
        if not (self._compiled or self.workers):
            self._compile()
        last = stored_at = time.perf_counter()
        with progress(f"{level:+.2f} dB", frames, total.frames) as advance:
            while total.frames < frames:
                span = strata.round_of(total.frames) if self.heaviest > 1 else range(frames)
                stop, earlier = min(span.stop, frames), tally.longest(span.start).strata
                for counts in self._pieces(level, range(total.frames, stop), earlier):
                    now = time.perf_counter()
                    total, last = total + replace(counts, seconds=now - last), now
                    advance(counts.frames)
                    due = total.frames == frames or now - stored_at > _STORE_EVERY_SECONDS
                    if due or total.frames == stop:
                        tally.keep(total, instead_of=interim)
                        interim = None if total.frames == stop else total
                    if due:
                        tally.save()
                        stored_at = now
        return total

    @functools.cached_property
    def _task(self) -> dict[str, object] | None:
        identity = self.bench.identity(self.receiver) if self.stored else None
        frames = {
            "seed": self.seed,
            "purpose": self.purpose.name,
            "early_exit": self.early_exit,
            "heaviest": self.heaviest,
        }
        return identity and identity | frames | {"parameters": values_digest(self.values)}

    def _tally(self, level: float) -> Tally:
        if level not in self._tallies:
            task = self._task and self._task | {"ebno_db": level}
            self._tallies[level] = Tally(self.bench.workspace.root / "counts", task)
        return self._tallies[level]

    def _compile(self) -> None:
        """Pass one hopeless frame through every stage, so that loading and compiling are not timed."""
        self.bench.link.prepare()
        self._batch(-30.0, np.ones(strata.STRATA, np.int64), range(1))
        self._compiled = True

    def _pieces(self, level: float, span: range, earlier: np.ndarray) -> Iterator[Counts]:
        """`earlier` is the table of strata before this round."""
        (size, threads), weights = (
            self.bench.batching(self.receiver),
            strata.weights_from(earlier, self.heaviest),
        )
        stretch = 1 / strata.simulated_share(earlier, weights)  # frames for each that is simulated
        size = round((self.batch or size) * stretch)
        if not self.batch and threads > 1:  # even shares, so that no thread ends a short run alone
            batches = threads * math.ceil(len(span) / (size * threads))
            size = min(size, 10 * math.ceil(len(span) / (batches * 10)))
        if self.workers is None:
            count = functools.partial(self._batch, level, weights)
            return thread_map(count, spans(span.start, span.stop, size), threads)
        pattern = str(self.receiver.pattern)
        settings = {
            key: getattr(self, key) for key in ("values", "seed", "purpose", "early_exit", "heaviest")
        }
        submit = functools.partial(self.workers.submit, _count_remotely, pattern, settings, level, earlier)
        tasks = spans(span.start, span.stop, size * _BATCHES_A_REMOTE_TASK)
        return map(self.workers.result, ordered(submit, tasks, 2 * self.workers.slots()))

    def _screen(self, level: float, weights: np.ndarray, span: range) -> tuple[np.ndarray, ...]:
        """Every frame's stratum, then the numbers and the channels of those that are to be simulated."""
        link, parts, start, size = self.bench.link, [], span.start, 1 if self.bench.link.streams else 16
        n0 = float(link.noise_variance(np.array(level)))
        while start < span.stop:
            numbers = np.arange(start, min(start + size, span.stop))
            channel, lots = link.screen(self.seed, self.purpose, numbers)
            found = strata.stratum_of(weakest_sinr_db(channel, n0))
            chosen = lots * weights[found] < 1
            parts.append((found, numbers[chosen], channel[chosen]))
            start, size = start + size, max(1, _SCREENED_VALUES // channel[0].size)
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _batch(self, level: float, weights: np.ndarray, span: range) -> Counts:
        if self.heaviest == 1:
            return self._receive(level, len(span), np.array(span), np.ones(len(span), np.int64), None)[0]
        found, numbers, channel = self._screen(level, weights, span)
        own = found[numbers - span.start]
        counts, failed = self._receive(level, len(span), numbers, weights[own], channel)
        return replace(counts, strata=strata.table_of(found, own, failed))

    def _receive(
        self,
        level: float,
        frames: int,
        numbers: np.ndarray,
        weights: np.ndarray,
        channel: np.ndarray | None,
    ) -> tuple[Counts, np.ndarray]:
        """The counts of `frames`, from those `numbers`; and each one's block errors."""
        link, most = self.bench.link, self.batch or self.bench.batching(self.receiver)[0]
        wrong, work = np.zeros((len(numbers), len(link.payloads)), np.int64), np.zeros(2)
        fate = np.zeros((2, *wrong.shape), np.int64)
        fixed = self.bench.engine == "tensorflow"  # it traces one shape, so the last frame fills a batch up
        for part in spans(0, len(numbers), most if fixed else most + most // 2):
            places = np.arange(part.start, part.start + (most if fixed else len(part)))
            rows = places.clip(max=part.stop - 1)
            send = functools.partial(self._send, level, numbers[rows], weights[rows] * (places < part.stop))
            reception, errors = send(slice(None), channel=None if channel is None else channel[rows])
            wrong[part.start : part.stop] = errors[: len(part)]
            fate[:, part.start : part.stop] = retransmit(link, reception, errors, send, fixed)[:, : len(part)]
            work += reception.iterations, self.receiver.bill.operations(reception.frames, reception.shares)
        counts = Counts.of(frames, link.payloads, numbers, weights, wrong, fate)
        return replace(counts, iterations=float(work[0]), operations=float(work[1])), np.count_nonzero(
            wrong, axis=1
        )

    def _send(
        self,
        level: float,
        numbers: np.ndarray,
        weights: np.ndarray,
        rows: Any,
        harq: Harq | None = None,
        channel: np.ndarray | None = None,
    ) -> tuple[Reception, np.ndarray]:
        """One transmission of these `rows`, and its bit errors."""
        link = self.bench.link
        samples = link.draw_numbered(self.seed, self.purpose, numbers[rows], level, channel, harq)
        samples = replace(samples, weights=weights[rows])
        reception = self.receiver.run(self.bench.new_engine(), samples, self.values, self.early_exit)
        return reception, link.bit_errors(reception.info, samples)


def _count_remotely(
    bench: Bench, pattern: str, settings: dict[str, Any], level: float, earlier: np.ndarray, span: range
) -> Counts:
    return sum(Simulator(bench, bench.receiver(pattern), **settings)._pieces(level, span, earlier), Counts())
