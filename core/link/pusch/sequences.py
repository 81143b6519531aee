"""Shift registers: the Gold sequence (TS 38.211 §5.2.1) and the CRCs (TS 38.212 §5.1)."""

from typing import NamedTuple

import numpy as np

from duidd.core.vectors.compiler import kernel

_SKIPPED = 1600


@kernel
def _gold(seed: int, bits: np.ndarray) -> None:
    first, second = 1, seed
    for place in range(-_SKIPPED, len(bits)):
        if place >= 0:
            bits[place] = (first ^ second) & 1
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30


def gold(seed: int, length: int) -> np.ndarray:
    _gold(seed % 2**31, bits := np.empty(length, np.uint8))
    return bits


@kernel
def _fill_parity(polynomial: int, size: int, rows: np.ndarray) -> None:
    """The register lies at the top of 64 bits, so its sign is the bit that leaves it."""
    taps, end = polynomial << (64 - size), rows.shape[1] - size
    for row in range(len(rows)):
        bits, register = rows[row], np.int64(0)
        for place in range(end):
            register = register << 1 ^ taps & (register >> 63 ^ -np.int64(bits[place]))
        for place in range(size):
            bits[end + place] = register >> (63 - place) & 1


class Crc(NamedTuple):
    size: int
    polynomial: int

    def attach(self, bits: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        whole = np.empty((*bits.shape[:-1], bits.shape[-1] + self.size), np.uint8)
        whole[..., : -self.size] = bits
        _fill_parity(self.polynomial, self.size, whole.reshape(-1, whole.shape[-1]))
        return whole


CRC16, CRC24A, CRC24B = Crc(16, 0x1021), Crc(24, 0x864CFB), Crc(24, 0x800063)
