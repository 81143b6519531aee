"""The noise variance N0, from a frame's own samples.

A channel is smooth in frequency and time, and noise is not. So the pilots are split into orthonormal *modes*,
sorted by how much of a plausible channel can reach them. Every mode holds N0 plus what leaks into it, and
the estimate is the mean power of as many of the cleanest as keep it lowest.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.pilots import PilotLayout

# Plausible channels, each as its weight and an even spread between two ends. Delays count in symbols, in
# which a prefix is 0.07; Doppler shifts in turns of the phase a symbol, in which 1 kHz at 30 kHz is 0.036.
_DELAYS = ((1.0, 0.0, 0.01), (0.05, 0.0, 0.08), (0.003, -0.045, 0.12))
_DOPPLER_SHIFTS = ((1.0, -0.002, 0.002), (0.3, -0.015, 0.015), (0.02, -0.055, 0.055))
_WIDEST_BAND = 96  # subcarriers that are split together
_CLEAN, _USABLE = 1e-5, 1e-2  # a mode's share of the channel's power
_CAUTION = 2.0  # standard errors that are added before choosing, so that a lucky few modes do not win
_LEAST_BESIDE_DISTORTION = 0.1  # of what the modes show, however much of it the waveforms explain
_SUBCARRIERS_FOR_RANK = 24
_CLEARLY_LOWER = 2.5  # the estimate from the data reads low in strong noise, so it must win by this factor


class _Band(NamedTuple):
    symbols: np.ndarray  # of each pilot, among the pilot symbols
    subcarriers: np.ndarray
    analysis: np.ndarray  # [pilot, mode], cleanest first
    leakage: np.ndarray  # [mode]


def _correlation(distances: np.ndarray, spreads: tuple[tuple[float, float, float], ...]) -> np.ndarray:
    terms = [
        weight * np.sinc(distances * (high - low)) * np.exp(-1j * np.pi * distances * (high + low))
        for weight, low, high in spreads
    ]
    return np.sum(terms, axis=0) / sum(weight for weight, _, _ in spreads)


@functools.lru_cache(maxsize=256)
def _modes(times: bytes, places: bytes, covers: bytes) -> tuple[np.ndarray, np.ndarray]:
    """For pilots at these symbols and subcarriers, whose streams differ by the `covers` [pilot, stream]."""
    time, place = np.frombuffer(times, np.int64), np.frombuffer(places, np.int64)
    cover = np.frombuffer(covers, np.complex64).reshape(len(time), -1).astype(complex)
    smoothness = _correlation(place[:, None] - place, _DELAYS) * _correlation(
        time[:, None] - time, _DOPPLER_SHIFTS
    )
    leakage, vectors = np.linalg.eigh(smoothness * (cover @ cover.conj().T) / cover.shape[1])
    kept = max(1, np.count_nonzero(leakage < _USABLE), len(leakage) // 8)
    return vectors[:, :kept].conj(), leakage[:kept].clip(1e-12)


@functools.lru_cache(maxsize=64)
def _bands(pilots: PilotLayout) -> list[_Band]:
    """Streams whose pilots share elements, as in a CDM group, are split together."""
    sent, bands = pilots.sent(), []
    groups: dict[bytes, list[int]] = {}
    for stream in range(sent.shape[2]):
        groups.setdefault((sent[..., stream] != 0).tobytes(), []).append(stream)
    count = math.ceil(sent.shape[1] / _WIDEST_BAND)
    for streams in groups.values():
        all_symbols, all_subcarriers = np.nonzero(sent[..., streams[0]])
        band_of_pilots = all_subcarriers * count // sent.shape[1]
        for band in np.unique(band_of_pilots):
            symbols, subcarriers = (each[band_of_pilots == band] for each in (all_symbols, all_subcarriers))
            values = sent[symbols, subcarriers][:, streams]
            signs = values / np.abs(values)
            covers = (signs * signs[:, :1].conj()).round(3) + 0  # equal bands then have equal bytes
            geometry = pilots.pilot_symbols[symbols].astype(np.int64), subcarriers - subcarriers.min()
            analysis, leakage = _modes(*(each.tobytes() for each in (*geometry, covers.astype(np.complex64))))
            bands.append(
                _Band(symbols, subcarriers, (analysis * signs[:, :1].conj()).astype(np.complex64), leakage)
            )
    return bands


def _has_clean_modes(pilots: PilotLayout) -> bool:
    return any(band.leakage[0] < _CLEAN for band in _bands(pilots))


def is_identifiable(pilots: PilotLayout, antennas: int) -> bool:
    """Whether noise can be told from any plausible channel. If not, the estimate may be high."""
    streams = pilots.sent().shape[2]
    return _has_clean_modes(pilots) or min(antennas, int(pilots.carries_data.all(axis=1).sum())) > streams


def pilot_distortion(pilots: PilotLayout, y_pilots: np.ndarray, n0: np.ndarray, share: float) -> np.ndarray:
    """[frame]: the waveforms' distortion on a pilot, which is a `share` of the power that is not noise."""
    power = np.mean(np.abs(y_pilots[:, pilots.sent().any(axis=2)]) ** 2, axis=(1, 2))
    return np.asarray(share * np.maximum(power - n0, 0))


def estimate_noise(
    pilots: PilotLayout, y_pilots: np.ndarray, y: np.ndarray | None, distorted_share: float = 0.0
) -> np.ndarray:
    """N0 with the mean power of any interference, [frame].

    `y_pilots` and the data `y` are [frame, symbol, subcarrier, antenna]. The data are read only where
    `needs_data` says so. The `pilot_distortion` is left out, since the receiver counts it apart.
    """
    bands, antennas = _bands(pilots), y_pilots.shape[3]
    modes = [y_pilots[:, band.symbols, band.subcarriers].swapaxes(1, 2) @ band.analysis for band in bands]
    powers = np.concatenate([np.mean(np.abs(each) ** 2, axis=1, dtype=float) for each in modes], axis=1)
    leakage = np.concatenate([band.leakage for band in bands])
    order = np.argsort(leakage, kind="stable")
    # A choice is made only between sets of clearly different leakage.
    decades = np.floor(np.log10(leakage[order]))
    counts = 1 + np.flatnonzero(np.diff(decades, append=np.inf))
    means, samples = np.cumsum(powers[:, order], axis=1)[:, counts - 1] / counts, counts * antennas
    chosen = np.argmin(means * np.exp(_CAUTION / np.sqrt(samples)), axis=1)
    from_pilots = means[np.arange(len(means)), chosen]
    if distorted_share:
        distortion = pilot_distortion(pilots, y_pilots, from_pilots, distorted_share)
        from_pilots = np.maximum(from_pilots - distortion, _LEAST_BESIDE_DISTORTION * from_pilots)
    if y is None or not needs_data(pilots, antennas):
        return np.asarray(from_pilots)
    from_data = _beyond_the_streams(y[:, pilots.carries_data.all(axis=1)], pilots.sent().shape[2])
    return np.where(from_data * _CLEARLY_LOWER < from_pilots, from_data, from_pilots)


@functools.lru_cache(maxsize=64)
def needs_data(pilots: PilotLayout, antennas: int) -> bool:
    """Too few pilots leave no clean mode. More antennas than streams then leave clean directions in space."""
    return not _has_clean_modes(pilots) and is_identifiable(pilots, antennas)


def _beyond_the_streams(y: np.ndarray, streams: int) -> np.ndarray:
    """The power outside the strongest directions, on one subcarrier and in a few adjacent symbols."""
    frames, symbols, subcarriers, antennas = y.shape
    run = min(streams + 3, symbols)
    some = y[:, : symbols // run * run, :: math.ceil(subcarriers / _SUBCARRIERS_FOR_RANK)].swapaxes(1, 2)
    singular_values = np.linalg.svd(some.reshape(frames, -1, run, antennas).astype(complex), compute_uv=False)
    power = np.mean(np.sum(singular_values[..., streams:] ** 2, axis=2), axis=1)
    return np.asarray(power / ((run - streams) * (antennas - streams)))
