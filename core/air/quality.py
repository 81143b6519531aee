"""How good a frame's channel is, at far less cost than receiving the frame."""

import numpy as np

from duidd.core.air.propagation import Propagation
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import conj, load, maximum, minimum, real, splat, store
from duidd.core.vectors.small_matrix import invert
from duidd.core.vectors.vector_math import add_to, log
from duidd.core.vectors.vector_types import LANES

_SUBCARRIERS = 6  # that are looked at


@kernel
def _least_rate(
    parts: np.ndarray,
    places: np.ndarray,
    n0: float,
    wanted: int,
    scratch: tuple[np.ndarray, ...],
    rates: np.ndarray,
) -> None:
    """A frame in each lane. `parts` is [frame, user, antenna, symbol, subcarrier · 2].

    Only the first `wanted` users count; the others interfere.
    """
    (frames, users, antennas, symbols, _), (h, system, sums) = parts.shape, scratch
    for first in range(0, frames, LANES):
        sums[:] = 0
        for place in places:
            for lane, u, b in np.ndindex(min(LANES, frames - first), users, antennas):
                h[u, b, 0, lane] = parts[first + lane, u, b, symbols // 2, 2 * place]
                h[u, b, 1, lane] = parts[first + lane, u, b, symbols // 2, 2 * place + 1]
            for u in range(users):
                for v in range(u + 1):
                    entry = conj(load(h, (u, 0, 0))) * load(h, (v, 0, 0))
                    for b in range(1, antennas):
                        entry += conj(load(h, (u, b, 0))) * load(h, (v, b, 0))
                    store(system, (v, u, 0), conj(entry))
                    store(system, (u, v, 0), entry)
                add_to(system, (u, u, 0, 0), splat(n0))
            invert(system, splat(n0))
            for u in range(users):
                add_to(sums, (u, 0), 0 - log(maximum(real(load(system, (u, u, 0))) * n0, 1e-30)))
        least = load(sums, (0, 0))
        for u in range(1, wanted):
            least = minimum(least, load(sums, (u, 0)))
        store(rates, first, least * (1 / len(places)))


def _looked_at(subcarriers: int) -> np.ndarray:
    count = min(_SUBCARRIERS, subcarriers)
    return np.asarray((2 * np.arange(count) + 1) * subcarriers // (2 * count))


def _sampled(h: np.ndarray) -> np.ndarray:
    """The middle symbol, on `_SUBCARRIERS` subcarriers."""
    return h[:, :, :, h.shape[3] // 2, None][..., np.resize(_looked_at(h.shape[4]), _SUBCARRIERS)]


def weakest_sinr_db(way: Propagation, n0: float) -> np.ndarray:
    """Of each frame's weakest user after LMMSE, as a mean rate over a few subcarriers."""
    h, wanted = way.users, way.users.shape[1]
    if way.interferers is not None:
        h = np.ascontiguousarray(np.concatenate([_sampled(h), _sampled(way.interferers) * n0**0.5], axis=1))
    frames, users, antennas, _, subcarriers = h.shape
    shapes = (users, antennas, 2), (users, users, 2), (users,)
    scratch, rates = (
        tuple(arrays.zeros(*shape, LANES) for shape in shapes),
        arrays.empty(arrays.padded(frames)),
    )
    _least_rate(h.view(np.float32), _looked_at(subcarriers), n0, wanted, scratch, rates)
    return 10 * np.log10(np.expm1(np.nan_to_num(rates[:frames]).clip(1e-6, 30)))
