"""Frequency and timing offsets.

*Offsets* are float32 [frame, stream, 2]: the turns that a stream's phase gains from symbol to symbol, and
those that it loses from subcarrier to subcarrier.
"""

import numpy as np


def _phasors(turns: np.ndarray) -> np.ndarray:
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    phasors = np.empty(angles.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors


def turns_of(offsets: np.ndarray, symbols: np.ndarray, subcarriers: int) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of their rotation: [frame, stream, symbol] and [frame, stream, subcarrier]."""
    return _phasors(offsets[..., :1] * symbols), _phasors(-offsets[..., 1:] * np.arange(subcarriers))
