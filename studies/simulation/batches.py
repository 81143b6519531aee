"""One thread's share of a simulation: screen some frames, receive those that are chosen, and count."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from duidd.core.air.propagation import Propagation
from duidd.core.air.quality import weakest_sinr_db
from duidd.core.air.samples import Harq
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver, Reception
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Part
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation import strata
from duidd.studies.simulation.harq import Fate, retransmit
from duidd.studies.simulation.statistics import Counts
from duidd.studies.support.threads import spans

_SCREENED_VALUES = 2**19  # of channels, at a time


class _Chosen(NamedTuple):
    """Frames that are to be received."""

    numbers: np.ndarray
    weights: np.ndarray  # how many frames each stands for
    channels: Propagation | None = None  # if screening has drawn them already

    def part(self, rows: Any) -> "_Chosen":
        channels = None if self.channels is None else self.channels.of_frames(rows)
        return _Chosen(self.numbers[rows], self.weights[rows], channels)


@dataclass(frozen=True)
class BatchCounter:
    bench: Bench
    receiver: Receiver
    values: Values
    seed: int
    purpose: Purpose
    early_exit: bool
    stratified: bool
    batch: int  # frames that go through the receiver at a time

    def count(self, level: float, stratum_weights: np.ndarray, span: range) -> Counts:
        """Of the frames of `span`. One in `stratum_weights` of each stratum is simulated."""
        if not self.stratified:
            parts = self.bench.link.parts(self.purpose, np.array(span))
            return sum((self._count_part(level, part) for part in parts), Counts())
        stratum_of_frames, chosen = self._screen(level, stratum_weights, span)
        counts, block_errors = self._receive(level, len(span), chosen)
        simulated = stratum_of_frames[chosen.numbers - span.start]
        return replace(counts, strata=strata.table_of(stratum_of_frames, simulated, block_errors))

    def _count_part(self, level: float, part: Part) -> Counts:
        receiver, values = self.receiver.on(part.link, self.values)
        every_frame = _Chosen(part.numbers, np.ones(len(part.numbers), np.int64))
        counts, _ = replace(self, receiver=receiver, values=values)._receive(
            level, len(part.numbers), every_frame
        )
        return counts if receiver is self.receiver else counts.of_any_users()

    def _screen(self, level: float, stratum_weights: np.ndarray, span: range) -> tuple[np.ndarray, _Chosen]:
        """Every frame's stratum, and the frames whose lot says that they are simulated."""
        link = self.bench.link
        n0 = float(link.noise_variance(np.array(level)))
        at_a_time = max(1, _SCREENED_VALUES // link.channel_values)
        found, chosen = [], []
        for numbers in map(np.array, spans(span.start, span.stop, at_a_time)):
            channels, lots = link.screen(self.seed, self.purpose, numbers)
            found.append(strata.stratum_of(weakest_sinr_db(channels, n0)))
            weights = stratum_weights[found[-1]]
            chosen.append(_Chosen(numbers, weights, channels).part(lots * weights < 1))
        all_numbers, all_weights, ways = zip(*chosen, strict=True)
        joined = _Chosen(np.concatenate(all_numbers), np.concatenate(all_weights), Propagation.joined(ways))
        return np.concatenate(found), joined

    def _receive(self, level: float, frames: int, chosen: _Chosen) -> tuple[Counts, np.ndarray]:
        """The counts of so many `frames`, and the block errors of each chosen one."""
        link = self.receiver.link
        wrong, lost, retransmissions = np.zeros((3, len(chosen.numbers), len(link.payloads)), np.int64)
        iterations = operations = overflows = 0.0
        one_shape = self.bench.wishes.one_shape
        for span in spans(0, len(chosen.numbers), self.batch if one_shape else self.batch * 3 // 2):
            rows, count = slice(span.start, span.stop), len(span)
            batch = self._filled_up(chosen.part(rows)) if one_shape else chosen.part(rows)
            reception, errors = self._send(level, batch)
            resend = functools.partial(self._resend, level, batch)
            fate = retransmit(link, reception, errors, resend, all_frames=one_shape)
            wrong[rows], lost[rows], retransmissions[rows] = (each[:count] for each in (errors, *fate))
            iterations += reception.work.iterations
            overflows += reception.overflows
            operations += self.receiver.bill.operations(reception.work.frames, reception.work.shares)
        fate = Fate(lost, retransmissions)
        counts = Counts.of(frames, link.payloads, link.origins(chosen.numbers), chosen.weights, wrong, fate)
        counts = replace(counts, iterations=iterations, operations=operations, overflows=overflows)
        return counts, np.count_nonzero(wrong, axis=1)

    def _filled_up(self, batch: _Chosen) -> _Chosen:
        """To the full size, with copies of its last frame that count for nothing."""
        places, count = np.arange(self.batch), len(batch.numbers)
        full = batch.part(places.clip(max=count - 1))
        return full._replace(weights=full.weights * (places < count))

    def _send(self, level: float, batch: _Chosen, harq: Harq | None = None) -> tuple[Reception, np.ndarray]:
        """One transmission, and its bit errors [frame, user]."""
        link = self.receiver.link
        samples = link.draw_numbered(self.seed, self.purpose, batch.numbers, level, batch.channels, harq)
        samples = replace(samples, weights=batch.weights)
        reception = self.receiver.run(
            self.bench.new_engine(link.shape), samples, self.values, self.early_exit
        )
        return reception, link.bit_errors(reception.info, samples)

    def _resend(
        self, level: float, batch: _Chosen, rows: np.ndarray, harq: Harq
    ) -> tuple[Reception, np.ndarray]:
        return self._send(level, batch._replace(channels=None).part(rows), harq)
