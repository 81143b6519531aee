"""The noise variance N0, from a frame's own samples.

A channel is smooth in frequency and time, and noise is not. So the pilots are split into orthonormal *modes*,
sorted by how much of a plausible channel can reach them. Every mode holds N0 plus what leaks into it, and
the estimate is the mean power of as many of the cleanest as keep it lowest.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from duidd.core.frontend.interference import KEPT_LAYOUTS
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import load, make_complex, store
from duidd.core.vectors.vector_math import dot
from duidd.core.vectors.vector_types import LANES

# Plausible channels, each as its weight and an even spread between two ends. Delays count in symbols, in
# which a prefix is 0.07; Doppler shifts in turns of the phase a symbol, in which 1 kHz at 30 kHz is 0.036.
_DELAYS = ((1.0, 0.0, 0.01), (0.05, 0.0, 0.08), (0.003, -0.045, 0.12))
_DOPPLER_SHIFTS = ((1.0, -0.002, 0.002), (0.3, -0.015, 0.015), (0.02, -0.055, 0.055))
_WIDEST_BAND = 96  # subcarriers that are split together
_CLEAN, _USABLE = 1e-5, 1e-2  # a mode's share of the channel's power
_CAUTION = 2.0  # standard errors that are added before choosing, so that a lucky few modes do not win
_BY_CHANCE = 1e-3  # that an antenna's noise lies below its lower bound, or above its upper one
_LEAST_BESIDE_DISTORTION = 0.1  # of what the modes show, however much of it the waveforms explain
_SUBCARRIERS_FOR_RANK = 24
_CLEARLY_LOWER = 2.5  # the estimate from the data reads low in strong noise, so it must win by this factor


class AntennaNoise(NamedTuple):
    """Each is [frame, antenna]. A narrow allocation has so few modes that the bounds lie decades apart."""

    likely: np.ndarray
    at_least: np.ndarray
    at_most: np.ndarray


class _Split(NamedTuple):
    """All pilots into their modes, a band at a time. Each band's modes fill whole vectors."""

    bands: np.ndarray  # [band, 4]: its first pilot, its pilots, its first row of `analysis`, its vectors
    places: np.ndarray  # of each pilot, in [pilot symbol · subcarrier]
    signs: np.ndarray  # that take the sequence off each pilot
    analysis: np.ndarray  # planes [vector of modes · pilot, 2, lane], which equal bands share
    choices: np.ndarray  # [mode, choice]: means over ever more of the cleanest modes
    counts: np.ndarray  # of the modes in each choice
    bounds: np.ndarray  # [2, choice]: the factors from its mean to the least and the most noise
    least_leakage: float


def _correlation(distances: np.ndarray, spreads: tuple[tuple[float, float, float], ...]) -> np.ndarray:
    terms = [
        weight * np.sinc(distances * (high - low)) * np.exp(-1j * np.pi * distances * (high + low))
        for weight, low, high in spreads
    ]
    return np.sum(terms, axis=0) / sum(weight for weight, _, _ in spreads)


@functools.lru_cache(maxsize=512)
def _modes(times: bytes, places: bytes, covers: bytes) -> tuple[np.ndarray, np.ndarray]:
    """For pilots at these symbols and subcarriers, whose streams differ by the `covers` [pilot, stream].

    Their rows of `_Split.analysis`, and each mode's leakage, which is infinite in the spare lanes.
    """
    time, place = np.frombuffer(times, np.int64), np.frombuffer(places, np.int64)
    cover = np.frombuffer(covers, np.complex64).reshape(len(time), -1).astype(complex)
    smoothness = _correlation(place[:, None] - place, _DELAYS) * _correlation(
        time[:, None] - time, _DOPPLER_SHIFTS
    )
    leakage, vectors = np.linalg.eigh(smoothness * (cover @ cover.conj().T) / cover.shape[1])
    kept = max(1, int(np.count_nonzero(leakage < _USABLE)), len(leakage) // 8)
    spare = 0, -kept % LANES
    by_vector = np.pad(vectors[:, :kept].conj(), [(0, 0), spare]).reshape(len(time), -1, LANES).swapaxes(0, 1)
    planes = np.stack([by_vector.real, by_vector.imag], 2).reshape(-1, 2, LANES).astype(np.float32)
    return planes, np.pad(leakage[:kept].clip(1e-12), spare, constant_values=np.inf)


def _bands(pilots: PilotLayout) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[bytes, ...]]]:
    """Each one's places, signs and key to `_modes`. Streams that share elements are split together."""
    sent = pilots.sent()
    groups: dict[bytes, list[int]] = {}
    for stream in range(sent.shape[2]):
        groups.setdefault((sent[..., stream] != 0).tobytes(), []).append(stream)
    count = math.ceil(sent.shape[1] / _WIDEST_BAND)
    for streams in groups.values():
        symbols, subcarriers = np.nonzero(sent[..., streams[0]])
        values = sent[symbols, subcarriers][:, streams]
        signs, band_of_pilots = values / np.abs(values), subcarriers * count // sent.shape[1]
        covers = (signs * signs[:, :1].conj()).round(3) + 0  # equal bands then have equal bytes
        for band in np.unique(band_of_pilots):
            own = np.flatnonzero(band_of_pilots == band)
            times, across = pilots.pilot_symbols[symbols[own]].astype(np.int64), subcarriers[own]
            key = times, across - across.min(), covers[own].astype(np.complex64)
            yield symbols[own] * sent.shape[1] + across, signs[own, 0].conj(), tuple(x.tobytes() for x in key)


@functools.lru_cache(maxsize=KEPT_LAYOUTS)
def _split(pilots: PilotLayout) -> _Split:
    places, signs, keys = zip(*_bands(pilots), strict=True)
    modes = {key: _modes(*key) for key in keys}
    rows = dict(zip(modes, np.cumsum([0, *(len(planes) for planes, _ in modes.values())]), strict=False))
    sizes, leakages = np.array(list(map(len, places))), [modes[key][1] for key in keys]
    bands = np.cumsum(sizes) - sizes, sizes, [rows[key] for key in keys], [len(x) // LANES for x in leakages]
    analysis = arrays.empty(sum(len(planes) for planes, _ in modes.values()), 2, LANES)
    np.concatenate([planes for planes, _ in modes.values()], out=analysis)
    # A choice is made only between sets of clearly different leakage.
    decades = np.floor(np.log10(leakage := np.concatenate(leakages)))
    belongs = decades[:, None] <= np.unique(decades[np.isfinite(decades)])
    counts = belongs.sum(axis=0)
    pilot_tables = np.concatenate(places).astype(np.uint32), np.concatenate(signs).astype(np.complex64)
    bounds = counts / gammaincinv(
        counts, [[1 - _BY_CHANCE], [_BY_CHANCE]]
    )  # the powers' sum is a gamma variate
    tables = np.stack(bands, 1), *pilot_tables, analysis
    return _Split(*tables, belongs / counts, counts, bounds, leakage.min())


@kernel
def _mode_powers(y: np.ndarray, tables: tuple[np.ndarray, ...], x: np.ndarray, powers: np.ndarray) -> None:
    """Of the rows `y` [row, place]. Four at a time keep the multipliers busy."""
    (bands, places, signs, analysis), last = tables, len(y) - 1
    for row in range(0, len(y), 4):
        mode = 0
        for band in bands:
            first, count, table = band[0], band[1], band[2]
            for each in range(4):
                for i in range(count):
                    pilot = np.uint64(first + i)
                    x[i, each] = y[np.uint64(min(row + each, last)), places[pilot]] * signs[pilot]
            for vector in range(band[3]):
                a = b = c = d = make_complex(0, 0)
                for i in range(count):
                    weights = load(analysis, (table + vector * count + i, 0))
                    a += weights * make_complex(x[i, 0].real, x[i, 0].imag)
                    b += weights * make_complex(x[i, 1].real, x[i, 1].imag)
                    c += weights * make_complex(x[i, 2].real, x[i, 2].imag)
                    d += weights * make_complex(x[i, 3].real, x[i, 3].imag)
                for each, value in enumerate((a, b, c, d)):
                    store(powers, (min(row + each, last), mode), dot(value, value))
                mode += LANES


def noise_on_pilots(pilots: PilotLayout, y_pilots: np.ndarray) -> tuple[np.ndarray, AntennaNoise]:
    """Of [frame, symbol, subcarrier, antenna]: N0 [frame] from all antennas, and that of each."""
    (frames, symbols, subcarriers, antennas), split = y_pilots.shape, _split(pilots)
    rows = np.ascontiguousarray(y_pilots.transpose(0, 3, 1, 2), np.complex64).reshape(
        -1, symbols * subcarriers
    )
    powers = np.empty((frames, antennas, len(split.choices)), np.float32)
    scratch = np.empty((symbols * _WIDEST_BAND, 4), np.complex64)
    _mode_powers(rows, split[:4], scratch, powers.reshape(len(rows), -1))
    means = powers @ split.choices
    likely = _lowest(means.reshape(len(rows), -1), split.bounds[1]).reshape(frames, antennas)
    of_each = AntennaNoise(likely, *(means * split.bounds[:, None, None]).min(axis=3))
    caution = np.exp(_CAUTION / np.sqrt(split.counts * antennas))
    return _lowest(means.sum(axis=1) / antennas, caution), of_each


def _lowest(means: np.ndarray, caution: np.ndarray) -> np.ndarray:
    """Of [row, choice], each row's mean that is lowest when it is raised by its choice's `caution`."""
    return np.asarray(means[np.arange(len(means)), (means * caution).argmin(axis=1)])


def _has_clean_modes(pilots: PilotLayout) -> bool:
    return bool(_split(pilots).least_leakage < _CLEAN)


@functools.lru_cache(maxsize=KEPT_LAYOUTS)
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
    from_pilots, antennas = noise_on_pilots(pilots, y_pilots)[0], y_pilots.shape[3]
    if distorted_share:
        distortion = pilot_distortion(pilots, y_pilots, from_pilots, distorted_share)
        from_pilots = np.maximum(from_pilots - distortion, _LEAST_BESIDE_DISTORTION * from_pilots)
    if y is None or not needs_data(pilots, antennas):
        return np.asarray(from_pilots)
    from_data = _beyond_the_streams(y[:, pilots.carries_data.all(axis=1)], pilots.sent().shape[2])
    return np.where(from_data * _CLEARLY_LOWER < from_pilots, from_data, from_pilots)


@functools.lru_cache(maxsize=KEPT_LAYOUTS)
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
