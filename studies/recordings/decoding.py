"""Recorded slots through a receiver. Allocations with the same grants go through it together."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from duidd.core.air.samples import Harq, Samples
from duidd.core.frontend.noise_level import is_identifiable
from duidd.core.graph.engine import Engine
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.uplink import PuschLink
from duidd.core.maths.offsets import in_hz_and_s
from duidd.core.support.progress import log
from duidd.studies.recordings import cell as cells
from duidd.studies.recordings.grants import Grant, Schedule
from duidd.studies.recordings.measurements import Probe
from duidd.studies.recordings.presence import SURE, Evidence, evidence_of
from duidd.studies.recordings.slots import Allocation, Slot, allocations_of
from duidd.studies.support.memory import ALL_BATCHES_BYTES, BATCH_BYTES, frame_bytes
from duidd.studies.support.threads import thread_map

_HINT = 3.0  # the least surprise of its pilots with which a CRC is believed
_WOULD_SHOW = 100  # pilots times the SINR that a block needs, from which a decodable one cannot be missed
_AGREEMENT = 6.0  # standard deviations by which the LLRs must bear out a payload of zeros
_SLOTS_A_BATCH = 8  # a recording's clock is looked at once in each
_MOST_BUFFERS = 512  # that wait for a retransmission


@dataclass
class Block:
    """One grant's result. The measurements of a block that is not `present` are NaN."""

    grant: Grant
    size: int  # in bits
    present: bool = False
    crc_ok: bool = False
    payload_llr: np.ndarray | None = None
    info_bits: np.ndarray | None = None  # with the CRCs, as a link has them
    power: float = np.nan  # on one antenna and data element, in the file's units
    n0: float = np.nan  # likewise
    sinr_db: float = np.nan
    evm: float = np.nan
    frequency_offset_hz: float = np.nan
    timing_offset_s: float = np.nan
    symbols: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))  # some, equalised
    channel: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))  # subcarriers, and the gain on each


class Decoded(NamedTuple):
    slot: Slot
    blocks: list[Block]  # by the grants' columns


class _SoftBuffers:
    """What the transmissions of a block have gathered so far. A later one waits for the earlier's thread."""

    def __init__(self) -> None:
        self._waiting: dict[Grant, Future[np.ndarray | None]] = {}

    def expect(self, grants: Iterable[Grant]) -> None:
        """Called in the order of the slots, before they are decoded."""
        self._waiting |= {grant: Future() for grant in grants if grant.is_resent_later}
        for grant in list(itertools.islice(self._waiting, max(len(self._waiting) - _MOST_BUFFERS, 0))):
            if self._waiting[grant].done():
                del self._waiting[grant]

    def put(self, grant: Grant, soft: np.ndarray | None) -> None:
        if (future := self._waiting.get(grant)) and not future.done():
            future.set_result(soft)

    def take(self, grant: Grant) -> np.ndarray | None:
        if grant.earlier is None or (future := self._waiting.get(grant.earlier)) is None:
            return None
        soft = future.result()
        self._waiting.pop(grant.earlier, None)
        return soft


class Decoder:
    def __init__(
        self,
        cell: cells.Cell,
        schedule: Schedule,
        receiver: Receiver,
        values: Values,
        new_engine: Callable[[LinkShape], Engine],
        early_exit: bool,
    ) -> None:
        self._cell, self._schedule, self._receiver, self._values = cell, schedule, receiver, values
        self._new_engine, self._early_exit = new_engine, early_exit
        self._buffers, self._warned_of_noise = _SoftBuffers(), False

    def trial(self, slots: list[Slot]) -> float:
        """The share of these slots' blocks that decode, each alone; absent ones do not count."""
        blocks = [block for each in self._blocks(slots) for block in each if block.present]
        return sum(block.crc_ok for block in blocks) / max(len(blocks), 1)

    def batching(self, threads: int) -> tuple[int, int]:
        """Slots a batch, and threads. The first does not depend on the second, and so no result does."""
        widening = max(1, 12 * self._schedule.width / self._receiver.link.shape.subcarriers)
        whole_carrier = frame_bytes(self._receiver) * widening
        size = int(min(max(2 * BATCH_BYTES // whole_carrier, 1), _SLOTS_A_BATCH))
        return size, int(max(1, min(threads, ALL_BATCHES_BYTES // (size * whole_carrier))))

    def stream(self, batches: Iterable[list[Slot]], threads: int) -> Iterator[Decoded]:
        """A fault in the file is raised after all that comes before it."""
        faults: list[Exception] = []

        def announced() -> Iterator[list[Slot]]:
            try:
                for slots in batches:
                    self._buffers.expect(self._grants(slots))
                    yield slots
            except Exception as error:
                faults.append(error)

        to_decode, to_report = itertools.tee(announced())
        results = thread_map(self._blocks, to_decode, threads, ahead=threads + 1)
        for blocks, slots in zip(results, to_report, strict=True):
            yield from map(self._decoded, slots, blocks)
        for fault in faults:
            raise fault

    def _grants(self, slots: list[Slot]) -> list[Grant]:
        return [grant for slot in slots for group in self._schedule.at(slot.index) for grant in group]

    def _decoded(self, slot: Slot, blocks: list[Block]) -> Decoded:
        """Blocks that come from another process get this one's grants back."""
        grants = {grant.column: grant for grant in self._grants([slot])}
        for block in blocks:
            block.grant = grants[block.grant.column]
        return Decoded(slot, blocks)

    def _blocks(self, slots: list[Slot]) -> list[list[Block]]:
        """Each slot's, by the grants' columns."""
        allocations = allocations_of(slots, self._schedule)
        blocks: dict[int, list[Block]] = defaultdict(list)
        try:
            alike = defaultdict(list)  # a retransmission goes alone, after those before it
            for place, pair in enumerate(zip(allocations, evidence_of(allocations), strict=True)):
                is_resent = any(grant.earlier for grant in pair[0].group)
                alike[place + 1 if is_resent else 0, self._cell.link_for(pair[0].group, pair[0].dmrs)].append(
                    pair
                )
            for (_, link), pairs in sorted(alike.items(), key=lambda item: item[0][0]):
                for (allocation, _), own in zip(pairs, self._decode_alike(link, pairs), strict=True):
                    blocks[allocation.slot.index] += own
        finally:
            for grant in self._grants(slots):
                self._buffers.put(grant, None)
        return [sorted(blocks[slot.index], key=lambda block: block.grant.column) for slot in slots]

    def _decode_alike(
        self, link: PuschLink, pairs: Sequence[tuple[Allocation, Evidence]]
    ) -> list[list[Block]]:
        blocks = [
            [Block(*each) for each in zip(allocation.group, link.payloads, strict=True)]
            for allocation, _ in pairs
        ]
        surprise = np.array(
            [[found.surprise[each.streams].sum() for each in link.maps] for _, found in pairs]
        )
        earlier = [self._buffers.take(grant) for grant in pairs[0][0].group]
        is_combined = any(grant.earlier or grant.is_resent_later for each, _ in pairs for grant in each.group)
        least = SURE if _would_show(link) and not is_combined else _HINT
        worth_trying = np.flatnonzero(surprise.max(axis=1) > least).tolist()
        if worth_trying:
            allocations = [pairs[frame][0] for frame in worth_trying]
            self._receive(
                link, allocations, surprise[worth_trying], earlier, [blocks[frame] for frame in worth_trying]
            )
        for grant, soft in zip(pairs[0][0].group, earlier, strict=True):
            if soft is not None:  # a transmission that was missed leaves the buffer as it was
                self._buffers.put(grant, soft)
        for own, (allocation, found) in zip(blocks, pairs, strict=True):
            for block, block_map in zip(own, link.maps, strict=True):
                block.power = float(found.power[block_map.streams].sum()) / allocation.gain**2
                if np.isnan(block.n0):
                    block.n0 = (
                        allocation.slot.n0
                        or float(np.mean(np.abs(allocation.pilots) ** 2)) / allocation.gain**2
                    )
        return blocks

    def _samples(self, link: PuschLink, allocations: Sequence[Allocation]) -> tuple[Samples, np.ndarray]:
        """And the gains [frame] from the file's units to theirs."""
        grids, first = np.stack([each.grid for each in allocations]), allocations[0].slot
        gains, dmrs = np.array([each.gain for each in allocations]), link.shape.dmrs
        told = None if first.n0 is None else np.array([each.slot.n0 for each in allocations]) * gains**2
        if told is None and first.h is None:
            grids = cells.evened(dmrs, grids)
        if told is None and not self._warned_of_noise and not is_identifiable(dmrs, link.shape.antennas):
            self._warned_of_noise = True
            log.warning(
                "so few pilots and antennas cannot tell noise from signal, so n0 may be too high; a grid "
                "can state it"
            )
        samples, more = cells.samples_of(link, grids, told)
        gains = gains * more
        if first.h is None:
            return link.with_estimate(samples), gains
        h = np.array([each.slot.h for each in allocations]) * gains[:, None, None, None, None]
        return replace(
            samples, h=(h[:, dmrs.data_symbols] if h.shape[1] > 1 else h).astype(np.complex64)
        ), gains

    def _receive(
        self,
        link: PuschLink,
        allocations: Sequence[Allocation],
        surprise: np.ndarray,
        earlier: Sequence[np.ndarray | None],
        blocks: Sequence[list[Block]],
    ) -> None:
        """Fills in the `blocks` [frame][user].

        `earlier` has each user's soft buffer, if there is just one frame.
        """
        samples, gains = self._samples(link, allocations)
        receiver, values = self._receiver.on(link, self._values)
        if any(soft is not None for soft in earlier):
            samples = replace(samples, harq=_combining(link, earlier))
        probe = Probe(link, samples)
        reception = receiver.run(self._new_engine(link.shape), samples, values, self._early_exit, probe)
        info, extrinsic = np.asarray(reception.info), functools.cache(reception.extrinsic)
        offsets = np.zeros((len(info), link.shape.users, 2)) if samples.offsets is None else samples.offsets
        frequency_hz, timing_s = in_hz_and_s(offsets, link.shape.subcarrier_spacing_hz)
        assert probe.equalised
        for user, (transport, block_map) in enumerate(zip(link.blocks, link.maps, strict=True)):
            payload, streams = transport.payload(info[:, user]), block_map.streams
            crc_ok = transport.crc_holds(info[:, user]) & (surprise[:, user] > _HINT)
            for frame in np.flatnonzero(crc_ok & ~(payload > 0).any(axis=1)).tolist():
                crc_ok[frame] = _bears_out_zeros(extrinsic()[frame, streams] * block_map.signs)
            sinr_db, evm = probe.quality(user, info[:, user], crc_ok)
            for frame, (allocation, block) in enumerate(
                zip(allocations, (own[user] for own in blocks), strict=True)
            ):
                block.n0, block.crc_ok = float(samples.n0[frame]) / gains[frame] ** 2, bool(crc_ok[frame])
                block.present = block.crc_ok or bool(surprise[frame, user] > SURE)
                if block.grant.is_resent_later and surprise[frame, user] > _HINT:
                    heard = block_map.to_blocks(extrinsic()[frame : frame + 1, streams], np.zeros(1, int))
                    self._buffers.put(block.grant, heard + (samples.harq.soft[user] if samples.harq else 0))
                if not block.present:
                    continue
                block.payload_llr, block.info_bits = (
                    payload[frame],
                    info[frame, user, : block_map.info_bits] > 0,
                )
                block.sinr_db, block.evm = float(sinr_db[frame]), float(evm[frame])
                block.frequency_offset_hz = allocation.slot.frequency_hz + float(
                    frequency_hz[frame, streams].mean()
                )
                block.timing_offset_s = allocation.slot.lateness_s + float(timing_s[frame, streams].mean())
                block.symbols = probe.equalised.symbols[frame][:, streams].ravel()
                subcarriers = (
                    probe.elements % link.shape.subcarriers
                    + self._schedule.subcarriers(block.grant.user).start
                )
                block.channel = np.stack(
                    [subcarriers, probe.equalised.gains[frame][:, streams].sum(axis=1) / gains[frame] ** 2]
                )


def _would_show(link: PuschLink) -> bool:
    dmrs = link.shape.dmrs
    rates = (
        size / user.num_layers / dmrs.carries_data.sum()
        for size, user in zip(link.payloads, link.users, strict=True)
    )
    pilots = len(dmrs.subcarriers(0)) * len(dmrs.pilot_symbols) * dmrs.reserved
    return bool(pilots * (2 ** min(rates) - 1) > _WOULD_SHOW * link.shape.antennas**0.5 * dmrs.prbs**0.25)


def _bears_out_zeros(descrambled: np.ndarray) -> bool:
    """A decoder that has heard nothing also gives zeros, and their CRC holds."""
    return bool(-np.sign(descrambled).sum() > _AGREEMENT * np.count_nonzero(descrambled) ** 0.5)


def _combining(link: PuschLink, earlier: Sequence[np.ndarray | None]) -> Harq:
    buffers = [np.zeros((1, each.code_blocks, each.code.link.n), np.float32) for each in link.maps]
    for buffer, soft in zip(buffers, earlier, strict=True):
        if soft is not None:
            buffer[..., : soft.shape[2]] = soft[..., : buffer.shape[2]]
    return Harq.of(link.maps, 1, np.zeros((1, len(buffers)), int), buffers)
