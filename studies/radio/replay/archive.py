"""A recording that has been decoded once, kept in the workspace so that its slots can be received again."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.studies.radio.decoding.decoder import Block, Decoded
from duidd.studies.radio.grants.schedule import Group, Schedule
from duidd.studies.radio.timing.presence import evidence_of
from duidd.studies.radio.timing.slots import Allocation, Slot, allocations_of

_INDEX, _CONTENT = ".json", ".bin"


class Entry(NamedTuple):
    """One allocation of one slot, in which all blocks were sent for the first time."""

    slot: int
    number: int  # in the radio frame
    from_corner: bool
    columns: list[int]  # of the grants that count
    sizes: list[int]  # of their payloads in bits; 0 where neither the CRC nor the log tells the bits
    gain: float  # from the file's units to the grid's
    place: int  # in bytes: the grid, and then the known payloads

    @property
    def is_known(self) -> bool:
        return all(self.sizes)


class Archive:
    """Powers are means over all blocks, on one antenna and data element, in the file's units.

    Attributes:
        power: Of a user.
        n0: Of the noise and any interference.
        left_out: Blocks that are retransmissions, or that share an allocation with one.
        absent: Blocks that have failed and whose pilots do not show. They count if a log grants them.
        notes: Why blocks have failed.
    """

    def __init__(self, stem: Path, schedule: Schedule, antennas: int) -> None:
        index = json.loads(stem.with_suffix(_INDEX).read_text())
        self._content, self._antennas = stem.with_suffix(_CONTENT), antennas
        self._schedule = (
            schedule.shifted(index["shift"]) if index["cycle"] == schedule.cycle else schedule.without_cycle()
        )
        self.entries = [Entry(*row) for row in index["entries"]]
        self.power, self.n0 = index["power"], index["n0"]
        self.left_out, self.absent, self.notes = index["left_out"], index["absent"], index["notes"]

    @staticmethod
    def exists(stem: Path) -> bool:
        return all(stem.with_suffix(ending).is_file() for ending in (_INDEX, _CONTENT))

    def group(self, entry: Entry) -> Group:
        grants = itertools.chain(*self._schedule.at(entry.slot))
        return tuple(grant for grant in grants if grant.column in entry.columns)

    def read(self, entry: Entry) -> tuple[np.ndarray, list[np.ndarray]]:
        """The grid [antenna, symbol, subcarrier], and each user's payload, which is empty if unknown."""
        group = self.group(entry)
        shape = self._antennas, SLOT_SYMBOLS, 12 * group[0].user.prbs
        with self._content.open("rb") as file:
            file.seek(entry.place)
            grid = np.fromfile(file, np.complex64, int(np.prod(shape))).reshape(shape)
            packed = [np.fromfile(file, np.uint8, -(-size // 8)) for size in entry.sizes]
        slot = Slot(entry.slot, entry.number, grid, [group], entry.from_corner)
        allocation = Allocation.of(slot, group, self._schedule)
        payloads = [np.unpackbits(each, count=size) for each, size in zip(packed, entry.sizes, strict=True)]
        return allocation.grid / np.float32(allocation.gain), payloads


def write_archive(
    stem: Path, slots: Iterable[Decoded], schedule: Schedule, notes: Callable[[], list[str]]
) -> None:
    """Of the first transmissions. With no log to tell silence from a deep fade, of those that are present."""
    entries, powers, noises = list[Entry](), list[float](), list[float]()
    present = absent = left_out = 0
    with atomic.together():
        with atomic.replacing(stem.with_suffix(_CONTENT)) as partial, partial.open("wb") as file:
            for allocation, granted in _by_allocation(slots, schedule):
                blocks = [block for block in granted if block.present or schedule.path]
                if not all(block.grant.is_new for block in blocks):
                    left_out += len(blocks)
                    continue
                present += sum(block.present for block in granted)
                absent += sum(not block.present for block in granted)
                if blocks:
                    entries.append(_append(file, allocation, blocks, schedule))
                    powers += _powers(allocation, blocks)
                    noises += [block.n0 for block in blocks]
        if not present or np.mean(powers) <= 0:
            raise InputError("the recording has no first transmission of any block; see what receive says")
        means = {"power": np.mean(powers), "n0": np.mean(noises)}
        counts = {
            "left_out": left_out,
            "absent": absent,
            "shift": schedule.shift,
            "cycle": schedule.cycle,
            "notes": notes(),
        }
        atomic.write_json(stem.with_suffix(_INDEX), means | counts | {"entries": entries})


def _by_allocation(slots: Iterable[Decoded], schedule: Schedule) -> Iterator[tuple[Allocation, list[Block]]]:
    for slot, blocks in slots:
        for allocation in allocations_of([slot], schedule):
            yield allocation, [block for block in blocks if block.grant in allocation.group]


def _powers(allocation: Allocation, blocks: list[Block]) -> list[float]:
    """Of each block's user, as its pilots show it, in the file's units."""
    (evidence,) = evidence_of([allocation])
    streams = dict(zip(allocation.group, allocation.streams, strict=True))
    return [float(evidence.power[streams[block.grant]].sum()) / allocation.gain**2 for block in blocks]


def _sent_bits(block: Block) -> np.ndarray:
    """Ours where the block is good, or else the log's. Empty where neither is known."""
    bits = block.payload_llr > 0 if block.crc_ok else block.logged_bits
    return bits if bits is not None and len(bits) == block.grant.payload.size else np.zeros(0, bool)


def _append(file: BinaryIO, allocation: Allocation, blocks: list[Block], schedule: Schedule) -> Entry:
    slot, place = allocation.slot, file.tell()
    grid = slot.part(allocation.group[0].user, schedule)
    file.write((grid * np.float64(allocation.gain)).astype(np.complex64).tobytes())
    payloads = list(map(_sent_bits, blocks))
    file.writelines(np.packbits(each).tobytes() for each in payloads)
    columns, sizes = [each.grant.column for each in blocks], list(map(len, payloads))
    return Entry(slot.index, slot.number, slot.from_corner, columns, sizes, allocation.gain, place)
