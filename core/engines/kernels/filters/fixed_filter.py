"""Estimates by a filter that is fixed for a channel: s + ζ·M·r/μ₀ + (1 − ζ)·r/diag(G), r = matched − G·s."""

import numpy as np

from duidd.core.engines.kernels.frontend import add_gain_gradient, gradient_room
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.maths.filters import TINY
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import helper, inline, kernel
from duidd.core.vectors.fixed_shapes import Sides, as_matrices, as_scratch_vectors, as_vectors, sides
from duidd.core.vectors.simd import conj, load, maximum, splat, store, total
from duidd.core.vectors.small_matrix import row_times
from duidd.core.vectors.vector_math import Vector, add_to, dot, load_ahead, store_ahead
from duidd.core.vectors.vector_types import LANES

Group = tuple[np.ndarray, ...]


@inline
def own_gain(gram: np.ndarray, noise: np.ndarray, f: int, u: int, c: int) -> Vector:
    return maximum(load(gram, (f, u, u, 0, c)), load(noise, (f, c)) * TINY)


@inline
def _fill_residual(given: Group, f: int, r: int, c: int, residual: np.ndarray) -> None:
    gram, _, _, _, matched, mean = given
    for u in range(len(residual)):
        value = load_ahead(matched, (f, u, r))
        store(residual, (u, 0), value - row_times(gram[f], u, c, mean[f], r) if len(mean) else value)


@kernel
def _estimate(
    known: Sides, given: Group, period: int, zeta: float, estimate: np.ndarray, vectors: np.ndarray
) -> None:
    gram, noise, inverse, gain, matched, mean = given
    gram, inverse, mean = as_matrices(known, gram), as_matrices(known, inverse), as_vectors(known, mean)
    given, residual = (gram, noise, inverse, gain, matched, mean), as_scratch_vectors(known, vectors)[0]
    (frames, _, _, width), users = estimate.shape, len(residual)
    for f in range(frames):
        for r in range(0, width, LANES):
            c = r % period
            _fill_residual(given, f, r, c, residual)
            for u in range(users):
                z = load(residual, (u, 0)) * ((1 - zeta) / own_gain(gram, noise, f, u, c))
                if len(inverse):
                    z += row_times(inverse[f], u, c, residual, 0) * (zeta / load(gain, (f, u, c)))
                store_ahead(estimate, (f, u, r), z + load_ahead(mean, (f, u, r)) if len(mean) else z)


@helper
def _to_channel(
    given: Group,
    at: tuple[int, int, int],
    zeta: float,
    d_estimate: np.ndarray,
    vectors: np.ndarray,
    d_gram: np.ndarray,
    d_matched: np.ndarray,
) -> None:
    """For a refined channel: the gradients through the residual, diag(G), the inverse and its gain."""
    (gram, noise, inverse, gain, _, mean), (f, r, c) = given, at
    residual, x, d_x, d_residual = vectors[0], vectors[1], vectors[2], vectors[3]
    _fill_residual(given, f, r, c, residual)
    for u in range(len(residual)):
        d_z, own = load(d_estimate, (f, u, r)), own_gain(gram, noise, f, u, c)
        store(d_matched, (f, u, r), load(d_residual, (u, 0)))
        add_to(d_gram, (f, u, u, 0, c), (zeta - 1) * dot(d_z, load(residual, (u, 0))) / own / own)
        for v in range(len(residual) if len(mean) else 0):
            add_to(d_gram, (f, u, v, c), load(d_residual, (u, 0)) * conj(load(mean, (f, v, r))) * -1)
        if len(inverse):
            d_gain = 0 - dot(load(d_x, (u, 0)), load(x, (u, 0))) / load(gain, (f, u, c))
            add_gain_gradient(inverse, f, u, c, d_gain * load(noise, (f, c)), d_gram)
            through = row_times(inverse[f], u, c, d_x, 0) * -1
            for v in range(len(residual)):
                add_to(d_gram, (f, u, v, c), through * conj(load(x, (v, 0))))


@kernel
def _estimate_adjoint(
    known: Sides,
    given: Group,
    period: int,
    zeta: float,
    slope: np.ndarray,
    d_estimate: np.ndarray,
    outgoing: Group,
    vectors: np.ndarray,
) -> float:
    (gram, noise, inverse, gain, matched, mean), (d_mean, d_noise, d_gram, d_matched) = given, outgoing
    gram, inverse, mean = as_matrices(known, gram), as_matrices(known, inverse), as_vectors(known, mean)
    given, vectors = (gram, noise, inverse, gain, matched, mean), as_scratch_vectors(known, vectors)
    residual, x, d_x, d_residual = vectors[0], vectors[1], vectors[2], vectors[3]
    (frames, _, _, width), users = d_estimate.shape, len(residual)
    d_zeta = splat(0)
    for f in range(frames):
        if arrays.all_zero(d_estimate, f, 1):
            d_mean[f : f + 1] = 0
            continue
        for r in range(0, width, LANES):
            c, d_sigma = r % period, splat(0)
            for u in range(users):
                store(
                    d_residual,
                    (u, 0),
                    load(d_estimate, (f, u, r)) * ((1 - zeta) / own_gain(gram, noise, f, u, c)),
                )
            if len(inverse):
                _fill_residual(given, f, r, c, residual)
                for u in range(users):
                    d_z, unbias = load(d_estimate, (f, u, r)), 1 / load(gain, (f, u, c))
                    store(x, (u, 0), row_times(inverse[f], u, c, residual, 0))
                    store(d_x, (u, 0), d_z * (zeta * unbias))
                    along = dot(d_z, load(x, (u, 0))) * unbias
                    d_zeta += along - dot(d_z, load(residual, (u, 0))) / own_gain(gram, noise, f, u, c)
                    d_sigma += zeta * along * unbias * load(slope, (f, u, c))
                for u in range(users):
                    through = row_times(inverse[f], u, c, d_x, 0)
                    add_to(d_residual, (u, 0), through)
                    d_sigma -= dot(through, load(x, (u, 0)))
                add_to(d_noise, (f, c), d_sigma)
            if len(d_gram):
                _to_channel(given, (f, r, c), zeta, d_estimate, vectors, d_gram, d_matched)
            for u in range(users if len(mean) else 0):
                store(
                    d_mean, (f, u, r), load(d_estimate, (f, u, r)) - row_times(gram[f], u, c, d_residual, 0)
                )
    return total(d_zeta)


def estimate(
    tape: Tape, observation: KernelObservation, mean: np.ndarray | None, zeta: np.ndarray | None
) -> np.ndarray:
    """With no `mean` nothing is cancelled. With no `zeta` the LMMSE filter is not even computed."""
    gram, noise, matched = observation.gram, observation.noise, observation.matched
    no_gain = np.zeros((0, 0, 0), np.float32)
    inverse, gain = (gram[:0], no_gain) if zeta is None else observation.lmmse
    given = gram, noise, inverse, gain, matched, matched[:0] if mean is None else mean
    settings = sides(matched.shape[1]), given, observation.period, 0.0 if zeta is None else float(zeta)
    result, vectors = arrays.empty(*matched.shape), arrays.empty(4, matched.shape[1], 2, LANES)
    _estimate(*settings, result, vectors)

    def pullback(d_estimate: np.ndarray) -> Arrays:
        outgoing = (
            arrays.empty(*given[-1].shape),
            arrays.zeros(*noise.shape),
            gradient_room(tape, gram, gram),
            gradient_room(tape, gram, matched),
        )
        slope = no_gain if zeta is None else observation.gain_slope
        return *outgoing, np.array(
            _estimate_adjoint(*settings, slope, d_estimate, outgoing, vectors), np.float32
        )

    tape.record([mean, noise, gram, matched, zeta], [result], pullback)
    return result
