"""Shift registers: the Gold sequence (TS 38.211 §5.2.1) and the CRCs (TS 38.212 §5.1)."""

import functools
from typing import NamedTuple

import numpy as np

from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import lane_bits, load
from duidd.core.vectors.vector_types import LANES

_SKIPPED = 1600
_STEP = 16  # bits that are made at once; it divides those that are skipped


@kernel
def _gold(seed: int, bits: np.ndarray) -> None:
    """The recurrences reach 3 of the registers' 31 bits ahead, so up to 28 can be made in a step."""
    first, second = 1, seed
    for place in range(-_SKIPPED, len(bits), _STEP):
        for bit in range(min(_STEP, len(bits) - place) if place >= 0 else 0):
            bits[np.uint64(place + bit)] = (first ^ second) >> bit & 1
        fresh = first ^ first >> 3, second ^ second >> 1 ^ second >> 2 ^ second >> 3
        first = first >> _STEP | (fresh[0] & (1 << _STEP) - 1) << 31 - _STEP
        second = second >> _STEP | (fresh[1] & (1 << _STEP) - 1) << 31 - _STEP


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


@kernel
def _check(table: np.ndarray, llr: np.ndarray, blocks: int, k: int, used: int, holds: np.ndarray) -> None:
    """The register is mirrored, since a vector's first lane is its lowest bit."""
    whole = used - used % LANES
    for row in range(len(llr)):
        register = decided = 0
        for first in range(0, blocks * k, k):
            for at in range(first, first + whole, LANES):
                values = load(llr, (row, at))
                register, decided = register ^ lane_bits(values > 0), decided | lane_bits(values != 0)
                for _ in range(LANES // 8):
                    register = register >> 8 ^ table[np.uint64(register & 255)]
            for value in llr[row, first + whole : first + used]:
                register, decided = (
                    register >> 1 ^ table[128] * (register & 1 ^ (value > 0)),
                    decided | (value != 0),
                )
        holds[row] = register == 0 and decided != 0


@functools.cache
def _mirrored_table(size: int, polynomial: int) -> np.ndarray:
    table, mirrored = np.arange(256), int(f"{polynomial:0{size}b}"[::-1], 2)
    for _ in range(8):
        table = table >> 1 ^ mirrored * (table & 1)
    return table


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

    def holds(self, llr: np.ndarray, blocks: int, k: int, used: int) -> np.ndarray:
        """bool [row], of the first `used` of each of a row's `blocks` of `k` LLRs. Zeros decide nothing."""
        if llr.dtype != np.float32 or llr.strides[1] != llr.itemsize:
            llr = np.ascontiguousarray(llr, np.float32)
        _check(_mirrored_table(*self), llr, blocks, k, used, holds := np.empty(len(llr), bool))
        return holds


CRC16, CRC24A, CRC24B = Crc(16, 0x1021), Crc(24, 0x864CFB), Crc(24, 0x800063)
