"""A transmitter's distortion d, which comes through the channel: y = h·(x + d) + noise.

Its mean is taken out of the samples. Its variances D add h·diag(D)·hᴴ to the noise's covariance, which need
not be inverted: with E = D/σ² and K = (I + G·diag(E))⁻¹, detectors get K·G for G, and K·hᴴy for hᴴy.
"""

import numpy as np

from duidd.core.air import layout
from duidd.core.air.transmit import propagate
from duidd.core.engines.kernels import frontend
from duidd.core.engines.kernels.coloured_noise import outer_products, weigh
from duidd.core.engines.kernels.tape import Arrays, Tape, or_zeros
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.fixed_shapes import Sides, as_matrices, as_scratch_matrices, sides
from duidd.core.vectors.simd import conj, load, real, store
from duidd.core.vectors.small_matrix import invert, product_entry
from duidd.core.vectors.vector_types import LANES

Group = tuple[np.ndarray, ...]


def without_mean(tape: Tape, y: np.ndarray, h: np.ndarray, period: int, mean: np.ndarray) -> np.ndarray:
    """y − h·mean."""
    left = propagate(-mean, h, period, np.ones(len(y), np.float32), arrays.take(y, np.arange(len(y))))
    tape.record(
        [y, h, mean],
        [left],
        lambda d: (d, -frontend.correlate(d, mean, period), -frontend.match(h, period, d)),
    )
    return left


@kernel
def _shrink(known: Sides, given: Group, k: np.ndarray, shrunk: np.ndarray, scratch: np.ndarray) -> None:
    gram, noise, variance = as_matrices(known, given[0]), given[1], given[2]
    work = as_scratch_matrices(known, scratch)[0]
    for f in range(len(gram)):
        for c in range(0, noise.shape[1], LANES):
            sigma = load(noise, (f, c))
            for u in range(len(work)):
                for v in range(len(work)):
                    store(work, (u, v, 0), load(gram, (f, u, v, c)) * variance[f, v])
                store(work, (u, u, 0), real(load(work, (u, u, 0))) + sigma)
            invert(work, sigma)
            for u in range(len(work)):
                for v in range(len(work)):
                    store(k, (f, u, v, c), load(work, (u, v, 0)) * sigma)
                for v in range(u + 1):
                    entry = product_entry(work, 0, gram[f], c, u, v) * sigma
                    store(shrunk, (f, u, v, c), entry)
                    store(shrunk, (f, v, u, c), conj(entry))
                store(shrunk, (f, u, u, c), real(load(shrunk, (f, u, u, c))))


def as_noise(
    tape: Tape, gram: np.ndarray, matched: np.ndarray, noise: np.ndarray, variance: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """G' = K·G and m' = K·m, for the `variance` [frame, stream]."""
    streams, k, shrunk = gram.shape[1], arrays.empty(*gram.shape), arrays.empty(*gram.shape)
    given = gram, noise, np.ascontiguousarray(variance, np.float32)
    _shrink(sides(streams), given, k, shrunk, arrays.empty(1, streams, streams, 2, LANES))
    filtered = weigh(k, period, matched[:, None])[:, 0]

    def matrices(planes: np.ndarray) -> np.ndarray:
        """[frame, place, row, column]."""
        return layout.natural_complex(planes, (1, period))[:, 0]

    def pullback(d_shrunk: np.ndarray | None, d_filtered: np.ndarray | None) -> Arrays:
        """dG' = K·dG·Kᴴ − G'·dE·G', and dm' = K·(dm − dG·E·m') − G'·dE·m'."""
        back = matrices(k).conj().swapaxes(2, 3)
        d_filtered = or_zeros(d_filtered, filtered)[:, None]
        d_matched = weigh(layout.channel_planes(back.swapaxes(2, 3)[:, None]), period, d_filtered)
        outer = matrices(outer_products(d_matched, filtered[:, None], period))
        by_gram = back @ matrices(layout.folded(or_zeros(d_shrunk, shrunk), period)) @ matrices(k)
        raw, sigma = matrices(gram), noise[:, :period, None]
        relative = variance[:, None] / sigma
        d_relative = -np.einsum("fpuv,fpvu->fpu", raw, by_gram @ raw + outer).real
        d_gram = layout.channel_planes((by_gram - outer * relative[:, :, None]).swapaxes(2, 3)[:, None])
        d_gram[..., period:], d_noise = 0, np.zeros_like(noise)
        d_noise[:, :period] = -np.sum(d_relative * relative / sigma, axis=2)
        return d_gram, d_matched[:, 0], d_noise, np.sum(d_relative / sigma, axis=1)

    tape.record([gram, matched, noise, variance], [shrunk, filtered], pullback)
    return shrunk, filtered
