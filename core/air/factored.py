"""A moving channel as the few rows of subcarriers that it was estimated from.

Written out, it is the largest array of a slot, and most of a receiver's time would go into moving it. So the
kernels work it out again wherever they need it, with the steps of `vectors/chunks.py`.
"""

from typing import NamedTuple

import numpy as np

from duidd.core.air import layout
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.vectors import arrays
from duidd.core.vectors.chunks import CHUNK, SPAN, combine, entry, fetch, repeat, turn
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import load_first, splat, store_first
from duidd.core.vectors.vector_math import store_some
from duidd.core.vectors.vector_types import LANES

NO_TURNS = np.zeros((0, 0, 0), np.complex64), np.zeros((0, 0, 2, 0), np.float32)


class Turns(NamedTuple):
    """The phases that offsets add, as `offsets.rotation` has them."""

    along: np.ndarray  # as in `FactoredChannel`
    across: np.ndarray
    on_pilots: np.ndarray  # complex64 [frame, stream, pilot symbol, subcarrier]

    @classmethod
    def of(cls, offsets: np.ndarray, pilots: PilotLayout, subcarriers: int) -> "Turns":
        leading, data_symbols, pilot_symbols = offsets.shape[:2], pilots.data_symbols, pilots.pilot_symbols
        turns = cls(
            np.empty((*leading, len(data_symbols)), np.complex64),
            np.empty((*leading, 2, subcarriers), np.float32),
            np.empty((*leading, len(pilot_symbols), subcarriers), np.complex64),
        )
        _turn(np.ascontiguousarray(offsets, np.float32), data_symbols, pilot_symbols, *turns)
        return turns


class FactoredChannel(NamedTuple):
    """h[symbol, subcarrier] = along[symbol]·across[subcarrier]·Σ shapes[symbol, row]·rows[row, subcarrier].

    Attributes:
        rows: float32 [frame, stream, antenna, 2, row, subcarrier].
        shapes: float32 [stream, data symbol, row].
        along: The phases that the offsets add, complex64 [frame, stream, data symbol]. With no offsets it
            has no frames.
        across: Likewise, as planes [frame, stream, 2, subcarrier].
    """

    rows: np.ndarray
    shapes: np.ndarray
    along: np.ndarray = NO_TURNS[0]
    across: np.ndarray = NO_TURNS[1]

    @property
    def grid(self) -> layout.Grid:
        return self.shapes.shape[1], self.rows.shape[5]

    def keep(self, frames: np.ndarray) -> "FactoredChannel":
        if len(frames) == len(self.rows):
            return self
        turns = (self.along[frames], self.across[frames]) if len(self.along) else NO_TURNS
        return FactoredChannel(self.rows[frames], self.shapes, *turns)

    def mixed(self, weights: np.ndarray) -> np.ndarray:
        """Other `rows`, as sums of these by `weights` [stream, other row, row]."""
        rows = arrays.empty(*self.rows.shape[:4], weights.shape[1], self.grid[1])
        _mix(self.rows, np.ascontiguousarray(weights, np.float32), rows)
        return rows

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """For the rows on a span, and for one symbol's channel on a chunk."""
        _, streams, antennas, _, count, subcarriers = self.rows.shape
        chunks = arrays.empty(-(-min(subcarriers, SPAN) // CHUNK), streams, 2 * antennas, count, CHUNK)
        return chunks, arrays.empty(streams, 2 * antennas, CHUNK)

    def planes(self) -> np.ndarray:
        """[frame, stream, antenna, 2, channel place]."""
        planes = arrays.empty(*self.rows.shape[:4], layout.period_width(self.grid[0] * self.grid[1]))
        _write_out(self, *self.room(), planes)
        return planes

    def natural(self) -> np.ndarray:
        """[frame, data symbol, subcarrier, antenna, stream]."""
        h = layout.interleaved(self.planes(), self.grid[0] * self.grid[1])
        return h.reshape(*h.shape[:3], *self.grid).transpose(0, 3, 4, 2, 1)

    def at(self, symbols: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
        """On some elements: [frame, element, antenna, stream]."""
        h = np.empty((len(self.rows), len(symbols), self.rows.shape[2], len(self.shapes)), np.complex64)
        _pick(self, symbols.astype(np.uint32), subcarriers.astype(np.uint32), h)
        return h


@kernel
def _turn(
    offsets: np.ndarray,
    data: np.ndarray,
    pilots: np.ndarray,
    along: np.ndarray,
    across: np.ndarray,
    on_pilots: np.ndarray,
) -> None:
    for f, u in np.ndindex(offsets.shape[:2]):
        a_symbol, a_subcarrier = 2j * np.pi * offsets[f, u, 0], -2j * np.pi * offsets[f, u, 1]
        for t in range(len(data)):
            along[f, u, t] = np.exp(a_symbol * data[t])
        real, imag, done = across[f, u, 0], across[f, u, 1], 1
        real[0], imag[0] = 1, 0
        while done < len(real):  # the subcarriers that are done give as many more
            factor, next_real, next_imag = np.complex64(np.exp(a_subcarrier * done)), real[done:], imag[done:]
            for s in range(min(done, len(next_real))):
                next_real[s] = real[s] * factor.real - imag[s] * factor.imag
                next_imag[s] = real[s] * factor.imag + imag[s] * factor.real
            done *= 2
        for t in range(len(pilots)):
            factor, target = np.complex64(np.exp(a_symbol * pilots[t])), on_pilots[f, u, t]
            for s in range(len(target)):
                target[s] = complex(real[s], imag[s]) * factor


@kernel
def _mix(rows: np.ndarray, weights: np.ndarray, mixed: np.ndarray) -> None:
    count = rows.shape[5]
    for f, u, b, part, m in np.ndindex(mixed.shape[:5]):
        source, target, own = rows[f, u, b, part], mixed[f, u, b, part, m], weights[u, m]
        for s in range(0, count, LANES):
            total = splat(0)
            for k in range(len(own)):
                total += load_first(source, (k, s), count - s) * own[k]
            store_first(target, s, total, count - s)


@kernel
def _write_out(channel: FactoredChannel, chunks: np.ndarray, h: np.ndarray, planes: np.ndarray) -> None:
    (frames, streams, antennas, _, _, count), symbols = channel.rows.shape, channel.shapes.shape[1]
    for f in range(frames):
        for start in range(0, count, SPAN):
            fetch(channel.rows[f], start, chunks)
            for t, number in np.ndindex(symbols, len(chunks)):
                first = start + number * CHUNK
                combine(chunks[number], channel.shapes, t, h)
                for u in range(streams):
                    for s in range(first, min(first + CHUNK, count), LANES):
                        phases = turn(channel.along, channel.across, f, u, t, s)
                        for b in range(antennas):
                            store_some(
                                planes[f, u, b], t * count + s, entry(h, u, b, s - first) * phases, count - s
                            )
        for u, b in np.ndindex(streams, antennas):
            repeat(planes[f, u, b], symbols * count)


@kernel
def _pick(channel: FactoredChannel, symbols: np.ndarray, subcarriers: np.ndarray, h: np.ndarray) -> None:
    rows, shapes, along, across = channel
    for f, u, place in np.ndindex(len(rows), len(shapes), len(symbols)):
        t, s, phase = symbols[place], subcarriers[place], np.complex64(1)
        if len(along):
            phase = along[f, u, t] * np.complex64(complex(across[f, u, 0, s], across[f, u, 1, s]))
        for b in range(rows.shape[2]):
            real = imag = np.float32(0)
            for k in range(shapes.shape[2]):
                real += shapes[u, t, k] * rows[f, u, b, 0, k, s]
                imag += shapes[u, t, k] * rows[f, u, b, 1, k, s]
            h[f, place, b, u] = complex(real, imag) * phase
