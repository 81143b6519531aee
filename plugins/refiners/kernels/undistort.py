"""`undistort`, step by step as its definition has it."""

from typing import Any

import numpy as np

from duidd.core import Distortion, Params
from duidd.core.engines.kernels.attach import KernelRefinement
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Arrays, Tape, or_zeros
from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.fourier import Dft
from duidd.plugins.refiners.kernels.sent import sent_moments, transformed
from duidd.plugins.refiners.undistort import IN_BAND, POWERS, VARIANCES, Undistort
from duidd.plugins.waveforms.amplifier import OVERSAMPLING

_Place = tuple[Any, Any, Any]  # an unsigned index, and two float32


@inline
def _place(value: float, count: int) -> _Place:
    """As the definition's, and its slope in `value`. Even a NaN has an entry within the table."""
    inverse = np.float32(1) / (np.float32(1) + value)
    place = np.float32(count) * value * inverse
    before = np.int32(place) if 0 <= place < count - 2 else np.int32(count - 2)
    return np.uint64(before), place - np.float32(before), np.float32(count) * inverse * inverse


@inline
def _looked_up(table: np.ndarray, row: _Place, column: _Place, part: int) -> tuple[float, float, float]:
    """The value, and its slopes in the variance and in the power."""
    (i, down, row_slope), (j, along, column_slope), one = row, column, np.uint64(1)
    upper_rise = table[i, j + one, part] - table[i, j, part]
    lower_rise = table[i + one, j + one, part] - table[i + one, j, part]
    upper, lower = table[i, j, part] + upper_rise * along, table[i + one, j, part] + lower_rise * along
    rise = upper_rise + (lower_rise - upper_rise) * down
    return upper + (lower - upper) * down, (lower - upper) * row_slope, rise * column_slope


@kernel
def _expect(given: tuple[np.ndarray, ...], count: int, mean: np.ndarray, spread: np.ndarray) -> None:
    tables, samples, variance = given
    for f, u, symbol in np.ndindex(variance.shape):
        table, row, total = tables[u], _place(variance[f, u, symbol], VARIANCES), np.float32(0)
        source, target = samples[f, u], mean[f, u]
        for sample in range(symbol * count, (symbol + 1) * count):
            at = np.uint64(sample)
            real, imag = source[0, at], source[1, at]
            column = _place(real * real + imag * imag, POWERS)
            factor = _looked_up(table, row, column, 0)[0]
            total += _looked_up(table, row, column, 1)[0]
            target[0, at], target[1, at] = factor * real, factor * imag
        spread[f, u, symbol] = total / count


@kernel
def _expect_adjoint(
    given: tuple[np.ndarray, ...],
    count: int,
    d_mean: np.ndarray,
    d_spread: np.ndarray,
    d_samples: np.ndarray,
    d_variance: np.ndarray,
) -> None:
    tables, samples, variance = given
    for f, u, symbol in np.ndindex(variance.shape):
        table, row, d_each = (
            tables[u],
            _place(variance[f, u, symbol], VARIANCES),
            d_spread[f, u, symbol] / count,
        )
        for at in range(symbol * count, (symbol + 1) * count):
            real, imag = samples[f, u, 0, at], samples[f, u, 1, at]
            column = _place(real * real + imag * imag, POWERS)
            factor, spread = _looked_up(table, row, column, 0), _looked_up(table, row, column, 1)
            d_factor = d_mean[f, u, 0, at] * real + d_mean[f, u, 1, at] * imag
            d_variance[f, u, symbol] += d_factor * factor[1] + d_each * spread[1]
            d_power = d_factor * factor[2] + d_each * spread[2]
            d_samples[f, u, 0, at] = d_mean[f, u, 0, at] * factor[0] + 2 * d_power * real
            d_samples[f, u, 1, at] = d_mean[f, u, 1, at] * factor[0] + 2 * d_power * imag


def _expected(tables: np.ndarray, samples: Taped, variance: Taped, count: int) -> tuple[Taped, Taped]:
    """The distortion's mean on each of the `count` time samples of a symbol, and the symbol's mean spread."""
    given = (tables, samples.value, np.ascontiguousarray(variance.value, np.float32)), count
    mean, spread = arrays.zeros(*samples.value.shape), arrays.empty(*variance.value.shape)
    _expect(*given, mean, spread)

    def pullback(d_mean: np.ndarray | None, d_spread: np.ndarray | None) -> Arrays:
        gradients = np.zeros_like(mean), np.zeros_like(spread)
        d_spread = np.ascontiguousarray(or_zeros(d_spread, spread), np.float32)
        _expect_adjoint(*given, or_zeros(d_mean, mean), d_spread, *gradients)
        return gradients

    samples.tape.record([samples.value, variance.value], [mean, spread], pullback)
    return Taped(samples.tape, mean), Taped(samples.tape, spread)


def undistort(
    block: Undistort, tape: Tape, seen: KernelObservation, prior: np.ndarray | None, params: Params
) -> KernelRefinement:
    symbols, subcarriers = block.link.data_symbols, block.link.subcarriers
    doubt, depth, noise, floor = (Taped(tape, params[name]) for name in ("doubt", "depth", "noise", "floor"))
    mean, variance = sent_moments(block, tape, seen, prior)
    variance = variance * doubt
    samples = transformed(mean, Dft.to_time(subcarriers, OVERSAMPLING), symbols)

    in_time, spread = _expected(block.tables, samples, variance, OVERSAMPLING * subcarriers)
    in_band = transformed(in_time, Dft.to_subcarriers(subcarriers, OVERSAMPLING), symbols)
    left = (spread * variance).sum(2).reshape(-1, block.link.users) * (IN_BAND / symbols)

    removed = ((1 - floor) * block.first.noise - noise * left).relu()
    variance, mean = block.first.noise - removed * block.amplified, in_band * depth
    return KernelRefinement(seen.estimate, distortion=Distortion(variance.value, mean.value))
