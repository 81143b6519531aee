"""Moving bits and LLRs between a user's code blocks and its streams (TS 38.212 §5.4.2 and §6.2.5).

The interleaver writes a code block into one row for each bit of a symbol. So along a bit plane of a layer,
neighbouring elements hold bits that lie `layers` apart in the circular buffer, and whole runs move at once.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from duidd.core.vectors.compiler import inline, kernel


class Holds(IntEnum):
    """What a user has put on a resource element."""

    NOTHING = 0
    CONTROL = 1  # which the transport block is rate-matched around
    LOST_DATA = 2  # that control information has punctured, or a receiver erases
    DATA = 3


class RateMatching(NamedTuple):
    """Bit selection, interleaving and scrambling. The two directions are each other's adjoints.

    Streams are [row, bit of a symbol, element] in any layout, and `rows` [frame, layer] are the user's. Code
    blocks are [frame, code block, bit]. Both may be padded. `versions` has each frame's redundancy version.

    Attributes:
        runs: [run, 6], of adjacent elements in one code block: the first element, their number, the first
            among `signs`, the code block, the first column of the interleaver, and its columns.
        signs: int8 [layer, bit, symbol of the layer]: −1 where the bit is sent inverted, and otherwise 1.
        starts: [redundancy version], in the circular buffer.
        buffer: Its bits.
        order: The bits a symbol. With π/2-BPSK, `signs` has that one bit twice.
    """

    runs: np.ndarray
    signs: np.ndarray
    starts: np.ndarray
    buffer: int
    order: int

    def add_to_blocks(
        self, streams: np.ndarray, rows: np.ndarray, versions: np.ndarray, blocks: np.ndarray
    ) -> None:
        """Bits may repeat, and their LLRs then add."""
        _scatter(*self, np.ascontiguousarray(versions), rows, streams, blocks)

    def fill_streams(self, blocks: np.ndarray, versions: np.ndarray, streams: np.ndarray) -> None:
        """All of `streams` [frame, layer, bit, element] is overwritten."""
        _gather(*self, np.ascontiguousarray(versions), np.ascontiguousarray(blocks), streams)

    def located(self, elements: np.ndarray, bits: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Where these bits of these elements lie among code blocks of `n` bits, which are laid end to end.

        That is int32 [redundancy version, layer, …], and −1 for a place with no coded bit. The second result
        has the signs as float32 [layer, …], and 0 there.
        """
        layers, planes, _ = self.signs.shape
        run = self.runs[:, 0].searchsorted(elements, "right") - 1
        first, count, sign, block, column, columns = np.moveaxis(self.runs[run], -1, 0)
        along = elements - first
        is_coded = (run >= 0) & (along < count) & (bits < planes)
        selected = np.add.outer(np.arange(layers), bits % self.order * columns + column + along * layers)
        places = block * n + np.add.outer(self.starts, selected) % self.buffer
        signs = self.signs[:, bits * is_coded, (sign + along) * is_coded] * is_coded
        return np.where(is_coded, places, -1).astype(np.int32), signs.astype(np.float32)


def runs_of(holds: np.ndarray, lengths: np.ndarray, layers: int) -> np.ndarray:
    """`RateMatching.runs`, from what each element `holds`, and the elements that each code block takes."""
    runs = np.empty((len(holds), 6), np.int64)
    return runs[: _find_runs(holds, lengths, layers, runs)].copy()


@kernel
def _find_runs(holds: np.ndarray, lengths: np.ndarray, layers: int, runs: np.ndarray) -> int:
    found = symbol = block = taken = element = 0
    while element < len(holds):
        what, count, most = holds[element], 1, len(holds) - element
        if what >= Holds.LOST_DATA.value:
            most = min(most, lengths[block] - taken)
        while count < most and holds[np.uint64(element + count)] == what:
            count += 1
        if what == Holds.DATA.value:
            for place, value in enumerate(
                (element, count, symbol, block, taken * layers, lengths[block] * layers)
            ):
                runs[found, place] = value
            found += 1
        element += count
        symbol += count * (what != Holds.NOTHING.value)
        taken += count * (what >= Holds.LOST_DATA.value)
        if taken == lengths[block] and block + 1 < len(lengths):
            block, taken = block + 1, 0
    return found


@inline
def _move(
    stream: np.ndarray, signs: np.ndarray, buffer: np.ndarray, size: int, at: int, step: int, back: bool
) -> None:
    """A run, in pieces that end where the circular buffer of `size` bits does."""
    done = 0
    while done < len(stream):
        count = min(len(stream) - done, (size - at + step - 1) // step)
        own, sign, bits = stream[done:], signs[done:], buffer[at:]
        for i in range(count):
            if back:
                own[i] = bits[np.uint64(i * step)] if sign[i] > 0 else -bits[np.uint64(i * step)]
            else:
                bits[np.uint64(i * step)] += own[i] if sign[i] > 0 else -own[i]
        done, at = done + count, (at + count * step) % size


@inline
def _move_plane(
    given: tuple[Any, ...],
    start: int,
    layer: int,
    bit: int,
    plane: np.ndarray,
    blocks: np.ndarray,
    back: bool,
) -> None:
    runs, signs, size, order = given
    layers, end = len(signs), 0
    for run in range(len(runs) if bit < signs.shape[1] else 0):
        first, count, block = runs[run, 0], runs[run, 1], blocks[runs[run, 3]]
        at = (start + bit % order * runs[run, 5] + runs[run, 4] + layer) % size
        stream, own_signs = plane[first : first + count], signs[layer, bit, runs[run, 2] :]
        if layers == 1:  # a step that the compiler knows lets it use vectors
            _move(stream, own_signs, block, size, at, 1, back)
        else:
            _move(stream, own_signs, block, size, at, layers, back)
        if back:
            plane[end:first], end = 0, first + count
    if back:
        plane[end:] = 0


@kernel
def _scatter(
    runs: np.ndarray,
    signs: np.ndarray,
    starts: np.ndarray,
    size: int,
    order: int,
    versions: np.ndarray,
    rows: np.ndarray,
    streams: np.ndarray,
    blocks: np.ndarray,
) -> None:
    for f, layer, bit in np.ndindex(len(rows), len(signs), signs.shape[1]):
        plane = streams[rows[f, layer], bit]
        _move_plane((runs, signs, size, order), starts[versions[f]], layer, bit, plane, blocks[f], False)


@kernel
def _gather(
    runs: np.ndarray,
    signs: np.ndarray,
    starts: np.ndarray,
    size: int,
    order: int,
    versions: np.ndarray,
    blocks: np.ndarray,
    streams: np.ndarray,
) -> None:
    for f, layer, bit in np.ndindex(streams.shape[:3]):
        plane = streams[f, layer, bit]
        _move_plane((runs, signs, size, order), starts[versions[f]], layer, bit, plane, blocks[f], True)
