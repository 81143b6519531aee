"""Pilots that are *drowned*: far more interference lies on them than the cleanest direction in space holds.

Samples are [frame, antenna, symbol, subcarrier].
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.shuffles import as_pairs
from duidd.core.vectors.simd import load_first, splat, total
from duidd.core.vectors.vector_types import LANES

KEPT_LAYOUTS = 128  # of pilots, with their tables; a scheduler gives each width of an allocation its own
_PROBES, _PROBE_WIDTH = 4, 12  # bands that are looked at; so narrow that an interferer keeps its direction
_SNAPSHOTS_A_DIRECTION = 3  # with fewer, white noise would show an eigenvalue near zero
_DROWNED = 20  # times the cleanest direction's power
_WIDEST_BAND = 24  # subcarriers that are whitened together
_TINY = 1e-30


@functools.lru_cache(maxsize=KEPT_LAYOUTS)
def _layout(pilots: PilotLayout) -> tuple[np.ndarray, np.ndarray]:
    """The probes' subcarriers [probe, subcarrier], and a mean over the elements on which nothing is sent.

    That has a weight for each real and imaginary part.
    """
    empty = np.count_nonzero(pilots.sent(), axis=2) == 0
    shared = np.isin(pilots.data_symbols, pilots.pilot_symbols)
    empty[np.isin(pilots.pilot_symbols, pilots.data_symbols)] &= ~pilots.carries_data[shared]
    width = min(_PROBE_WIDTH, empty.shape[1])
    starts = np.linspace(0, empty.shape[1] - width, _PROBES).astype(int)
    return starts[:, None] + np.arange(width), (empty / max(empty.sum(), 1)).astype(np.float32).repeat(2)


def _snapshots(by_band: np.ndarray) -> np.ndarray:
    """[frame, antenna, symbol, band, subcarrier] → [frame, band, antenna, snapshot]."""
    frames, antennas, _, bands, _ = by_band.shape
    return np.moveaxis(by_band, 3, 1).reshape(frames, bands, antennas, -1)


def _covariance(snapshots: np.ndarray) -> np.ndarray:
    snapshots = snapshots.astype(complex)
    return np.asarray(snapshots @ snapshots.conj().swapaxes(2, 3) / snapshots.shape[3])


@kernel
def _powers(parts: np.ndarray, over_empty: np.ndarray, powers: np.ndarray, on_empty: np.ndarray) -> None:
    """Each antenna's mean power, and the mean of all on the empty elements."""
    frames, antennas, count = parts.shape
    for f in range(frames):
        empty = splat(0)
        for b in range(antennas):
            everywhere = splat(0)
            for at in range(0, count, LANES):
                value = load_first(parts, (f, b, at), count - at)
                everywhere += value * value
                empty += value * value * load_first(over_empty, at, count - at)
            powers[f, b] = total(everywhere) / (count / 2) + _TINY
        on_empty[f] = total(empty) / antennas


@kernel
def _on_probes(y: np.ndarray, probes: np.ndarray, powers: np.ndarray, covariance: np.ndarray) -> None:
    """The lower triangles at a power of 1. The cleanest direction may need double precision."""
    frames, antennas, symbols, _ = y.shape
    for f, probe, a in np.ndindex(frames, len(probes), antennas):
        for b in range(a + 1):
            entry = 0j
            for symbol in range(symbols):
                for k in probes[probe]:
                    entry += np.complex128(y[f, a, symbol, k]) * np.conj(y[f, b, symbol, k])
            entry *= 1 / (symbols * probes.shape[1] * math.sqrt(powers[f, a] * powers[f, b]))
            covariance[f, probe, a, b] = entry + (1 if a == b and powers[f, a] <= _TINY else 0)


def drowned(pilots: PilotLayout, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which frames are, and their cleanest direction's power on each antenna, [frame, antenna].

    `n0` has the interference on the streams' own pilots, and the empty elements show that on another comb.
    Each antenna is first brought to one power, so that a weak one does not pass for a clean direction.
    """
    probes, over_empty = _layout(pilots)
    parts, (frames, antennas, symbols, _) = as_pairs(y_pilots), y_pilots.shape
    powers, on_empty = np.empty((frames, antennas)), np.empty(frames)
    _powers(parts.reshape(frames, antennas, len(over_empty)), over_empty, powers, on_empty)
    covariance = np.zeros((frames, _PROBES, antennas, antennas), complex)
    _on_probes(parts.view(np.complex64), probes, powers, covariance)
    directions = min(max(symbols * probes.shape[1] // _SNAPSHOTS_A_DIRECTION, 1), antennas)
    cleanest = np.linalg.eigvalsh(covariance)[..., -directions].sum(axis=1)[:, None] * (powers / _PROBES)
    return np.maximum(n0, on_empty) > _DROWNED / antennas * cleanest.sum(axis=1), cleanest


def whitening_by_band(y_pilots: np.ndarray, cleanest: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A map of samples that turns every strong direction down to the noise, however it moves in frequency."""
    antennas, subcarriers = y_pilots.shape[1::2]
    bands = math.ceil(subcarriers / _WIDEST_BAND)

    def in_bands(samples: np.ndarray) -> np.ndarray:
        padded = np.pad(samples, [(0, 0)] * 3 + [(0, -subcarriers % bands)])
        return _snapshots(padded.reshape(*samples.shape[:3], bands, -1))

    covariance = _covariance(in_bands(y_pilots))
    least = 1e-12 * np.einsum("fnii->fni", covariance.real) + _TINY  # samples may be free of noise
    loading = np.maximum(cleanest[:, None], least)[..., None] * np.eye(antennas)
    matrices = np.linalg.inv(np.linalg.cholesky(covariance + loading)).astype(np.complex64)

    def whitened(samples: np.ndarray) -> np.ndarray:
        white = (matrices @ in_bands(samples)).reshape(len(samples), bands, *samples.shape[1:3], -1)
        return np.moveaxis(white, 1, 3).reshape(*samples.shape[:3], -1)[..., :subcarriers]

    return whitened
