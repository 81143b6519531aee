"""A recording that has been decoded once, kept in the workspace so that its slots can be received again."""

import itertools
import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.studies.recordings.decoding import Block, Decoded
from duidd.studies.recordings.grants import Group, Schedule
from duidd.studies.recordings.slots import Allocation, Slot, allocations_of

_INDEX, _CONTENT = ".json", ".bin"


class Entry(NamedTuple):
    """One allocation of one slot, in which all blocks were sent for the first time."""

    slot: int
    number: int  # in the radio frame
    from_corner: bool
    columns: list[int]  # of the grants whose users did send
    sizes: list[int]  # of their payloads in bits; 0 where the CRC failed, so that the bits are unknown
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
    """

    def __init__(self, stem: Path, schedule: Schedule, antennas: int) -> None:
        index = json.loads(stem.with_suffix(_INDEX).read_text())
        self._content, self._schedule, self._antennas = stem.with_suffix(_CONTENT), schedule, antennas
        self.entries = [Entry(*row) for row in index["entries"]]
        self.power, self.n0, self.left_out = index["power"], index["n0"], index["left_out"]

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
        slot = Slot(entry.slot, entry.number, grid, entry.from_corner)
        allocation = Allocation.of(slot, group, self._schedule)
        payloads = [np.unpackbits(each, count=size) for each, size in zip(packed, entry.sizes, strict=True)]
        return allocation.grid / np.float32(allocation.gain), payloads


def write_archive(stem: Path, slots: Iterable[Decoded], schedule: Schedule) -> None:
    entries, sums = [], Counter[str]()
    with atomic.together():
        with atomic.replacing(stem.with_suffix(_CONTENT)) as partial, partial.open("wb") as file:
            for decoded in slots:
                for allocation in allocations_of([decoded.slot], schedule):
                    sent = [
                        each for each in decoded.blocks if each.present and each.grant in allocation.group
                    ]
                    if not all(block.grant.is_new for block in sent):
                        sums["left_out"] += len(sent)
                    elif sent:
                        entries.append(_append(file, allocation, sent, schedule))
                        for block in sent:
                            sums.update({"blocks": 1, "power": block.power, "n0": block.n0})  # type: ignore[dict-item]
        if not entries:
            raise InputError("the recording has no first transmission of any block; see what receive says")
        means = {key: sums[key] / sums["blocks"] for key in ("power", "n0")}
        atomic.write_json(
            stem.with_suffix(_INDEX), means | {"left_out": sums["left_out"], "entries": entries}
        )


def _append(file: BinaryIO, allocation: Allocation, blocks: list[Block], schedule: Schedule) -> Entry:
    slot, place = allocation.slot, file.tell()
    grid = slot.part(allocation.group[0].user, schedule)
    file.write((grid * np.float64(allocation.gain)).astype(np.complex64).tobytes())
    for block in blocks:
        if block.crc_ok and block.payload_llr is not None:
            file.write(np.packbits(block.payload_llr > 0).tobytes())
    columns, sizes = [each.grant.column for each in blocks], [each.size * each.crc_ok for each in blocks]
    return Entry(slot.index, slot.number, slot.from_corner, columns, sizes, allocation.gain, place)
