"""The losses, with their slopes. A bit's *wrongness* is its LLR, negated if the bit is 1."""

from collections.abc import Callable

import numpy as np

from duidd.core.engines.kernels.tape import Tape
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import (
    absolute,
    first_lanes,
    flip,
    largest,
    load,
    load_first,
    maximum,
    splat,
    store,
    total,
    where,
)
from duidd.core.vectors.vector_math import Vector, exp, log
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.losses.wrong_bits import SHARPNESS, TINY

# exp of less counts as zero, which lets the adjoints skip safe codewords. It is a thirtieth of the float32
# rounding of one wrong bit's term.
_NEGLIGIBLE = -20.0


@inline
def _wrongness(llr: np.ndarray, bits: np.ndarray, block: int, at: int) -> tuple[Vector, Vector]:
    """And its slope in the LLR."""
    count = llr.shape[1] - at
    if count >= LANES:  # a masked load of bytes is slow before AVX-512
        sign = 1 - 2 * load_first(bits, (block, at), LANES)
        return sign * load(llr, (block, at)), sign
    sign = 1 - 2 * load_first(bits, (block, at), count)
    return where(first_lanes(count), sign * load_first(llr, (block, at), count), -1e30), sign


@inline
def _small_exp(x: Vector) -> Vector:
    return where(x > _NEGLIGIBLE, exp(maximum(x, _NEGLIGIBLE)), 0)


@kernel
def mean_of_bits(llr: np.ndarray, bits: np.ndarray, losses: np.ndarray, slopes: np.ndarray) -> None:
    k = llr.shape[1]
    for block in range(len(llr)):
        summed = splat(0)
        for at in range(0, k, LANES):
            wrongness, sign = _wrongness(llr, bits, block, at)
            odds = _small_exp(0 - absolute(wrongness))
            summed += maximum(wrongness, 0) + where(odds < 1e-3, odds * (1 - 0.5 * odds), log(1 + odds))
            store(slopes, (block, at), sign * where(wrongness > 0, 1, odds) / ((1 + odds) * k))
        losses[block] = total(summed) / k


@kernel
def worst_of_bits(llr: np.ndarray, bits: np.ndarray, losses: np.ndarray, slopes: np.ndarray) -> None:
    for block in range(len(llr)):
        worst, summed = splat(0), splat(0)
        for at in range(0, llr.shape[1], LANES):
            worst = maximum(worst, _wrongness(llr, bits, block, at)[0])
        peak = largest(worst)
        for at in range(0, llr.shape[1], LANES):
            wrongness, sign = _wrongness(llr, bits, block, at)
            weight = _small_exp(wrongness - peak)
            summed += weight
            store(slopes, (block, at), sign * weight)
        mass = np.exp(-np.float64(peak)) + np.float64(total(summed))
        losses[block] = peak + np.log(mass)
        for at in range(0, llr.shape[1], LANES):
            store(slopes, (block, at), load(slopes, (block, at)) * (1 / mass))


@kernel
def count_of_bits(llr: np.ndarray, bits: np.ndarray, losses: np.ndarray, slopes: np.ndarray) -> None:
    k = llr.shape[1]
    for block in range(len(llr)):
        sizes, count, along = splat(0), splat(0), splat(0)
        for at in range(0, k, LANES):
            sizes += absolute(load_first(llr, (block, at), k - at))
        mean = total(sizes) / k + TINY
        for at in range(0, k, LANES):
            wrongness, sign = _wrongness(llr, bits, block, at)
            x = maximum(wrongness * (SHARPNESS / mean), _NEGLIGIBLE)
            odds = _small_exp(0 - absolute(x))
            slope = odds / ((1 + odds) * (1 + odds))
            count, along = count + where(x > 0, 1, odds) / (1 + odds), along + slope * x
            store(slopes, (block, at), sign * slope)
        excess = max(total(count) - 0.5, 0)
        losses[block], weight, shrink = (
            np.log1p(excess),
            (excess > 0) / ((1 + excess) * mean),
            total(along) / k,
        )
        for at in range(0, k, LANES):
            value = load_first(llr, (block, at), k - at)
            through_mean = where(value == 0, 0, flip(splat(shrink), value))
            store(slopes, (block, at), (load(slopes, (block, at)) * SHARPNESS - through_mean) * weight)


def block_losses(tape: Tape, function: Callable[..., None], llr: np.ndarray, bits: np.ndarray) -> np.ndarray:
    frames, users, k = llr.shape
    losses, slopes = np.empty((frames, users), np.float32), arrays.empty(frames * users, arrays.padded(k))
    function(llr.reshape(-1, k), bits.reshape(-1, k), losses.reshape(-1), slopes)
    tape.record([llr], [losses], lambda d_losses: [slopes[:, :k].reshape(llr.shape) * d_losses[..., None]])
    return losses
