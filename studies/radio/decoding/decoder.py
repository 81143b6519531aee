"""From slots to transport blocks, in four steps:

1. Every granted block is tried on its transmission alone. This needs no other slot, so threads share it.
2. A retransmission that fails is tried as a new block, if its own grant would give that another size.
3. What still fails is combined with its earlier transmissions, in the order of the slots (`harq.py`).
4. A block that has failed is *absent* if its pilots do not show.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duidd.core.frontend.noise_level import is_identifiable
from duidd.core.link.uplink import PuschLink
from duidd.core.support.progress import log
from duidd.studies.radio.decoding.attempts import Attempt, attempt
from duidd.studies.radio.decoding.harq import HarqBuffers
from duidd.studies.radio.decoding.measurements import Measurements
from duidd.studies.radio.decoding.processor import Processor
from duidd.studies.radio.grants.cell import Cell
from duidd.studies.radio.grants.schedule import Grant
from duidd.studies.radio.timing.presence import SURE, Evidence, evidence_of
from duidd.studies.radio.timing.slots import Allocation, Slot, allocations_of
from duidd.studies.radio.timing.source import SlotSource
from duidd.studies.support.threads import one_blas_thread, thread_map

_SLOTS_A_BATCH = 8  # a recording's clock is looked at once in each
_MORE_MEMORY = 2  # than the memory model allows, which reckons with stages that most slots never reach


class Block(NamedTuple):
    """One grant's result."""

    grant: Grant
    crc_ok: bool
    present: bool  # its CRC holds, or its pilots show
    payload_llr: np.ndarray  # zeros if it is absent
    n0: float  # on one antenna and data element, in the file's units
    measured: Measurements | None  # if it is present, and they were asked for


class Decoded(NamedTuple):
    slot: Slot
    blocks: list[Block]  # by the grants' columns


class _Heard(NamedTuple):
    """An allocation after the steps that need no other slot."""

    allocation: Allocation
    attempts: list[Attempt]  # for each grant
    evidence: Evidence | None  # of its pilots, if its CRCs leave a doubt of who has sent


class SlotDecoder:
    """With `measure`, each block that is present has its SINR, EVM and offsets."""

    def __init__(self, source: SlotSource, cell: Cell, processor: Processor, measure: bool) -> None:
        self._source, self._cell, self._processor, self._measure = source, cell, processor, measure
        self._warned_of_noise = False

    def synchronise(self) -> None:
        """Finds the source's slots. It comes before `batches`."""
        with one_blas_thread():
            self._source.synchronise(self._trial)

    def batches(self) -> Iterator[list[Decoded]]:
        """All slots, in order. A fault in the file is raised after all that comes before it."""
        (size, threads), buffers, faults = self._batching(), HarqBuffers(), list[Exception]()
        slots = _until_a_fault(self._source.batches(size), faults)
        for batch in thread_map(self._hear, slots, threads, ahead=threads + 1):
            by_slot: dict[int, Decoded] = {}
            for allocation, alone, evidence in batch:
                final = buffers.combine(allocation.group, alone, functools.partial(self._again, allocation))
                decoded = by_slot.setdefault(allocation.slot.index, Decoded(allocation.slot, []))
                decoded.blocks.extend(_judge(allocation, final, evidence))
                decoded.blocks.sort(key=lambda block: block.grant.column)
            yield list(by_slot.values())
        for fault in faults:
            raise fault

    def _batching(self) -> tuple[int, int]:
        """Slots a batch, and threads. The first does not depend on the second, and so no result does."""
        frames, threads = self._processor.batching(2)  # an engine with threads of its own takes just one
        widening = max(1, 12 * self._source.schedule.width / self._processor.receiver.link.shape.subcarriers)
        size = int(np.clip(frames / widening, 1, _SLOTS_A_BATCH))
        fitting = int(_MORE_MEMORY * frames * threads / (size * widening)) if threads > 1 else 1
        return size, int(np.clip(fitting, 1, self._processor.threads))

    def _trial(self, slots: list[Slot]) -> float:
        """The share of these slots' blocks that decode, each alone; absent ones do not count."""
        blocks = [block for heard in self._hear(slots) for block in _judge(*heard) if block.present]
        return sum(block.crc_ok for block in blocks) / max(len(blocks), 1)

    def _hear(self, slots: list[Slot]) -> list[_Heard]:
        allocations = allocations_of(slots, self._source.schedule)
        attempts = list(map(self._or_as_new, allocations, self._alone(allocations)))
        doubtful = [place for place, own in enumerate(attempts) if _leave_doubt(own)]
        evidence = dict(zip(doubtful, evidence_of([allocations[place] for place in doubtful]), strict=True))
        return [_Heard(each, attempts[place], evidence.get(place)) for place, each in enumerate(allocations)]

    def _alone(self, allocations: Sequence[Allocation]) -> list[list[Attempt]]:
        """Those with the same grants go through the receiver together."""
        alike, found = defaultdict(list), dict[int, list[Attempt]]()
        for place, allocation in enumerate(allocations):
            alike[self._link_for(allocation)].append(place)
        for link, places in alike.items():
            together = attempt(self._processor, link, [allocations[each] for each in places], self._measure)
            found.update(zip(places, together, strict=True))
        return [found[place] for place in range(len(allocations))]

    def _or_as_new(self, allocation: Allocation, attempts: list[Attempt]) -> list[Attempt]:
        """A retransmission takes its size from an earlier row of the log, which may be another block's."""
        group = list(allocation.group)
        for user, (grant, own) in enumerate(zip(allocation.group, attempts, strict=True)):
            if not own.crc_ok and grant.own_payload != grant.payload:
                group[user] = replace(grant, resent=grant.own_payload)
        if tuple(group) == allocation.group:
            return attempts
        (as_new,) = self._alone([allocation._replace(group=tuple(group))])
        return [new if new.crc_ok else own for own, new in zip(attempts, as_new, strict=True)]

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


def _is_twin(own: Attempt, attempts: Sequence[Attempt]) -> bool:
    """Whether another block of the allocation passes with the same payload."""
    others = (each.payload_llr for each in attempts if each.crc_ok and each is not own)
    return any(np.array_equal(other > 0, own.payload_llr > 0) for other in others)


def _leave_doubt(attempts: Sequence[Attempt]) -> bool:
    return any(not own.crc_ok or _is_twin(own, attempts) for own in attempts)


def _judge(allocation: Allocation, attempts: Sequence[Attempt], evidence: Evidence | None) -> Iterator[Block]:
    """A silent user who is scrambled like another can decode that one's leakage, which is not its block."""
    for grant, own, streams in zip(allocation.group, attempts, allocation.streams, strict=True):
        shows = evidence is None or bool(evidence.surprise[streams].sum() > SURE)
        if shows or (own.crc_ok and not _is_twin(own, attempts)):
            yield Block(grant, own.crc_ok, True, own.payload_llr, own.n0, own.measured)
        else:
            yield Block(grant, False, False, np.zeros_like(own.payload_llr), own.n0, None)
