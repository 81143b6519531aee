"""From recorded grids to what a receiver takes: samples at a known power, N0 and a channel estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core.air.samples import Planes, Samples
from duidd.core.frontend.noise_level import AntennaNoise, needs_data, noise_on_pilots
from duidd.core.link.uplink import PuschLink
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.shuffles import as_pairs, load_pairs, store_pairs
from duidd.core.vectors.simd import absolute, largest, load_first, maximum, splat, total
from duidd.core.vectors.vector_math import store_some
from duidd.core.vectors.vector_types import LANES
from duidd.studies.radio.timing.slots import Allocation

_LEAST_NOISE = 1e-5  # of the received power
_HARMLESS = 1e-4  # noise below this share of the power is not worth evening out
_UNEQUAL = 2.0  # the ratio of two antennas' noise from which they are evened out
_NO_FACTORS = np.zeros((0, 0), np.complex64)


def front_end(link: PuschLink, allocations: Sequence[Allocation]) -> tuple[Samples, np.ndarray]:
    """And the gains [frame] from the file's units to theirs. What the file states is not estimated."""
    grids, gains = zip(*(each.in_single_precision() for each in allocations), strict=True)
    slots, factors = [each.slot for each in allocations], [each.factors for each in allocations]
    n0 = None if slots[0].n0 is None else np.array([slot.n0 for slot in slots]) * np.square(gains)
    if slots[0].h is None:
        samples, more = estimated(link, grids, factors, n0)
        return samples, gains * more
    samples, more = _gathered(link, grids, factors)
    h = np.array([slot.h for slot in slots]) * (gains * more)[:, None, None, None, None]
    h = h[:, link.shape.dmrs.data_symbols] if h.shape[1] > 1 else h
    samples = _with_noise(link, samples, None if n0 is None else n0 * more**2)
    return replace(samples, h=h.astype(np.complex64)), gains * more


def estimated(
    link: PuschLink, grids: Sequence[np.ndarray], factors: Sequence[Any], n0: np.ndarray | None = None
) -> tuple[Samples, np.ndarray]:
    """And the gains [frame] by which they were scaled. Each frame has its grid and `Allocation.factors`."""
    (samples, gains), shape = _gathered(link, grids, factors), link.shape
    if n0 is not None:
        return link.with_estimate(_with_noise(link, samples, n0 * gains**2)), gains
    assert samples.y_pilots
    n0, of_each = noise_on_pilots(shape.dmrs, samples.y_pilots())
    if (evening := _evening(shape.dmrs, samples.y_pilots(), of_each)) is not None:
        grids = [grid * own[:, None, None] for grid, own in zip(grids, evening, strict=True)]
        samples, gains = _gathered(link, grids, factors)
    is_final = evening is None and not (
        shape.transmitter.distorting or needs_data(shape.dmrs, shape.antennas)
    )
    return link.with_estimate(_with_noise(link, samples, n0 if is_final else None)), gains


@kernel
def _gather(
    grid: np.ndarray,
    symbols: tuple[np.ndarray, np.ndarray],
    factors: np.ndarray,
    expected: float,
    y: np.ndarray,
    y_pilots: np.ndarray,
) -> float:
    """The gain. Squares are taken over the largest pilot, since a file may have any scale."""
    (antennas, _, parts), (data_symbols, pilot_symbols) = grid.shape, symbols
    subcarriers, peak, energy = parts // 2, splat(0), splat(0)
    for b in range(antennas):
        for symbol in pilot_symbols:
            for at in range(0, parts, LANES):
                peak = maximum(peak, absolute(load_first(grid, (b, symbol, at), parts - at)))
    unit = 1 / max(np.float64(largest(peak)), 1e-37) if largest(peak) > 0 else 1.0
    for b in range(antennas):
        for symbol in data_symbols:
            for at in range(0, parts, LANES):
                value = load_first(grid, (b, symbol, at), parts - at) * unit
                energy += value * value
    power = total(energy) / (antennas * len(data_symbols) * subcarriers)
    gain = min(unit * math.sqrt(expected / power), 1e38) if power > 0 else unit
    for b in range(antennas):
        for row, symbol in enumerate(data_symbols):
            for at in range(0, subcarriers, LANES):
                store_some(
                    y[b], row * subcarriers + at, load_pairs(grid[b, symbol], at) * gain, subcarriers - at
                )
        y[b, :, len(data_symbols) * subcarriers :] = 0
        for row, symbol in enumerate(pilot_symbols):
            for at in range(0, subcarriers, LANES):
                pilots = load_pairs(grid[b, symbol], at) * gain
                store_pairs(
                    y_pilots[b, row], at, pilots * load_pairs(factors[row], at) if len(factors) else pilots
                )
    return gain


def _gathered(
    link: PuschLink, grids: Sequence[np.ndarray], factors: Sequence[Any]
) -> tuple[Samples, np.ndarray]:
    """With no N0 and no channel yet, and the gains [frame] that have brought them to the scenario's power."""
    shape, dmrs, expected = link.shape, link.shape.dmrs, float(link.gains @ link.gains)
    y = arrays.empty(len(grids), shape.antennas, 2, arrays.padded(shape.resource_elements))
    y_pilots = np.empty(
        (len(grids), shape.antennas, len(dmrs.pilot_symbols), shape.subcarriers), np.complex64
    )
    symbols = dmrs.data_symbols, dmrs.pilot_symbols
    gains = [
        _gather(
            grid.view(np.float32), symbols, as_pairs(_NO_FACTORS if own is None else own), expected, *targets
        )
        for grid, own, *targets in zip(grids, factors, y, as_pairs(y_pilots), strict=True)
    ]
    no_channel: Any = None
    no_noise, by_place = np.zeros(len(grids), np.float32), y_pilots.transpose(0, 2, 3, 1)
    return Samples(shape, Planes(y), no_channel, no_noise, y_pilots=lambda: by_place), np.array(gains)


def _with_noise(link: PuschLink, samples: Samples, known: np.ndarray | None) -> Samples:
    n0 = link.noise_of(samples) if known is None else known
    return replace(samples, n0=np.maximum(n0, _LEAST_NOISE * (link.gains @ link.gains)).astype(np.float32))


def _evening(dmrs: DmrsLayout, y_pilots: np.ndarray, noise: AntennaNoise) -> np.ndarray | None:
    """Factors [frame, antenna] that give all antennas the same `noise`, if it clearly differs in a frame."""
    is_sure = noise.at_least.max(axis=1, keepdims=True) > _UNEQUAL * noise.at_most.min(axis=1, keepdims=True)
    if not is_sure.any():
        return None
    snapshots = 2 * dmrs.prbs * len(dmrs.pilot_symbols)
    most, clearly = noise.likely.max(axis=1, keepdims=True), _UNEQUAL * math.exp(6 / snapshots**0.5)
    power = np.median(np.mean(np.abs(y_pilots) ** 2, axis=(1, 2)), axis=1, keepdims=True)
    own = np.maximum(noise.likely, _HARMLESS * power + 1e-6 * most + 1e-30)
    differs = is_sure & (most > own * clearly).any(axis=1, keepdims=True)
    factors = np.where(differs, np.sqrt(np.median(own, axis=1, keepdims=True) / own), 1)
    return factors.astype(np.float32) if differs.any() else None
