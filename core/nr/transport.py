"""From a transport block to its code blocks and their rate matching (TS 38.212 §6.2.1 to §6.2.6)."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.code import Code
from duidd.core.nr.rate_matching import RateMatching, runs_of
from duidd.core.nr.sequences import CRC16, CRC24A, CRC24B, Crc
from duidd.core.support.errors import InputError

_LONGEST = {1: 8448, 2: 3840}  # code block, by base graph
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # of the redundancy versions, in columns
_COLUMNS = {1: (22, 66), 2: (10, 50)}  # of information, and of the circular buffer

BuildCode = Callable[[int, int, int, int], Code]  # base graph, code blocks, k, bits of the buffer


class Payload(NamedTuple):
    """What the first transmission of a transport block settles."""

    size: int  # in bits
    rate: float  # of the MCS table, which chooses the base graph
    limit: int | None = None  # TBS_LBRM, under limited-buffer rate matching
    graph: int | None = None  # a base graph in place of the standard's choice


def base_graph_for(size: int, rate: float) -> int:
    """§6.2.2."""
    return 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


class Segmentation(NamedTuple):
    """A transport block's `count` code blocks, of `k` bits with their CRCs (§5.2.2)."""

    crc: Crc  # of the transport block
    graph: int
    count: int  # type: ignore[assignment]
    k: int
    lifting: int

    @classmethod
    @functools.lru_cache(maxsize=1024)
    def of(cls, payload: Payload, build: BuildCode) -> "Segmentation":
        size, rate = payload.size, payload.rate
        crc = CRC24A if size > 3824 else CRC16
        graph = payload.graph or base_graph_for(size, rate)
        total = size + crc.size
        count = 1 if total <= _LONGEST[graph] else math.ceil(total / (_LONGEST[graph] - CRC24B.size))
        k = total // count + CRC24B.size * (count > 1)
        tanner_graph = build(graph, count, k, k).graph
        assert tanner_graph
        return cls(crc, graph, count, k, tanner_graph.lifting)

    @property
    def bits_with_fillers(self) -> int:
        """Σ K, over all code blocks."""
        return self.count * _COLUMNS[self.graph][0] * self.lifting


class TransportBlock:
    """Its `size` in bits, the `count` of its code blocks, their `code`, and the number of `coded` bits."""

    def __init__(
        self,
        payload: Payload,
        coded: int,
        bits: int,
        layers: int,
        versions: Sequence[int],
        build: BuildCode,
        whole: bool,
    ) -> None:
        """`coded` bits are sent, at `bits` a symbol.

        The code has the `whole` buffer, or just what is sent.
        """
        self._crc, graph, count, k, z = Segmentation.of(payload, build)
        self.size, self.count, (info_columns, columns) = payload.size, count, _COLUMNS[graph]

        def without_fillers(place: int) -> int:
            return place - min(max(place + 2 * z - k, 0), info_columns * z - k)

        with_fillers = min(columns * z, 3 * payload.limit // (2 * count)) if payload.limit else columns * z
        if with_fillers <= (info_columns - 2) * z:
            raise InputError(
                f"a limited buffer for {payload.limit:,} bits cannot hold a block of {self.size:,}"
            )
        buffer = without_fillers(with_fillers)
        starts = [without_fillers(_STARTS[graph][rv] * with_fillers // (columns * z) * z) for rv in versions]
        elements, longer = divmod(coded // (layers * bits), count)
        lengths = [elements + (block >= count - longer) for block in range(count)]
        n = buffer if whole else min(max(starts) + layers * bits * lengths[-1], buffer)
        self.code, self.coded = build(graph, count, k, n), coded
        self.code_block_crc = CRC24B if count > 1 else self._crc
        self._lengths = np.array(lengths)
        self._layers = layers
        self._selection = np.array(starts), buffer, bits

    def matching(self, holds: np.ndarray, signs: np.ndarray) -> RateMatching:
        """Onto elements that each hold what `holds` says, with these `RateMatching.signs`."""
        return RateMatching(runs_of(holds, self._lengths, self._layers), signs, *self._selection)

    def segment(self, payload: np.ndarray) -> np.ndarray:
        """[frame, size] → [frame, code block, k], with all CRCs."""
        blocks = self._crc.attach(payload).reshape(len(payload), self.count, -1)
        return CRC24B.attach(blocks) if self.count > 1 else blocks

    def payload(self, info: np.ndarray) -> np.ndarray:
        """Of [frame, code blocks end to end, and anything after]."""
        blocks = info[:, : self.count * self.code.k].reshape(len(info), self.count, -1)
        joined = blocks[..., : self.code.k - CRC24B.size * (self.count > 1)].reshape(len(info), -1)
        return joined[:, : self.size]

    def crc_holds(self, info_llr: np.ndarray) -> np.ndarray:
        """LLRs of zero decide nothing, though zeros would pass."""
        k = self.code.k
        return self._crc.holds(info_llr, self.count, k, k - CRC24B.size * (self.count > 1))
