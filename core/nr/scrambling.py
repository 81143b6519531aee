"""Scrambling, with the placeholders of control information (TS 38.211 §6.3.1.1)."""

import numpy as np

from duidd.core.nr.config import User

X, Y = -1, -2  # x is sent as a 1, and y repeats the scrambled bit before it


def scrambling_seed(user: User) -> int:
    """Of its Gold sequence."""
    return user.n_rnti * 2**15 + (user.carrier.n_cell_id if user.tb.n_id is None else user.tb.n_id)


def scrambled(bits: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """Bits and placeholders […, length] → uint8."""
    plain = np.where(bits == X, 1, bits ^ sequence)
    return np.where(bits == Y, np.roll(plain, 1, axis=-1), plain).astype(np.uint8)
