"""The precisions of the two fixed filters' estimates, [frame, user, element]."""

import numpy as np

from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.maths.filters import LEAST_ERROR
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import load, maximum, splat, store, total, where
from duidd.core.vectors.vector_math import Vector, add_to, dot
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.detectors.kernels.fixed_filter import Group, own_gain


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
    given: Group, period: int, slope: np.ndarray, d_precision: np.ndarray, d_noise: np.ndarray
) -> None:
    noise, inverse, _ = given
    for f, u in np.ndindex(d_precision.shape[:2]):
        for r in range(0, d_precision.shape[2], LANES):
            c = r % period
            error = load(noise, (f, c)) * load(inverse, (f, u, u, 0, c))
            by_gain = where(error > LEAST_ERROR, 1 / (error * error), 1 / LEAST_ERROR)  # ρ = μ/(1 − μ)
            add_to(d_noise, (f, c), 0 - load(d_precision, (f, u, r)) * by_gain * load(slope, (f, u, c)))


def of_lmmse(tape: Tape, observation: KernelObservation) -> np.ndarray:
    frames, users, _, width = observation.matched.shape
    given, precision = (observation.noise, *observation.lmmse), arrays.empty(frames, users, width)
    _of_lmmse(given, observation.period, precision)

    def pullback(d_precision: np.ndarray) -> Arrays:
        d_noise = arrays.zeros(*observation.noise.shape)
        _of_lmmse_adjoint(given, observation.period, observation.gain_slope, d_precision, d_noise)
        return [d_noise]

    tape.record([observation.noise], [precision], pullback)
    return precision


@inline
def _leakage(gram: np.ndarray, variance: np.ndarray, f: int, u: int, r: int, c: int) -> Vector:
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
                gain / (load(noise, (f, c)) + kappa * _leakage(gram, variance, f, u, r, c) / gain),
            )


@kernel
def _of_matched_adjoint(
    given: Group, period: int, kappa: float, d_precision: np.ndarray, outgoing: Group
) -> float:
    (gram, noise, variance), (d_variance, d_noise), d_kappa = given, outgoing, splat(0)
    for f, u in np.ndindex(d_precision.shape[:2]):
        for r in range(0, d_precision.shape[2], LANES):
            c = r % period
            gain = own_gain(gram, noise, f, u, c)
            leakage = _leakage(gram, variance, f, u, r, c) / gain
            disturbance = load(noise, (f, c)) + kappa * leakage
            d_disturbance = 0 - load(d_precision, (f, u, r)) * (gain / disturbance) / disturbance
            add_to(d_noise, (f, c), d_disturbance)
            d_kappa += d_disturbance * leakage
            d_leakage = d_disturbance * kappa / gain
            for v in range(variance.shape[1]):
                if v != u:
                    add_to(
                        d_variance,
                        (f, v, r),
                        d_leakage * dot(load(gram, (f, u, v, c)), load(gram, (f, u, v, c))),
                    )
    return total(d_kappa)


def of_matched_filter(
    tape: Tape, observation: KernelObservation, variance: np.ndarray, kappa: np.ndarray
) -> np.ndarray:
    settings = (observation.gram, observation.noise, variance), observation.period, float(kappa)
    precision = arrays.empty(*variance.shape)
    _of_matched(*settings, precision)

    def pullback(d_precision: np.ndarray) -> Arrays:
        outgoing = arrays.zeros(*variance.shape), arrays.zeros(*observation.noise.shape)
        return *outgoing, np.array(_of_matched_adjoint(*settings, d_precision, outgoing), np.float32)

    tape.record([variance, observation.noise, kappa], [precision], pullback)
    return precision
