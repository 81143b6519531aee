"""From slots to transport blocks, in five steps:

1. Every granted block is tried on its transmission alone. This needs no other slot, so threads share it.
2. One that fails is tried as a new block, if that has another size, and as known transmitters send it.
3. These results confirm the source's timing, or make it look again (`timing/lock.py`).
4. What still fails is combined with its earlier transmissions, in the order of the slots (`harq.py`).
5. A block that has failed is *absent* if its pilots do not show.
"""

import functools
import math
import operator
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from duidd.core.frontend.noise_level import is_identifiable
from duidd.core.link.uplink import PuschLink
from duidd.core.support.progress import log
from duidd.studies.radio.decoding.agreement import GUESSED, bears_out, signs_of
from duidd.studies.radio.decoding.attempts import FIRST_BITS, Attempt, attempt
from duidd.studies.radio.decoding.departures import departures
from duidd.studies.radio.decoding.harq import HarqBuffers
from duidd.studies.radio.decoding.measurements import Measurements
from duidd.studies.radio.decoding.processor import Processor
from duidd.studies.radio.grants.cell import Cell
from duidd.studies.radio.grants.schedule import Grant
from duidd.studies.radio.timing.presence import SHOWS, Evidence, evidence_of
from duidd.studies.radio.timing.slots import Allocation, Slot, allocations_of
from duidd.studies.radio.timing.source import SlotSource
from duidd.studies.radio.timing.verdict import Verdict
from duidd.studies.support.threads import one_blas_thread, thread_map

_SLOTS_A_BATCH = 8  # a recording's clock is looked at once in each
_MOST_BATCHES, _MOST_GRID_BYTES = 16, 2**25  # that are heard together
_MORE_MEMORY = 2  # than the memory model allows, which reckons with stages that most slots never reach


class Block(NamedTuple):
    """One grant's result."""

    grant: Grant
    crc_ok: bool
    present: bool  # its CRC holds, or its pilots show
    payload_llr: np.ndarray  # zeros if it is absent
    n0: float  # on one antenna and data element, in the file's units
    measured: Measurements | None  # if it is present, and they were asked for
    departure: str | None = None  # from the standard, without which it fails
    is_as_logged: bool | None = None  # if it is good, and the log has its payload
    logged_bits: np.ndarray | None = None  # what the log says was sent, if it has failed


class Decoded(NamedTuple):
    slot: Slot
    blocks: list[Block]  # by the grants' columns


class _Heard(NamedTuple):
    """An allocation after the steps that need no other slot."""

    allocation: Allocation
    attempts: list[Attempt]  # for each grant
    evidence: Evidence | None  # of its pilots, if its CRCs leave a doubt of who has sent
    blocks: list[Block]  # as these leave them


@dataclass(frozen=True)
class _HeardSlot(Verdict):
    allocations: list[_Heard]


class SlotDecoder:
    """With `measure`, each block that is present has its SINR, EVM and offsets."""

    def __init__(self, source: SlotSource, cell: Cell, processor: Processor, measure: bool) -> None:
        self._source, self._cell, self._processor, self._measure = source, cell, processor, measure
        self._warned_of_noise = False
        frames, threads = processor.batching(2)  # an engine with threads of its own takes just one
        self._width_a_pass = frames * processor.receiver.link.shape.subcarriers  # summed over its frames
        self._slots_a_pass = max(1, min(frames, self._width_a_pass // (12 * source.schedule.width)))
        fitting = _MORE_MEMORY * max(threads, math.prod(processor.batching(processor.threads)) // frames)
        self._threads = min(processor.threads, fitting) if threads > 1 else 1

    def synchronise(self) -> None:
        """Finds the source's slots. It comes before `batches`."""
        with one_blas_thread():
            self._source.synchronise(self.trial)

    def batches(self) -> Iterator[list[Decoded]]:
        """All slots, in order. A fault in the file is raised after all that comes before it."""
        size, buffers = min(self._slots_a_pass, _SLOTS_A_BATCH), HarqBuffers()
        with one_blas_thread():
            for batch in self._source.follow(size, self._listen, self.trial):
                yield [self._finish(heard, buffers) for heard in batch]

    def trial(self, slots: list[Slot]) -> Sequence[Verdict]:
        """Each block alone, and with no measurement."""
        return self._hear(False, slots)

    def _listen(self, batches: Iterable[list[Slot]]) -> Generator[list[_HeardSlot], None, None]:
        faults, lengths = list[Exception](), deque[int]()
        joined = _joined(_until_a_fault(batches, faults), self._slots_a_pass, lengths)
        hear = functools.partial(self._hear, self._measure)
        for heard in thread_map(hear, joined, self._threads, ahead=self._threads + 1):
            while heard:
                yield heard[: lengths[0]]
                del heard[: lengths.popleft()]
        for fault in faults:
            raise fault

    def _finish(self, heard: _HeardSlot, buffers: HarqBuffers) -> Decoded:
        blocks: list[Block] = []
        for allocation, alone, evidence, judged in heard.allocations:
            final = buffers.combine(allocation.group, alone, functools.partial(self._again, allocation))
            is_settled = all(map(operator.is_, final, alone))
            blocks += map(
                _against_the_log, judged if is_settled else _judge(allocation, final, evidence), final
            )
        return Decoded(heard.slot, sorted(blocks, key=lambda block: block.grant.column))

    def _hear(self, measure: bool, slots: list[Slot]) -> list[_HeardSlot]:
        allocations = allocations_of(slots, self._source.schedule)
        attempts = self._alone(allocations, measure)
        doubtful = [place for place, own in enumerate(attempts) if _leave_doubt(own)]
        evidence = dict(zip(doubtful, evidence_of([allocations[place] for place in doubtful]), strict=True))
        for place in doubtful:
            attempts[place] = self._otherwise(allocations[place], attempts[place], evidence[place], measure)
        known = zip(allocations, attempts, map(evidence.get, range(len(attempts))), strict=True)
        heard = (_Heard(*each, list(_judge(*each))) for each in known)
        return [_verdict(slot, [next(heard) for _ in slot.groups]) for slot in slots]

    def _alone(self, allocations: Sequence[Allocation], measure: bool) -> list[list[Attempt]]:
        """Those with the same grants go through the receiver together."""
        alike, found = defaultdict(list), dict[int, list[Attempt]]()
        for place, allocation in enumerate(allocations):
            alike[self._link_for(allocation)].append(place)
        for link, places in alike.items():
            most = max(1, self._width_a_pass // link.shape.subcarriers)
            for some in (places[at : at + most] for at in range(0, len(places), most)):
                together = attempt(self._processor, link, [allocations[each] for each in some], measure)
                found.update(zip(some, together, strict=True))
        return [found[place] for place in range(len(allocations))]

    def _otherwise(
        self, allocation: Allocation, attempts: list[Attempt], evidence: Evidence, measure: bool
    ) -> list[Attempt]:
        """Another reading of a failed block counts only if it decodes."""
        readings: list[tuple[str | None, Allocation]] = []
        if (group := tuple(map(_as_new, allocation.group, attempts))) != allocation.group:
            readings.append((None, replace(allocation, group=group)))
        if any(block.present and not block.crc_ok for block in _judge(allocation, attempts, evidence)):
            readings += departures(allocation, attempts)
        for departure, other in readings:
            if not all(own.crc_ok for own in attempts):
                attempts = [
                    new._replace(departure=departure) if new.crc_ok and not own.crc_ok else own
                    for own, new in zip(attempts, self._alone([other], measure)[0], strict=True)
                ]
        return attempts

    def _again(self, allocation: Allocation, earlier: Sequence[np.ndarray | None]) -> list[Attempt]:
        return attempt(self._processor, self._link_for(allocation), [allocation], self._measure, earlier)[0]

    def _link_for(self, allocation: Allocation) -> PuschLink:
        link = self._cell.link_for(allocation.group, allocation.dmrs)
        is_told = allocation.slot.n0 is not None
        if not (is_told or self._warned_of_noise or is_identifiable(allocation.dmrs, link.shape.antennas)):
            self._warned_of_noise = True
            log.warning(
                "so few pilots and antennas cannot tell noise from signal, so n0 may be too high; a grid "
                "can state it"
            )
        return link


def _until_a_fault(batches: Iterable[list[Slot]], faults: list[Exception]) -> Iterator[list[Slot]]:
    """It is put by in `faults`, since the threads read ahead of the results."""
    try:
        yield from batches
    except Exception as error:
        faults.append(error)


def _joined(batches: Iterable[list[Slot]], slots_a_pass: int, lengths: deque[int]) -> Iterator[list[Slot]]:
    """Enough of them to fill a pass of the receiver for each size of block. `lengths` gets each one's.

    They are few at first, so that little work is lost if the source soon has to read anew. The threads have
    no say in this, and so none in any result.
    """
    slots, sizes, count, most = list[Slot](), set[tuple[int, ...]](), 0, 1
    for batch in batches:
        lengths.append(len(batch))
        slots, count = slots + batch, count + 1
        sizes.update(tuple(grant.payload.size for grant in group) for slot in batch for group in slot.groups)
        is_full = sum(len(slot.groups) for slot in slots) + len(batch) > slots_a_pass * len(sizes)
        if is_full or count == most or (len(slots) + len(batch)) * slots[0].grid.nbytes > _MOST_GRID_BYTES:
            yield slots
            slots, sizes, count, most = [], set(), 0, min(2 * most, _MOST_BATCHES)
    if slots:
        yield slots


def _as_new(grant: Grant, own: Attempt) -> Grant:
    """A retransmission takes its size from an earlier row of the log, which may be another block's."""
    if own.crc_ok or not grant.resent or grant.resent == grant.own_payload:
        return grant
    return replace(grant, resent=grant.own_payload)


def _verdict(slot: Slot, allocations: list[_Heard]) -> _HeardSlot:
    pairs = [pair for heard in allocations for pair in zip(heard.blocks, heard.attempts, strict=True)]
    good = [own.offsets for block, own in pairs if block.crc_ok]
    offsets = good or [own.offsets for block, own in pairs if block.present]
    payloads = [block.payload_llr if block.crc_ok else None for block, _ in pairs]
    return _HeardSlot(slot, payloads, [block.present for block, _ in pairs], offsets, allocations)


def _against_the_log(block: Block, own: Attempt) -> Block:
    logged = block.grant.logged_payload
    if not block.crc_ok:
        return block._replace(logged_bits=_logged_later(block.grant, own) if logged is None else logged)
    if logged is None:
        return block
    return block._replace(is_as_logged=np.array_equal(logged, block.payload_llr > 0))


def _logged_later(grant: Grant, own: Attempt) -> np.ndarray | None:
    """A new block's payload, from a retransmission's row. A faulty log may tie another block to it."""
    later = grant.later if grant.is_new and not own.crc_ok else None
    while later:
        if (bits := later.logged_payload) is not None:
            return bits if bears_out(own.coded_llr, signs_of(own.transport, bits), GUESSED) else None
        later = later.later
    return None


def _is_twin(own: Attempt, attempts: Sequence[Attempt]) -> bool:
    """Whether another block of the allocation passes with the same payload."""
    others = [each for each in attempts if each.crc_ok and each is not own]
    return any(
        _bits(each, FIRST_BITS) == _bits(own, FIRST_BITS) and _bits(each) == _bits(own) for each in others
    )


def _bits(own: Attempt, end: int | None = None) -> bytes:
    return (own.payload_llr[:end] > 0).tobytes()


def _leave_doubt(attempts: Sequence[Attempt]) -> bool:
    return any(not own.crc_ok or _is_twin(own, attempts) for own in attempts)


def _judge(allocation: Allocation, attempts: Sequence[Attempt], evidence: Evidence | None) -> Iterator[Block]:
    """A silent user who is scrambled like another can decode that one's leakage, which is not its block."""
    for place, (grant, own) in enumerate(zip(allocation.group, attempts, strict=True)):
        shows = evidence is None or bool(evidence.surprise[allocation.streams[place]].sum() > SHOWS)
        if shows or (own.crc_ok and not _is_twin(own, attempts)):
            yield Block(grant, own.crc_ok, True, own.payload_llr, own.n0, own.measured, own.departure)
        else:
            yield Block(grant, False, False, np.zeros_like(own.payload_llr), own.n0, None)
