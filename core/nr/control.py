"""Control information on PUSCH: how many elements each part takes, and its coded bits (TS 38.212 §6.3.2)."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.nr.scrambling import X, Y
from duidd.core.nr.tables import Uci

# The offsets and the scalings by the indices that RRC and FAPI give (TS 38.213 tables 9.3-1 and 9.3-2).
BETA_ACK = (1, 2, 2.5, 3.125, 4, 5, 6.25, 8, 10, 12.625, 15.875, 20, 31, 50, 80, 126)
BETA_CSI = (
    1.125, 1.25, 1.375, 1.625, 1.75, 2, 2.25, 2.5, 2.875, 3.125, 3.5, 4, 5, 6.25, 8, 10, 12.625, 15.875, 20,
)  # fmt: skip
SCALING = (0.5, 0.65, 0.8, 1)
_FEW_BITS = 2  # so many have a code with placeholders, and as HARQ-ACK they puncture the data


class Lengths(NamedTuple):
    """Q′, in resource elements."""

    ack: int
    csi1: int
    csi2: int
    reserved: int  # for a HARQ-ACK of up to two bits, even if none is sent; 0 beside a longer one


def control_lengths(uci: Uci, room: int, late_room: int, data_bits: int, efficiency: float) -> Lengths:
    """§6.3.2.4.1. A part is coded β times as strongly as the data, up to the share `scaling` of the room.

    Args:
        room: The elements of all symbols without DMRS.
        late_room: Of those, the ones after the first DMRS, where HARQ-ACK may lie.
        data_bits: Σ K of the code blocks, with their fillers; 0 if there is no transport block.
        efficiency: The MCS's bits a symbol times its rate, which counts only without a transport block.
    """
    elements_a_bit = Fraction(room, data_bits) if data_bits else 1 / Fraction(efficiency)
    scaling = Fraction(str(uci.scaling))  # as typed, since the results are rounded up

    def wanted(bits: int, beta: float) -> int:
        crc = 0 if bits < 12 else 6 if bits < 20 else 11
        return math.ceil((bits + crc) * Fraction(str(beta)) * elements_a_bit)

    def for_ack(bits: int) -> int:
        return min(wanted(bits, uci.beta_ack), math.ceil(scaling * late_room))

    ack = for_ack(uci.ack_bits)
    reserved, set_aside = (for_ack(_FEW_BITS), 0) if uci.ack_bits <= _FEW_BITS else (0, ack)
    left = (math.ceil(scaling * room) if data_bits else room) - set_aside
    csi1, csi2 = wanted(uci.csi1_bits, uci.beta_csi1), wanted(uci.csi2_bits, uci.beta_csi2)
    if not data_bits:  # the last part of the CSI fills the slot
        csi1, csi2 = (csi1, room) if csi2 else (room if csi1 else 0, 0)
    csi1 = min(csi1, left - reserved)
    return Lengths(ack, csi1, min(csi2, left - csi1), reserved)


def short_codeword(bits: np.ndarray, order: int, length: int) -> np.ndarray:
    """One or two bits [frame, bit] → int8 [frame, length], for `order` bits a symbol (§5.3.3.1, §5.3.3.2).

    The placeholders keep the symbols on the constellation's corners.
    """
    first, last = bits[:, 0].astype(np.int8), bits[:, -1].astype(np.int8)
    if bits.shape[1] == 1:
        word = np.stack([first, np.full_like(first, Y)], 1)[:, :order]
    else:
        word = np.stack([first, last, first ^ last] * 2, 1)
    symbols = word.reshape(len(bits), -1, min(order, 2))
    symbols = np.pad(symbols, ((0, 0), (0, 0), (0, order - symbols.shape[2])), constant_values=X)
    return symbols.reshape(len(bits), -1).take(np.arange(length), axis=1, mode="wrap")


def random_codeword(random: FrameRandom, bits: int, order: int, length: int) -> np.ndarray:
    """int8 [frame, length]. Nothing decodes a longer part, so random bits stand for its codeword."""
    if not length:
        return np.zeros((random.frames, 0), np.int8)
    if bits <= _FEW_BITS:
        return short_codeword(random.bits(bits), order, length)
    return random.bits(length).astype(np.int8)
