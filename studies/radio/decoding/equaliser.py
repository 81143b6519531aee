"""The LMMSE filter that measurements are made behind, on some of a slot's resource elements."""

from typing import NamedTuple

import numpy as np

from duidd.core.air import layout
from duidd.core.interfaces.grid import Beliefs
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.shuffles import as_pairs, store_pairs
from duidd.core.vectors.simd import (
    conj,
    load,
    load_first,
    make_complex,
    maximum,
    minimum,
    real,
    splat,
    store,
    store_first,
)
from duidd.core.vectors.small_matrix import invert, row_times
from duidd.core.vectors.vector_math import add_to, dot, load_some
from duidd.core.vectors.vector_types import LANES

_LEAST_PIVOT = 1e-12


class Equalised(NamedTuple):
    """Each is [frame, stream, element]."""

    symbols: np.ndarray  # unbiased
    sinr: np.ndarray  # as the receiver believes
    gains: np.ndarray  # the mean |h|² over the antennas


@kernel
def _equalise(
    given: tuple[np.ndarray, ...],
    power: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    found: tuple[np.ndarray, ...],
) -> None:
    """(Hᴴ·C⁻¹·H + 1/power)⁻¹·Hᴴ·C⁻¹·y, where C is the `white` noise plus any `covariance`."""
    (y, h, white, covariance), (inverse, weighed, gram, matched), (symbols, sinr, gains) = (
        given,
        scratch,
        found,
    )
    (frames, streams, elements), antennas = sinr.shape, y.shape[1]
    for f in range(frames):
        for c in range(0, elements, LANES):
            count = elements - c
            noise = maximum(load_first(white, (f, c), count), 0 if len(covariance) else _LEAST_PIVOT)
            if len(covariance):
                for a in range(antennas):
                    for b in range(antennas):
                        store(inverse, (a, b, 0), load(covariance, (f, b, a, c)))
                    add_to(inverse, (a, a, 0, 0), noise)
                invert(inverse, splat(_LEAST_PIVOT))
            for u in range(streams):
                entry, energy = make_complex(0, 0), splat(0)
                for a in range(antennas):
                    own = load(h, (f, u, a, c))
                    weight = conj(
                        row_times(inverse, a, 0, h[f, u], c) if len(covariance) else own * (1 / noise)
                    )
                    store(weighed, (a, 0), weight)
                    entry += weight * load_some(y[f, a], c, count)
                    energy += dot(own, own)
                store(matched, (u, 0), entry)
                store_first(gains, (f, u, c), energy / antennas, count)
                for v in range(streams):
                    entry = make_complex(1 / power[u] if u == v else 0.0, 0)
                    for a in range(antennas):
                        entry += load(weighed, (a, 0)) * load(h, (f, v, a, c))
                    store(gram, (u, v, 0), entry)
            invert(gram, splat(_LEAST_PIVOT))
            for u in range(streams):
                left = minimum(maximum(real(load(gram, (u, u, 0))) / power[u], 1e-9), 1 - 1e-6)
                store_pairs(symbols[f, u], c, row_times(gram, u, 0, matched, 0) * (1 / (1 - left)))
                store_first(sinr, (f, u, c), (1 - left) / (power[u] - 1 + left), count)


def equalise(y: np.ndarray, beliefs: Beliefs, n0: np.ndarray, distortion: np.ndarray | float) -> Equalised:
    """Of the planes `y` [frame, antenna, 2, element], with `Engine.beliefs_at` them.

    Each stream's `distortion` adds to its symbols' power of 1.
    """
    (h, err_var), covariance = beliefs
    frames, elements, antennas, streams = h.shape
    white = np.ascontiguousarray(np.einsum("feu->fe", err_var), np.float32)
    if covariance is None:
        white += n0[:, None]
    coloured = (
        np.empty((0,) * 5, np.float32) if covariance is None else layout.channel_planes(covariance[:, None])
    )
    shapes = (antennas, antennas), (antennas,), (streams, streams), (streams,)
    found = Equalised(*(np.empty((frames, streams, elements), kind) for kind in "Fff"))
    _equalise(
        (y, layout.channel_planes(h[:, None]), white, coloured),
        np.ones(streams) + distortion,
        tuple(arrays.empty(*shape, 2, LANES) for shape in shapes),
        (as_pairs(found.symbols), found.sinr, found.gains),
    )
    return found
