"""Detecting one user of a frame, for users in turn. `rows` [row, 2] has each one's frame and user.

`moments` are all users' means and variances. These kernels only simulate. Training takes the same rows from
the kernels for all users.
"""

import numpy as np

from duidd.core.air import layout
from duidd.core.engines.kernels import qam, waveforms
from duidd.core.engines.kernels.filters.fixed_filter import Group, own_gain
from duidd.core.engines.kernels.filters.precision import leakage_into
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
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
from duidd.core.vectors.simd import conj, load, maximum, real, store
from duidd.core.vectors.small_matrix import row_times
from duidd.core.vectors.vector_math import Vector
from duidd.core.vectors.vector_types import LANES


@helper
def _block_means(variance: np.ndarray, symbols: int, subcarriers: int, means: np.ndarray) -> None:
    """[user, element] → each subcarrier's mean, laid out as a channel of that period."""
    for u in range(len(variance)):
        target = means[u]
        target[:] = 0
        for t in range(symbols):
            source = variance[u, t * subcarriers :]
            for s in range(subcarriers):
                target[s] += source[s] * np.float32(1 / symbols)
        for s in range(subcarriers, len(target)):
            target[s] = target[s - subcarriers]


@inline
def _eliminate(k: int, variance: Vector, sigma: Vector, system: np.ndarray, residual: np.ndarray) -> None:
    """Take interferer k out of the later rows of a Hermitian system, of which the lower half is kept."""
    weight = variance / (sigma + variance * maximum(real(load(system, (k, k, 0))), 0))
    for i in range(k + 1, len(system)):
        factor = load(system, (i, k, 0)) * weight
        store(residual, (i, 0), load(residual, (i, 0)) - factor * load(residual, (k, 0)))
        for j in range(k + 1, i + 1):
            store(system, (i, j, 0), load(system, (i, j, 0)) - factor * conj(load(system, (j, k, 0))))


@kernel
def _mmse(
    known: Sides,
    given: Group,
    period: int,
    block: tuple[int, int],
    rows: np.ndarray,
    outputs: Group,
    scratch: Group,
) -> None:
    """MMSE-PIC without the inverse: the other users are eliminated, and one equation is left."""
    gram, noise, matched, mean = as_matrices(known, given[0]), given[1], given[2], as_vectors(known, given[3])
    system, residual = as_scratch_matrices(known, scratch[0])[0], as_scratch_vectors(known, scratch[1])[0]
    (estimate, precision), size, order = outputs, len(system), scratch[3]
    for row in range(len(rows)):
        f, own = rows[row, 0], rows[row, 1]
        variance = scratch[2] if block[0] > 1 else given[4][f]
        if block[0] > 1:
            _block_means(given[4][f], block[0], block[1], variance)
        for i in range(size):
            order[i] = (own + 1 + i) % size
        for r in range(0, precision.shape[2], LANES):
            c, at = r % period, r % block[1] if block[0] > 1 else r
            sigma = load(noise, (f, c))
            for i in range(size):
                u = order[i]
                store(residual, (i, 0), load(matched, (f, u, r)) - row_times(gram[f], u, c, mean[f], r))
                for j in range(i + 1):
                    store(system, (i, j, 0), load(gram, (f, u, order[j], c)))
            for k in range(size - 1):
                _eliminate(k, load(variance, (order[k], at)), sigma, system, residual)
            left = maximum(real(load(system, (size - 1, size - 1, 0))), 0)
            share = 1 / (sigma + load(variance, (own, at)) * left)
            gain = maximum(left * share, LEAST_GAIN)
            store(
                estimate,
                (row, 0, r),
                load(mean, (f, own, r)) + load(residual, (size - 1, 0)) * (share / gain),
            )
            store(precision, (row, 0, r), gain / maximum(sigma * share, LEAST_ERROR))


@kernel
def _fixed(
    given: Group, first: Group, period: int, zeta: float, kappa: float, rows: np.ndarray, outputs: Group
) -> None:
    """As `fixed_filter.py`. The precision is the first filter's if given, else the matched filter's."""
    (gram, noise, matched, mean, variance), (inverse, gain, first_precision) = given, first
    for row in range(len(rows)):
        f, u = rows[row, 0], rows[row, 1]
        for r in range(0, matched.shape[3], LANES):
            c = r % period
            own = own_gain(gram, noise, f, u, c)
            z = load(mean, (f, u, r))
            z += (load(matched, (f, u, r)) - row_times(gram[f], u, c, mean[f], r)) * ((1 - zeta) / own)
            for v in range(gram.shape[1] if len(inverse) else 0):
                residual = load(matched, (f, v, r)) - row_times(gram[f], v, c, mean[f], r)
                z += load(inverse, (f, u, v, c)) * residual * (zeta / load(gain, (f, u, c)))
            store(outputs[0], (row, 0, r), z)
            if len(first_precision):
                store(outputs[1], (row, 0, r), load(first_precision, (f, u, c)))
            else:
                leakage = leakage_into(gram, variance, f, u, r, c)
                store(outputs[1], (row, 0, r), own / (load(noise, (f, c)) + kappa * leakage / own))


def _inputs_and_outputs(seen: KernelObservation, moments: Group, rows: np.ndarray) -> tuple[Group, Group]:
    width = seen.matched.shape[-1]
    given = seen.gram, seen.noise, seen.matched, *moments
    return given, (arrays.empty(len(rows), 1, 2, width), arrays.empty(len(rows), 1, width))


def _demapped(seen: KernelObservation, outputs: Group, moments: Group, rows: np.ndarray) -> np.ndarray:
    estimates = outputs[0], outputs[1]
    if seen.link.transmitter.linear:
        mean, variance = (each[rows[:, :1], rows[:, 1:]] for each in moments)
        estimates = waveforms.to_symbols(Tape(), seen.link, estimates, [(mean, variance)])
    return qam.demap(Tape(), seen.link, *estimates, rows[:, 1])


def by_mmse(
    seen: KernelObservation, moments: Group, rows: np.ndarray, symbols: int, of_prior: Group | None = None
) -> np.ndarray:
    """`symbols` share a filter, from their mean variances. `of_prior` are `moments` before any change."""
    (given, outputs), link, users = _inputs_and_outputs(seen, moments, rows), seen.link, seen.link.users
    means, order = arrays.empty(users, layout.period_width(link.subcarriers)), np.empty(users, np.int64)
    scratch = arrays.empty(1, users, users, 2, LANES), arrays.empty(1, users, 2, LANES), means, order
    _mmse(sides(users), given, seen.period, (symbols, link.subcarriers), rows, outputs, scratch)
    return _demapped(seen, outputs, of_prior or moments, rows)


def by_fixed_filter(
    seen: KernelObservation, moments: Group, rows: np.ndarray, zeta: float | None, kappa: float | None
) -> np.ndarray:
    """With no `zeta` the first filter is not used. With no `kappa` its precision is."""
    (given, outputs), nothing = _inputs_and_outputs(seen, moments, rows), np.zeros((0, 0, 0), np.float32)
    inverse, gain = (seen.gram[:0], nothing) if zeta is None else seen.lmmse
    first = inverse, gain, np.ascontiguousarray(seen.lmmse_precision) if kappa is None else nothing
    _fixed(given, first, seen.period, zeta or 0.0, kappa or 0.0, rows, outputs)
    return _demapped(seen, outputs, moments, rows)
