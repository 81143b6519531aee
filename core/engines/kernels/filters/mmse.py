"""MMSE-PIC on a vector of resource elements, for complex symbols or for their real axes.

With B = (G·diag(ν) + σ²I)⁻¹, x = B·(matched − G·s) and μ = diag(B·G), the estimate is s + x/μ and its
precision μ/d, where d = σ²·diag(B).
"""

import numpy as np

from duidd.core.engines.kernels.frontend import gradient_room
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Arrays, Tape, or_zeros
from duidd.core.maths.filters import LEAST_ERROR, LEAST_GAIN
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import helper, inline, kernel
from duidd.core.vectors.fixed_shapes import (
    Sides,
    as_matrices,
    as_scratch_matrices,
    as_scratch_vectors,
    as_vectors,
    sides,
)
from duidd.core.vectors.simd import conj, load, maximum, prefetch, real, splat, store, where
from duidd.core.vectors.small_matrix import invert, product_entry, row_times
from duidd.core.vectors.vector_math import Vector, add_to, dot, load_ahead, store_ahead
from duidd.core.vectors.vector_types import LANES

Group = tuple[np.ndarray, ...]


@inline
def _prepare(given: Group, f: int, r: int, c: int, inverse: np.ndarray, residual: np.ndarray) -> Vector:
    """Fill B and the residual, and return σ²."""
    gram, noise, matched, mean, variance = given
    sigma = load(noise, (f, c))
    for u in range(len(inverse)):
        prefetch(variance, (f + 1, u, r))
        for v in range(len(inverse)):
            store(inverse, (u, v, 0), load(gram, (f, u, v, c)) * load(variance, (f, v, r)))
        store(inverse, (u, u, 0), real(load(inverse, (u, u, 0))) + sigma)
        store(residual, (u, 0), load_ahead(matched, (f, u, r)) - row_times(gram[f], u, c, mean[f], r))
    invert(inverse, sigma)
    return sigma


@kernel
def _equalize(
    known: Sides,
    given: Group,
    period: int,
    estimate: np.ndarray,
    precision: np.ndarray,
    matrices: np.ndarray,
    vectors: np.ndarray,
) -> None:
    given = as_matrices(known, given[0]), given[1], given[2], as_vectors(known, given[3]), given[4]
    matrices, vectors = as_scratch_matrices(known, matrices), as_scratch_vectors(known, vectors)
    gram, mean, inverse, residual = given[0], given[3], matrices[0], vectors[0]
    (frames, _, width), size = precision.shape, len(inverse)
    for f in range(frames):
        for r in range(0, width, LANES):
            c = r % period
            sigma = _prepare(given, f, r, c, inverse, residual)
            for u in range(size):
                gain = maximum(real(product_entry(inverse, 0, gram[f], c, u, u)), LEAST_GAIN)
                store_ahead(
                    estimate,
                    (f, u, r),
                    load_ahead(mean, (f, u, r)) + row_times(inverse, u, 0, residual, 0) * (1 / gain),
                )
                store_ahead(
                    precision, (f, u, r), gain / maximum(sigma * real(load(inverse, (u, u, 0))), LEAST_ERROR)
                )


@helper
def _to_channel(
    given: Group,
    at: tuple[int, int, int],
    inverse: np.ndarray,
    vectors: np.ndarray,
    d_gram: np.ndarray,
    d_matched: np.ndarray,
) -> None:
    """For a refined channel: d_matched = Bᴴ·dx, and dG = σ²·Bᴴ·diag(dμ)·B − d_matched·(s + ν·x)ᴴ."""
    (f, r, c), x, d_x, d_gains, size = at, vectors[1], vectors[2], vectors[3], len(inverse)
    for u in range(size):
        through = conj(load(inverse, (0, u, 0))) * load(d_x, (0, 0))
        for w in range(1, size):
            through += conj(load(inverse, (w, u, 0))) * load(d_x, (w, 0))
        store(d_matched, (f, u, r), through)
        for v in range(size):
            total = (
                through * conj(load(given[3], (f, v, r)) + load(x, (v, 0)) * load(given[4], (f, v, r))) * -1
            )
            for w in range(size):
                weight = real(load(d_gains, (w, 0))) * load(given[1], (f, c))
                total += conj(load(inverse, (w, u, 0))) * load(inverse, (w, v, 0)) * weight
            add_to(d_gram, (f, u, v, c), total)


@kernel
def _equalize_adjoint(
    known: Sides,
    given: Group,
    period: int,
    incoming: Group,
    outgoing: Group,
    matrices: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """K = B·G is Hermitian, dx = −K·diag(dν)·x − B·x·dσ² − K·ds, and d = 1 − ν·μ."""
    given = as_matrices(known, given[0]), given[1], given[2], as_vectors(known, given[3]), given[4]
    matrices, vectors = as_scratch_matrices(known, matrices), as_scratch_vectors(known, vectors)
    gram, variance, (d_estimate, d_precision), (d_mean, d_variance, d_noise) = (
        given[0],
        given[4],
        incoming,
        outgoing[:3],
    )
    inverse, k, residual, x = matrices[0], matrices[1], vectors[0], vectors[1]
    d_x, d_gains = vectors[2], vectors[3]
    (frames, _, width), size = variance.shape, len(inverse)
    for f in range(frames):
        if arrays.all_zero(d_estimate, f, 1) and arrays.all_zero(d_precision, f, 1):
            d_mean[f], d_variance[f] = 0, 0
            continue
        for r in range(0, width, LANES):
            c = r % period
            sigma, d_sigma = _prepare(given, f, r, c, inverse, residual), splat(0)
            for u in range(size):
                for v in range(size):
                    store(k, (u, v, 0), product_entry(inverse, 0, gram[f], c, u, v))
                store(x, (u, 0), row_times(inverse, u, 0, residual, 0))
                gain, error = (
                    maximum(real(load(k, (u, u, 0))), LEAST_GAIN),
                    sigma * real(load(inverse, (u, u, 0))),
                )
                d_z, d_rho = (
                    load(d_estimate, (f, u, r)),
                    load(d_precision, (f, u, r)) / maximum(error, LEAST_ERROR),
                )
                d_error = where(error > LEAST_ERROR, 0 - d_rho * gain / error, 0)
                d_gain = (
                    d_rho - load(variance, (f, u, r)) * d_error - dot(d_z, load(x, (u, 0))) / (gain * gain)
                )
                store(d_gains, (u, 0), where(gain > LEAST_GAIN, d_gain, 0))
                store(d_x, (u, 0), d_z * (1 / gain))
                store(d_variance, (f, u, r), 0 - gain * d_error)
            for v in range(size):
                through = row_times(k, v, 0, d_x, 0)
                store(d_mean, (f, v, r), load(d_estimate, (f, v, r)) - through)
                loss = dot(through, load(x, (v, 0)))
                for u in range(size):
                    loss += real(load(d_gains, (u, 0))) * dot(load(k, (u, v, 0)), load(k, (u, v, 0)))
                add_to(d_variance, (f, v, r), 0 - loss)
                d_sigma -= dot(load(d_x, (v, 0)), row_times(inverse, v, 0, x, 0))
                d_sigma -= real(load(d_gains, (v, 0))) * real(product_entry(inverse, 0, k, 0, v, v))
            add_to(d_noise, (f, c), d_sigma)
            if len(outgoing[3]):
                _to_channel(given, (f, r, c), inverse, vectors, outgoing[3], outgoing[4])


def equalize(
    tape: Tape, observation: KernelObservation, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Prior moments → estimates and their precisions, in the same layout."""
    size, parts = mean.shape[1], mean.shape[2:-1]
    gram = observation.gram if parts else observation.real_gram
    given = gram, observation.noise, observation.matched.reshape(mean.shape), mean, variance
    scratch = arrays.empty(2, size, size, *parts, LANES), arrays.empty(4, size, *parts, LANES)
    estimate, precision = arrays.empty(*mean.shape), arrays.empty(*variance.shape)
    _equalize(sides(size), given, observation.period, estimate, precision, *scratch)

    def pullback(d_estimate: np.ndarray | None, d_precision: np.ndarray | None) -> Arrays:
        incoming = or_zeros(d_estimate, estimate), or_zeros(d_precision, precision)
        d_gram, d_matched = (gradient_room(tape, gram, each) for each in (gram, given[2]))
        d_noise = arrays.zeros(*observation.noise.shape)
        outgoing = arrays.empty(*mean.shape), arrays.empty(*variance.shape), d_noise, d_gram, d_matched
        _equalize_adjoint(sides(size), given, observation.period, incoming, outgoing, *scratch)
        return *outgoing[:4], d_matched.reshape(-1, *observation.matched.shape[1:])

    tape.record(
        [mean, variance, observation.noise, gram, observation.matched], [estimate, precision], pullback
    )
    return estimate, precision
