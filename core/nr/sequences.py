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
def _divide(polynomial: int, size: int, octets: np.ndarray, table: np.ndarray, parity: np.ndarray) -> None:
    """The register lies at the top of 64 bits, so its sign is the bit that leaves it."""
    for octet in range(256):
        register = np.int64(octet) << 56
        for _ in range(8):
            register = register << 1 ^ polynomial << (64 - size) & register >> 63
        table[octet] = register
    for row in range(len(octets)):
        register = np.int64(0)
        for octet in octets[row]:
            register = register << 8 ^ table[register >> 56 & 255 ^ octet]
        for place in range(size):
            parity[row, place] = register >> (63 - place) & 1


class Crc(NamedTuple):
    size: int
    polynomial: int

    def attach(self, bits: np.ndarray) -> np.ndarray:
        """Along the last axis. Zeros in front, to make whole octets, do not change the parity."""
        rows = bits.reshape(-1, bits.shape[-1]).astype(np.uint8, copy=False)
        zeros = np.zeros((len(rows), -rows.shape[1] % 8), np.uint8)
        octets = np.packbits(np.concatenate([zeros, rows], axis=1), axis=1)
        parity = np.empty((len(rows), self.size), np.uint8)
        _divide(self.polynomial, self.size, octets, np.empty(256, np.int64), parity)
        return np.concatenate([rows, parity], axis=1).reshape(*bits.shape[:-1], -1)


CRC16, CRC24A, CRC24B = Crc(16, 0x1021), Crc(24, 0x864CFB), Crc(24, 0x800063)
