"""`curves.py` for a factored channel. It takes no gradient, and never writes the channel out.

The curves are themselves shapes over the symbols, so their weights are the rows of the new channel.
"""

import functools

import numpy as np

from duidd.core.air.factored import FactoredChannel
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.chunks import AHEAD, CHUNK, SPAN, combine, entry, fetch, turn
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import conj, load, load_first, make_complex, prefetch, splat, store, store_first
from duidd.core.vectors.vector_math import add_to, dot, load_some, store_some
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners.kernels.curves import basis_of
from duidd.plugins.refiners.modes import TINY

Group = tuple[np.ndarray, ...]
_ROUNDING = 1e-5  # of a shape's size; what the curves leave of it below this is nothing


@functools.lru_cache(maxsize=256)
def _projection(symbols: tuple[int, ...], shapes: bytes, streams: int) -> tuple[np.ndarray, np.ndarray]:
    """The shapes' weights on the curves [stream, curve, row], and the shapes of a channel with new weights.

    Those are the curves, and then what they leave of each old shape, if they leave anything.
    """
    old, (count, basis) = (
        np.frombuffer(shapes, np.float32).reshape(streams, len(symbols), -1),
        basis_of(symbols),
    )
    weights = basis[:, :count].T @ old / len(symbols)
    left, new = old - basis[:, :count] @ weights, np.tile(basis[:, :count], (streams, 1, 1))
    return weights, np.concatenate([new, left], 2) if np.abs(left).max() > _ROUNDING * np.abs(
        old
    ).max() else new


@kernel
def _soft_symbols(
    channel: FactoredChannel,
    other: FactoredChannel,
    given: Group,
    room: Group,
    push: np.ndarray,
    energy: np.ndarray,
) -> None:
    """The doubt goes through the `other` channel, or through this one if that has no frames."""
    (y, mean, variance, noise), (own, h, others, reference, symbols, sums, energies) = given, room
    (frames, streams, antennas, _, _, count), curves = channel.rows.shape, sums.shape[3]
    for f in range(frames):
        for start in range(0, count, SPAN):
            fetch(channel.rows[f], start, own)
            if len(other.rows):
                fetch(other.rows[f], start, others)
            chunks = min(len(own), (count - start + CHUNK - 1) // CHUNK)
            for t, number in np.ndindex(channel.shapes.shape[1], chunks):
                first = start + number * CHUNK
                if t == 0:
                    sums[number], energies[number] = 0, 0
                combine(own[number], channel.shapes, t, h)
                if len(other.rows):
                    combine(others[number], other.shapes, t, reference)
                for s in range(first, min(first + CHUNK, count), LANES):
                    c, r, some, doubt = s - first, t * count + s, count - s, splat(0)
                    for u in range(streams):
                        gain = splat(0)
                        for b in range(antennas):
                            gain += dot(entry(reference, u, b, c), entry(reference, u, b, c))
                        prefetch(variance, (f, u, r + AHEAD))
                        doubt += gain * load_first(variance, (f, u, r), some)
                    weight = 1 / (doubt * (1 / antennas) + (noise[f] + TINY))
                    for u in range(streams):
                        prefetch(mean, (f, u, r + AHEAD))
                        sent = load_some(mean[f, u], r, some)
                        add_to(energies, (number, u, c), dot(sent, sent) * weight)
                        store(symbols, (u, 0), sent * turn(channel.along, channel.across, f, u, t, s))
                    for b in range(antennas):
                        prefetch(y, (f, b, r + AHEAD))
                        excess = make_complex(splat(0), splat(0))
                        for u in range(streams):
                            excess += entry(h, u, b, c) * load(symbols, (u, 0))
                        excess = (excess - load_some(y[f, b], r, some)) * weight
                        for u in range(streams):
                            product = excess * conj(load(symbols, (u, 0)))
                            for m in range(curves):
                                add_to(sums, (number, u, b, m, c), product * channel.shapes[u, t, m])
            for u in range(streams):
                for s in range(start, min(start + SPAN, count), LANES):
                    number, c = divmod(s - start, CHUNK)
                    store_first(energy, (f, u, s), load(energies, (number, u, c)), count - s)
                for b, m in np.ndindex(antennas, curves):
                    for s in range(start, min(start + SPAN, count), LANES):
                        number, c = divmod(s - start, CHUNK)
                        store_some(push[f, u, b], m * count + s, load(sums, (number, u, b, m, c)), count - s)


class FactoredCurves:
    """As `Curves`, for channels whose offsets are those of the frames."""

    def __init__(self, tape: Tape, symbols: np.ndarray, first: FactoredChannel) -> None:
        self._tape, self._symbols, self.grid = tape, tuple(symbols.tolist()), first.grid
        self.count = basis_of(self._symbols)[0]

    def _projected(self, h: FactoredChannel) -> tuple[np.ndarray, np.ndarray]:
        return _projection(self._symbols, h.shapes.tobytes(), len(h.shapes))

    def fit(self, h: FactoredChannel) -> Taped:
        return Taped(self._tape, h.mixed(self._projected(h)[0]))

    def with_weights(self, h: FactoredChannel, weights: Taped) -> FactoredChannel:
        """`h` with these weights in the place of its own."""
        shapes, rows = self._projected(h)[1], weights.value
        return h._replace(
            rows=rows if shapes.shape[2] == self.count else np.concatenate([rows, h.rows], 4), shapes=shapes
        )

    def added(self, h: FactoredChannel, weights: Taped) -> FactoredChannel:
        """In place, on a result of `with_weights`."""
        h.rows[..., : self.count, :] += weights.value
        return h

    def soft_symbols(
        self, h: FactoredChannel, reference: FactoredChannel, y: np.ndarray, moments: Group, noise: np.ndarray
    ) -> tuple[Taped, Taped]:
        frames, streams, antennas, _, _, subcarriers = h.rows.shape
        push = arrays.empty(frames, streams, antennas, 2, self.count * subcarriers)
        energy, own = arrays.empty(frames, streams, subcarriers), h.room()
        room = (
            *own,
            *(own if reference is h else reference.room()),
            arrays.empty(streams, 2, LANES),
            arrays.empty(len(own[0]), streams, antennas, self.count, 2, CHUNK),
            arrays.empty(len(own[0]), streams, CHUNK),
        )
        other = h._replace(rows=h.rows[:0]) if reference is h else reference
        _soft_symbols(h, other, (y, *moments, np.ascontiguousarray(noise, np.float32)), room, push, energy)
        return Taped(self._tape, push.reshape(*push.shape[:4], self.count, -1)), Taped(
            self._tape, energy[:, :, None, None, None]
        )
