"""The precisions of the two fixed filters' estimates, [frame, user, element]."""

import numpy as np

from duidd.core.engines.kernels.filters.fixed_filter import Group, own_gain
from duidd.core.engines.kernels.frontend import add_gain_gradient, gradient_room
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.maths.filters import LEAST_ERROR
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import load, maximum, splat, store, total, where
from duidd.core.vectors.vector_math import Vector, add_to, dot
from duidd.core.vectors.vector_types import LANES


@kernel
def _of_lmmse(given: Group, period: int, precision: np.ndarray) -> None:
    noise, inverse, gain = given
    for f, u in np.ndindex(precision.shape[:2]):
        for r in range(0, precision.shape[2], LANES):
            c = r % period
            error = load(noise, (f, c)) * load(inverse, (f, u, u, 0, c))
            store(precision, (f, u, r), load(gain, (f, u, c)) / maximum(error, LEAST_ERROR))


@kernel
def _of_lmmse_adjoint(
    given: Group, period: int, slope: np.ndarray, d_precision: np.ndarray, outgoing: Group
) -> None:
    (noise, inverse, _), (d_noise, d_gram) = given, outgoing
    for f, u in np.ndindex(d_precision.shape[:2]):
        for r in range(0, d_precision.shape[2], LANES):
            c = r % period
            error = load(noise, (f, c)) * load(inverse, (f, u, u, 0, c))
            by_gain = where(error > LEAST_ERROR, 1 / (error * error), 1 / LEAST_ERROR)  # ρ = μ/(1 − μ)
            d_gain = load(d_precision, (f, u, r)) * by_gain
            add_to(d_noise, (f, c), 0 - d_gain * load(slope, (f, u, c)))
            if len(d_gram):
                add_gain_gradient(inverse, f, u, c, d_gain * load(noise, (f, c)), d_gram)


def of_lmmse(tape: Tape, observation: KernelObservation) -> np.ndarray:
    frames, users, _, width = observation.matched.shape
    given, precision = (observation.noise, *observation.lmmse), arrays.empty(frames, users, width)
    _of_lmmse(given, observation.period, precision)

    def pullback(d_precision: np.ndarray) -> Arrays:
        outgoing = (
            arrays.zeros(*observation.noise.shape),
            gradient_room(tape, observation.gram, observation.gram),
        )
        _of_lmmse_adjoint(given, observation.period, observation.gain_slope, d_precision, outgoing)
        return outgoing

    tape.record([observation.noise, observation.gram], [precision], pullback)
    return precision


@inline
def leakage_into(gram: np.ndarray, variance: np.ndarray, f: int, u: int, r: int, c: int) -> Vector:
    leakage = splat(0)
    for v in range(variance.shape[1]):
        if v != u:
            leakage += dot(load(gram, (f, u, v, c)), load(gram, (f, u, v, c))) * load(variance, (f, v, r))
    return leakage


@kernel
def _of_matched(given: Group, period: int, kappa: float, precision: np.ndarray) -> None:
    gram, noise, variance = given
    for f, u in np.ndindex(precision.shape[:2]):
        for r in range(0, precision.shape[2], LANES):
            c = r % period
            gain = own_gain(gram, noise, f, u, c)
            store(
                precision,
                (f, u, r),
                gain / (load(noise, (f, c)) + kappa * leakage_into(gram, variance, f, u, r, c) / gain),
            )


@kernel
def _of_matched_adjoint(
    given: Group, period: int, kappa: float, d_precision: np.ndarray, outgoing: Group
) -> float:
    (gram, noise, variance), (d_variance, d_noise, d_gram), d_kappa = given, outgoing, splat(0)
    for f, u in np.ndindex(d_precision.shape[:2]):
        for r in range(0, d_precision.shape[2], LANES):
            c = r % period
            gain = own_gain(gram, noise, f, u, c)
            leakage = leakage_into(gram, variance, f, u, r, c) / gain
            disturbance = load(noise, (f, c)) + kappa * leakage
            d_disturbance = 0 - load(d_precision, (f, u, r)) * (gain / disturbance) / disturbance
            add_to(d_noise, (f, c), d_disturbance)
            d_kappa += d_disturbance * leakage
            d_leakage = d_disturbance * kappa / gain
            if len(d_gram):
                add_to(d_gram, (f, u, u, 0, c), 0 - d_disturbance * (disturbance + kappa * leakage) / gain)
            for v in range(variance.shape[1]):
                if v != u:
                    entry = load(gram, (f, u, v, c))
                    add_to(d_variance, (f, v, r), d_leakage * dot(entry, entry))
                    if len(d_gram):
                        add_to(d_gram, (f, u, v, c), entry * (2 * d_leakage * load(variance, (f, v, r))))
    return total(d_kappa)


def of_matched_filter(
    tape: Tape, observation: KernelObservation, variance: np.ndarray, kappa: np.ndarray
) -> np.ndarray:
    settings = (observation.gram, observation.noise, variance), observation.period, float(kappa)
    precision = arrays.empty(*variance.shape)
    _of_matched(*settings, precision)

    def pullback(d_precision: np.ndarray) -> Arrays:
        d_gram = gradient_room(tape, observation.gram, observation.gram)
        outgoing = arrays.zeros(*variance.shape), arrays.zeros(*observation.noise.shape), d_gram
        return *outgoing, np.array(_of_matched_adjoint(*settings, d_precision, outgoing), np.float32)

    tape.record([variance, observation.noise, observation.gram, kappa], [precision], pullback)
    return precision
