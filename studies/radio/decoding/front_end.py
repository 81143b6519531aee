"""From recorded grids to what a receiver takes: samples at a known power, N0 and a channel estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.frontend.noise_level import estimate_noise
from duidd.core.link.uplink import PuschLink
from duidd.core.nr.dmrs import DmrsLayout
from duidd.studies.radio.timing.slots import Allocation

_LEAST_NOISE = 1e-5  # of the received power
_HARMLESS = 1e-4  # noise below this share of the power is not worth evening out
_UNEQUAL = 2.0  # the ratio of two antennas' noise from which they are evened out


def front_end(link: PuschLink, allocations: Sequence[Allocation]) -> tuple[Samples, np.ndarray]:
    """And the gains [frame] from the file's units to theirs. What the file states is not estimated."""
    grids, gains = (
        np.stack([each.grid for each in allocations]),
        np.array([each.gain for each in allocations]),
    )
    slots = [each.slot for each in allocations]
    n0 = None if slots[0].n0 is None else np.array([slot.n0 for slot in slots]) * gains**2
    if slots[0].h is None:
        samples, more = estimated(link, grids, n0)
        return samples, gains * more
    samples, more = _at_expected_power(link, grids, n0)
    h = np.array([slot.h for slot in slots]) * (gains * more)[:, None, None, None, None]
    h = h[:, link.shape.dmrs.data_symbols] if h.shape[1] > 1 else h
    return replace(samples, h=h.astype(np.complex64)), gains * more


def estimated(link: PuschLink, grids: np.ndarray, n0: np.ndarray | None = None) -> tuple[Samples, np.ndarray]:
    """Of `grids` [frame, antenna, symbol, subcarrier]; and the gains [frame] by which they were scaled."""
    samples, gains = _at_expected_power(link, _evened(link.shape.dmrs, grids) if n0 is None else grids, n0)
    return link.with_estimate(samples), gains


def _evened(dmrs: DmrsLayout, grids: np.ndarray) -> np.ndarray:
    """[frame, antenna, symbol, subcarrier] with the same noise on all antennas, if it clearly differed."""
    each_alone = grids[:, :, dmrs.pilot_symbols].reshape(-1, len(dmrs.pilot_symbols), grids.shape[3], 1)
    noise = estimate_noise(dmrs, each_alone, None).reshape(grids.shape[:2])
    power = np.mean(np.abs(each_alone) ** 2, axis=(1, 2, 3)).reshape(noise.shape)
    noise = np.maximum(
        noise,
        _HARMLESS * np.median(power, axis=1, keepdims=True) + 1e-6 * noise.max(axis=1, keepdims=True) + 1e-30,
    )
    snapshots = 2 * dmrs.prbs * len(dmrs.pilot_symbols)
    differs = noise.max(axis=1) > noise.min(axis=1) * _UNEQUAL * np.exp(6 / snapshots**0.5)
    if not differs.any():
        return grids
    factors = np.where(differs[:, None], np.sqrt(np.median(noise, axis=1, keepdims=True) / noise), 1)
    return np.asarray(grids * factors.astype(np.float32)[..., None, None])


def _at_expected_power(
    link: PuschLink, grids: np.ndarray, n0: np.ndarray | None
) -> tuple[Samples, np.ndarray]:
    """Without a channel yet, and the gains [frame] that have brought the signal to the scenario's power."""
    dmrs, expected = link.shape.dmrs, float(np.square(link.gains).sum())
    y, y_pilots = (grids.take(symbols, axis=2) for symbols in (dmrs.data_symbols, dmrs.pilot_symbols))
    parts = y.view(np.float32).reshape(len(y), -1)
    power = np.einsum("fi,fi->f", parts, parts) / y[0].size
    gains = np.sqrt(expected / np.where(power > 0, power, expected)).astype(np.float32)
    y *= gains[:, None, None, None]
    y_pilots = np.moveaxis(y_pilots * gains[:, None, None, None], 1, 3)
    no_channel: Any = None
    samples = Samples(link.shape, np.moveaxis(y, 1, 3), no_channel, gains, y_pilots=lambda: y_pilots)
    n0 = link.noise_of(samples) if n0 is None else n0 * gains**2
    return replace(samples, n0=np.maximum(n0, _LEAST_NOISE * expected).astype(np.float32)), gains
