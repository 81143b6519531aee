"""The site update of expectation propagation; `ep.py` has its definition. Arrays are per real axis."""

import numpy as np

from duidd.core import LinkShape
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.maths import qam
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import load, maximum, splat, store, total, where
from duidd.core.vectors.vector_math import Vector, add_to, exp
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.detectors.ep import LEAST_SITE_PRECISION, LEAST_VARIANCE

Group = tuple[np.ndarray, ...]


@inline
def _posterior(
    given: Group, at: tuple[int, int, int], levels: np.ndarray, belief: np.ndarray
) -> tuple[Vector, Vector]:
    """Fill `belief` [level, lane], and return its mean and its doubled variance."""
    (f, axis, r), prior = at, given[2]
    z, rho, bits, peak = load(given[0], at), load(given[1], at), prior.shape[2] // 2, splat(-3e38)
    for i in range(len(levels)):
        logit = 0 - rho * (z - levels[i]) * (z - levels[i])
        for bit in range(bits):
            if i >> (bits - 1 - bit) & 1:
                logit += load(prior, (f, axis // 2, 2 * bit + axis % 2, r))
        store(belief, (i, 0), logit)
        peak = maximum(peak, logit)
    mass, centre, spread = splat(0), splat(0), splat(0)
    for i in range(len(levels)):
        below = load(belief, (i, 0)) - peak
        weight = where(below > -40, exp(maximum(below, -40)), 0)
        store(belief, (i, 0), weight)
        mass += weight
        centre += weight * levels[i]
    share = 1 / mass
    centre *= share
    for i in range(len(levels)):
        store(belief, (i, 0), load(belief, (i, 0)) * share)
        spread += load(belief, (i, 0)) * (levels[i] - centre) * (levels[i] - centre)
    return centre, maximum(2 * spread, LEAST_VARIANCE)


@kernel
def _update(given: Group, damping: float, table: np.ndarray, belief: np.ndarray, sites: Group) -> None:
    estimate, precision, _, mean, variance = given
    for f, axis in np.ndindex(mean.shape[:2]):
        levels = table[axis // 2 % len(table)]
        for r in range(0, mean.shape[2], LANES):
            at = f, axis, r
            centre, spread = _posterior(given, at, levels, belief)
            old, new = 1 / maximum(load(variance, at), LEAST_VARIANCE), 1 / spread - load(precision, at)
            old_pull, new_pull = (
                load(mean, at) * old,
                centre / spread - load(estimate, at) * load(precision, at),
            )
            step = where(new < 0, 0, 1 - damping)
            width = 1 / maximum(old + step * (new - old), LEAST_SITE_PRECISION)
            store(sites[0], at, (old_pull + step * (new_pull - old_pull)) * width)
            store(sites[1], at, width)


@kernel
def _update_adjoint(
    given: Group,
    damping: float,
    table: np.ndarray,
    belief: np.ndarray,
    sites: Group,
    incoming: Group,
    outgoing: Group,
) -> float:
    estimate, precision, prior, mean, variance = given
    d_estimate, d_precision, d_prior, d_mean, d_variance = outgoing
    bits, d_damping = prior.shape[2] // 2, splat(0)
    for f, axis in np.ndindex(mean.shape[:2]):
        levels = table[axis // 2 % len(table)]
        for r in range(0, mean.shape[2], LANES):
            at = f, axis, r
            centre, spread = _posterior(given, at, levels, belief)
            z, rho, s, width = load(estimate, at), load(precision, at), load(mean, at), load(sites[1], at)
            old, new = 1 / maximum(load(variance, at), LEAST_VARIANCE), 1 / spread - rho
            step = where(new < 0, 0, 1 - damping)
            d_pull = load(incoming[0], at) * width
            d_site = 0 - load(incoming[1], at) * width * width - d_pull * load(sites[0], at)
            d_site = where(old + step * (new - old) > LEAST_SITE_PRECISION, d_site, 0)
            d_damping -= where(
                new < 0, 0, d_site * (new - old) + d_pull * (centre / spread - z * rho - s * old)
            )
            store(d_mean, at, (1 - step) * d_pull * old)
            d_old = (1 - step) * (d_site + d_pull * s)
            store(d_variance, at, where(load(variance, at) > LEAST_VARIANCE, 0 - d_old * old * old, 0))

            d_new, d_new_pull = step * d_site, step * d_pull
            d_spread = where(
                spread > LEAST_VARIANCE, 0 - (d_new + d_new_pull * centre) / (spread * spread), 0
            )
            d_z, d_rho = 0 - d_new_pull * rho, 0 - d_new - d_new_pull * z
            for i in range(len(levels)):
                away, miss = levels[i] - centre, z - levels[i]
                d_logit = load(belief, (i, 0)) * (
                    d_new_pull / spread * away + d_spread * (2 * away * away - spread)
                )
                d_z, d_rho = d_z - 2 * rho * miss * d_logit, d_rho - miss * miss * d_logit
                for bit in range(bits):
                    if i >> (bits - 1 - bit) & 1:
                        add_to(d_prior, (f, axis // 2, 2 * bit + axis % 2, r), d_logit)
            store(d_estimate, at, d_z)
            store(d_precision, at, d_rho)
    return total(d_damping)


def update(tape: Tape, link: LinkShape, *inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(estimate, precision, prior LLRs, site mean, site variance, damping) → the new mean and variance."""
    given, levels = inputs[:5], np.atleast_2d(qam.axis_levels(link.modulation))
    settings = given, float(inputs[5]), levels, arrays.empty(levels.shape[1], LANES)
    sites = arrays.empty(*given[0].shape), arrays.empty(*given[0].shape)
    _update(*settings, sites)

    def pullback(*incoming: np.ndarray) -> Arrays:
        outgoing = tuple(arrays.zeros(*array.shape) for array in given)
        return *outgoing, np.array(_update_adjoint(*settings, sites, incoming, outgoing), np.float32)

    tape.record(inputs, sites, pullback)
    return sites
