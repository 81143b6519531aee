"""Which bits of a codeword are data, and which are control information (TS 38.212 §6.2.7)."""

from typing import NamedTuple

import numpy as np

from duidd.core.nr.control import Lengths
from duidd.core.nr.dmrs import DmrsLayout


class Demultiplexer(NamedTuple):
    """Each part's rising positions in the codeword. A short HARQ-ACK punctures: its are also another's."""

    data: np.ndarray
    csi2: np.ndarray
    csi1: np.ndarray
    ack: np.ndarray

    @classmethod
    def of(cls, dmrs: DmrsLayout, lengths: Lengths, width: int) -> "Demultiplexer":
        """An element holds `width` bits, over all layers."""
        free, late = control_room(dmrs)
        reserved = _evenly(late, lengths.reserved)
        ack = _evenly(reserved if lengths.reserved else late, lengths.ack)
        set_aside = ack & ~reserved
        csi1 = _evenly(free & ~set_aside & ~reserved, lengths.csi1)
        csi2 = _evenly(free & ~set_aside & ~csi1, lengths.csi2)
        parts = ~(set_aside | csi1 | csi2), csi2, csi1, ack
        return cls(*(np.flatnonzero(part[dmrs.carries_data].repeat(width)) for part in parts))

    @property
    def control(self) -> np.ndarray:
        """The rising positions of all control information."""
        return np.unique(np.concatenate(self[1:]))

    def multiplexed(self, csi2: np.ndarray, csi1: np.ndarray, ack: np.ndarray) -> np.ndarray:
        """The parts' coded bits [frame, bit], in the order of `control`."""
        control = self.control
        bits = np.empty((len(ack), len(control)), np.int8)
        for positions, part in zip(self[1:], (csi2, csi1, ack), strict=True):
            bits[:, control.searchsorted(positions)] = part
        return bits


def control_room(dmrs: DmrsLayout) -> tuple[np.ndarray, np.ndarray]:
    """bool [data symbol, subcarrier]: the symbols without DMRS; and those of them after the first DMRS."""
    free = dmrs.carries_data & dmrs.carries_data.all(axis=1, keepdims=True)
    return free, free & (dmrs.data_symbols > dmrs.symbols[0])[:, None]


def _evenly(allowed: np.ndarray, count: int) -> np.ndarray:
    """So many of the `allowed` elements: whole symbols first, and the rest at even steps over the next."""
    chosen = np.zeros_like(allowed)
    for symbol, subcarriers in enumerate(map(np.flatnonzero, allowed)):
        if taken := min(count, len(subcarriers)):
            chosen[symbol, subcarriers[:: len(subcarriers) // taken][:taken]] = True
            count -= taken
    return chosen
