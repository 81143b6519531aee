"""From the bits of the streams to the samples at the antennas."""

import functools
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.samples import FROM_SOURCE_AXES, Samples, Transmission, on_grid
from duidd.core.link.sounding import Sounding
from duidd.core.maths.qam import constellation
from duidd.core.vectors.compiler import kernel


class Use(IntEnum):
    """Each has random numbers of its own, so that none shifts another's."""

    BITS = 0
    CHANNEL = 1
    NOISE = 2
    PILOT_NOISE = 3
    LEVEL = 4
    LOT = 5

    def at_attempt(self, attempt: int) -> int:
        """Each transmission of a transport block has room for eight uses."""
        return self + 8 * attempt


Random = Callable[[Use], FrameRandom]


class Air:
    """Where data and pilots keep apart, each is worked out alone, and only when it is needed.

    Otherwise the frame's whole grid is.
    """

    def __init__(self, shape: LinkShape) -> None:
        self._shape, self._pilots = shape, PilotLayout.of(shape)
        self._apart = not np.isin(self._pilots.pilot_symbols, self._pilots.data_symbols).any()

    def send(self, code_bits: np.ndarray, channel: np.ndarray, n0: np.ndarray, random: Random) -> Samples:
        """The samples of a receiver that knows the `channel`, which has the axes of a channel source."""
        at_data = channel.take(self._pilots.data_symbols, axis=3) if channel.shape[3] > 1 else channel
        h = on_grid(at_data.transpose(FROM_SOURCE_AXES), self._shape)
        y: np.ndarray | Transmission
        if self._apart:
            y = Transmission(code_bits, h, n0**0.5, random(Use.NOISE)._next())

            def pilots() -> np.ndarray:
                return np.moveaxis(self._sounding.received(channel, n0, random(Use.PILOT_NOISE)), 1, 3)
        else:
            grid = self._whole_grid(code_bits, channel, n0, random)
            y = np.moveaxis(grid.take(self._pilots.data_symbols, axis=2), 1, 3)

            def pilots() -> np.ndarray:
                return np.moveaxis(grid.take(self._pilots.pilot_symbols, axis=2), 1, 3)

        return Samples(self._shape, y, h, n0, code_bits=code_bits, y_pilots=functools.cache(pilots), true_h=h)

    @functools.cached_property
    def _sounding(self) -> Sounding:
        return Sounding(self._pilots)

    def _whole_grid(
        self, code_bits: np.ndarray, channel: np.ndarray, n0: np.ndarray, random: Random
    ) -> np.ndarray:
        """[frame, antenna, symbol, subcarrier]."""
        shape = self._shape
        grid = random(Use.NOISE).complex_normal(shape.antennas, shape.symbols, shape.subcarriers)
        grid *= np.sqrt(n0)[:, None, None, None]
        add_through(channel, sent_grid(code_bits, shape), grid)
        return grid


def sent_grid(code_bits: np.ndarray, shape: LinkShape) -> np.ndarray:
    """What each stream sends, pilots included: complex64 [frame, stream, symbol, subcarrier]."""
    pilots, bits = PilotLayout.of(shape), shape.bits_per_symbol
    by_symbol = code_bits.reshape(len(code_bits), shape.users, shape.data_symbols, shape.subcarriers, bits)
    labels = sum(by_symbol[..., bit] << (bits - 1 - bit) for bit in range(bits))
    points = constellation(np.broadcast_to(shape.modulation, shape.users).tolist())  # [stream, label]
    data = points[np.arange(shape.users)[:, None, None], labels]
    grid = np.zeros((len(code_bits), shape.users, shape.symbols, shape.subcarriers), np.complex64)
    grid[:, :, pilots.data_symbols] = data * pilots.carries_data
    grid[:, :, pilots.pilot_symbols] += pilots.sent().transpose(2, 0, 1)
    return grid


def add_through(channel: np.ndarray, sent: np.ndarray, grid: np.ndarray) -> None:
    """grid += Σ channel·sent over the streams."""
    whole = np.broadcast_to(channel, (*channel.shape[:4], grid.shape[3]))
    _add_through(np.array(whole, order="C", copy=None), np.ascontiguousarray(sent), grid)


@kernel
def _add_through(channel: np.ndarray, sent: np.ndarray, grid: np.ndarray) -> None:
    moves = int(channel.shape[3] > 1)
    for f, b, t in np.ndindex(grid.shape[:3]):
        for u in range(sent.shape[1]):
            h, x, y = channel[f, u, b, t * moves], sent[f, u, t], grid[f, b, t]
            for s in range(len(y)):
                y[s] += h[s] * x[s]
