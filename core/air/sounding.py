"""The pilots, through the channel."""

import numpy as np

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.vectors.compiler import kernel


class Sounding:
    def __init__(self, pilots: PilotLayout) -> None:
        sent = pilots.sent().transpose(2, 0, 1)
        self._grid, self._symbols = sent.shape[1:], pilots.pilot_symbols
        self._places, self._values = np.argwhere(sent).astype(np.uint32), sent[sent != 0]

    def received(self, h: np.ndarray, n0: np.ndarray, random: FrameRandom) -> np.ndarray:
        """[frame, antenna, pilot symbol, subcarrier], for a channel as its source draws it."""
        y = random.complex_normal(h.shape[2], *self._grid)
        parts = y.view(np.float32)
        parts *= np.sqrt(n0)[:, None, None, None]
        _add_pilots(h, self._symbols.astype(np.uint32), self._places, self._values, y)
        return y


@kernel
def _add_pilots(
    h: np.ndarray, symbols: np.ndarray, places: np.ndarray, values: np.ndarray, y: np.ndarray
) -> None:
    """`places` has each pilot's user, pilot symbol and subcarrier."""
    moves, varies = np.uint32(h.shape[3] > 1), np.uint32(h.shape[4] > 1)
    for f, b in np.ndindex(y.shape[:2]):
        for at in range(len(values)):
            u, slot, s = places[at, 0], places[at, 1], places[at, 2]
            y[f, b, slot, s] += values[at] * h[f, u, b, symbols[slot] * moves, s * varies]
