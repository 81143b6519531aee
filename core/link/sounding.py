"""The pilots, through the channel."""

import numpy as np

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.vectors.compiler import kernel


def received_pilots(
    h: np.ndarray, n0: np.ndarray, pilots: PilotLayout, subcarriers: int, random: FrameRandom
) -> np.ndarray:
    """[frame, antenna, pilot symbol, subcarrier], for a channel as its source draws it."""
    y = random.complex_normal(h.shape[2], len(pilots.pilot_symbols), subcarriers)
    parts = y.view(np.float32)
    parts *= np.sqrt(n0)[:, None, None, None]
    _add_pilots(h.view(np.float32), pilots.pilot_symbols, pilots.comb, pilots.value, parts)
    return y


@kernel
def _add_pilots(h: np.ndarray, symbols: np.ndarray, comb: int, value: float, y: np.ndarray) -> None:
    """Add each user's pilots, through h [frame, user, antenna, symbol*, subcarrier*], to y.

    y is [frame, antenna, pilot symbol, subcarrier]. Both are float32 views of complex arrays.
    """
    frames, users, antennas, times, _ = h.shape
    stride, gain = 2 if h.shape[4] > 2 else 0, np.float32(value)
    for f in range(frames):
        for u in range(users):
            for b in range(antennas):
                for slot in range(u // comb, 4, 2):
                    source, target = h[f, u, b, symbols[slot] if times > 1 else 0], y[f, b, slot]
                    for s in range(u % comb, len(target) // 2, comb):
                        target[np.uint64(2 * s)] += gain * source[np.uint64(stride * s)]
                        target[np.uint64(2 * s + 1)] += gain * source[np.uint64(stride * s + 1)]
