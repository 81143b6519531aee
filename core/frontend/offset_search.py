"""Each stream's frequency and timing offset, from a frame's own samples.

The timing offset is the centre of the stream's power over the delays, so it includes the channel's own mean
delay. The frequency offset is the turn of those delays' phases between the DMRS symbols.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from duidd.core.frontend import interference
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.maths.offsets import phasors
from duidd.core.vectors import fft
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.shuffles import as_pairs, load_pairs, store_pairs
from duidd.core.vectors.simd import conj, imag, make_complex, real, splat, store_first, total
from duidd.core.vectors.vector_math import dot
from duidd.core.vectors.vector_types import LANES

_WIDEST_WINDOW, _WINDOW_CENTRE = 1 / 6, 0.008  # of delays, in symbols; a prefix is 0.07
_LOADING = 0.1  # of the mean power, added to the covariance that whitens
_NOISE_QUANTILE, _ABOVE_NOISE = 0.25, 2.0
_CANDIDATES = 257  # frequencies that are tried
_BLIND_REACH = 0.055  # turns a symbol that are tried where the pilots cannot tell
_SIGNIFICANT = 3.5  # standard deviations


class _Paths(NamedTuple):
    """The streams' pilots over the delays."""

    values: np.ndarray  # [frame, stream, antenna, occasion, delay]
    products: np.ndarray  # [frame, stream, pair of occasions, delay], summed over the antennas
    power: np.ndarray  # [frame, stream, delay]
    gains: np.ndarray  # likewise: the share of each that is no noise
    noise: np.ndarray  # [frame, stream]


class _Layout(NamedTuple):
    rows: np.ndarray  # each stream's pilot symbols, [stream, occasion, symbol of the occasion]
    sent: np.ndarray  # conjugated: [stream, pilot symbol, subcarrier]
    size: int  # of the transform
    bins: np.ndarray  # that are looked at; some are negative
    pairs: np.ndarray  # of occasions, [pair, 2]: the earlier and the later
    lags: tuple[float, ...]  # between them, in symbols


@functools.lru_cache(maxsize=interference.KEPT_LAYOUTS)
def _layout(pilots: PilotLayout) -> _Layout:
    sent = np.ascontiguousarray(pilots.sent().transpose(2, 0, 1).conj())
    rows = np.array([np.flatnonzero(each.any(axis=1)).reshape(-1, pilots.length) for each in sent])
    size = scipy.fft.next_fast_len(max(2 * sent.shape[2], 256))
    window = min(_WIDEST_WINDOW, 1 / (pilots.comb * pilots.spread))  # beyond it, delays and ports repeat
    first, last = (round((_WINDOW_CENTRE + side * window / 2) * size) for side in (-1, 1))
    times = pilots.pilot_symbols[rows[0]].mean(axis=1)  # all streams' lie equally far apart
    pairs = np.ascontiguousarray(np.argwhere(times[:, None] < times))
    lags = tuple((times[pairs[:, 1]] - times[pairs[:, 0]]).tolist())
    return _Layout(rows, sent, size, np.arange(first, last + 1), pairs, lags)


@kernel
def _whiten(snapshots: np.ndarray, lower: np.ndarray, matrices: np.ndarray) -> None:
    frames, antennas, parts = snapshots.shape
    for f in range(frames):
        power = 0.0
        for a in range(antennas):
            for b in range(a + 1):
                entry = make_complex(0, 0)
                for at in range(0, parts // 2, LANES):
                    entry += load_pairs(snapshots[f, a], at) * conj(load_pairs(snapshots[f, b], at))
                lower[a, b] = complex(total(real(entry)), total(imag(entry))) * (2 / parts)
            power += lower[a, a].real / antennas
        for a in range(antennas):  # a row of Cholesky's factor, whose diagonal is kept as its reciprocal
            lower[a, a] += _LOADING * power + 1e-30
            for b in range(a + 1):
                rest = lower[a, b]
                for k in range(b):
                    rest -= lower[a, k] * np.conj(lower[b, k])
                lower[a, b] = rest * lower[b, b] if b < a else 1 / math.sqrt(rest.real)
            for b in range(a + 1):  # and that row of its inverse
                rest = 1 + 0j if a == b else 0j
                for k in range(b, a):
                    rest -= lower[a, k] * matrices[f, k, b]
                matrices[f, a, b] = rest * lower[a, a]


def _whitening(y_pilots: np.ndarray) -> np.ndarray:
    """It turns an interferer down to a tenth of the mean power, which serves unless it drowns the pilots."""
    frames, antennas = y_pilots.shape[:2]
    matrices, lower = np.zeros((frames, antennas, antennas), np.complex64), np.empty((antennas,) * 2, complex)
    _whiten(as_pairs(y_pilots).reshape(frames, antennas, -1), lower, matrices)
    return matrices


@kernel
def _match(
    y: np.ndarray, matrices: np.ndarray, rows: np.ndarray, sent: np.ndarray, matched: np.ndarray
) -> None:
    """Each stream's whitened pilots times its own `sent`. The `matrices` are lower triangles."""
    for f, stream, a, occasion in np.ndindex(matched.shape[:4]):
        target = matched[f, stream, a, occasion]
        for at in range(0, len(target) // 2, LANES):
            entry = make_complex(0, 0)
            for row in rows[stream, occasion]:
                white = make_complex(0, 0)
                for b in range(a + 1):
                    weight = matrices[f, a, b]
                    white += load_pairs(y[f, b, row], at) * make_complex(weight.real, weight.imag)
                entry += white * load_pairs(sent[stream, row], at)
            store_pairs(target, at, entry)


@kernel
def _correlate(values: np.ndarray, pairs: np.ndarray, products: np.ndarray, power: np.ndarray) -> None:
    frames, streams, antennas, occasions, parts = values.shape
    for f, stream in np.ndindex(frames, streams):
        own = values[f, stream]
        for at in range(0, parts // 2, LANES):
            for pair in range(len(pairs)):
                entry = make_complex(0, 0)
                for b in range(antennas):
                    entry += load_pairs(own[b, pairs[pair, 1]], at) * conj(
                        load_pairs(own[b, pairs[pair, 0]], at)
                    )
                store_pairs(products[f, stream, pair], at, entry)
            energy = splat(0)
            for b, occasion in np.ndindex(antennas, occasions):
                value = load_pairs(own[b, occasion], at)
                energy += dot(value, value)
            store_first(power, (f, stream, at), energy / (antennas * occasions) + 1e-30, parts // 2 - at)


def _paths(layout: _Layout, y_pilots: np.ndarray, matrices: np.ndarray) -> _Paths:
    (frames, antennas, _, subcarriers), (streams, occasions, _) = y_pilots.shape, layout.rows.shape
    width, delays = max(subcarriers, fft.LEAST_LENGTH), len(layout.bins)
    matched = np.empty((frames, streams, antennas, occasions, width), np.complex64)
    _match(as_pairs(y_pilots), matrices, layout.rows, as_pairs(layout.sent), as_pairs(matched))
    firsts, window = np.arange(0, matched.size, width)[None], np.ones(width, np.complex64)
    backwards = range(-layout.bins[0], -layout.bins[-1] - 1, -1)  # which makes it the inverse transform
    values = fft.spectra(matched.reshape(-1, 1), firsts, window, layout.size, backwards)
    values = values.reshape(*matched.shape[:4], delays)
    products = np.empty((frames, streams, len(layout.pairs), delays), np.complex64)
    power = np.empty((frames, streams, delays), np.float32)
    _correlate(as_pairs(values), layout.pairs, as_pairs(products), power)
    place, share = divmod(_NOISE_QUANTILE * (delays - 1), 1)
    ranked = np.sort(power)  # far quicker than np.quantile
    noise = ranked[..., int(place)] * (1 - share) + ranked[..., int(place) + 1] * share
    threshold = np.minimum(_ABOVE_NOISE * noise, 0.7 * ranked[..., -1])  # the strongest always counts
    return _Paths(values, products, power, np.maximum(1 - threshold[..., None] / power, 0), noise)


def _timing(layout: _Layout, paths: _Paths) -> np.ndarray:
    """Zero where nothing was received."""
    weights = paths.gains**2 * (paths.power - 1e-30)
    return np.asarray(weights @ layout.bins / (weights.sum(axis=2) + 1e-30) / layout.size)


@functools.lru_cache(maxsize=64)
def _candidates(lags: tuple[float, ...], reach: float) -> tuple[np.ndarray, np.ndarray]:
    candidates = np.linspace(-reach, reach, _CANDIDATES)
    return candidates, phasors(-np.outer(lags, candidates))


def _best_turn(sums: np.ndarray, lags: tuple[float, ...], reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The ν within ±reach with the largest Re Σ sums·exp(−2πj·ν·lags) along the last axis, and that value."""
    candidates, turns = _candidates(lags, reach)
    scores = (sums @ turns).real
    return candidates[scores.argmax(axis=-1)] * scores.any(axis=-1), scores.max(axis=-1)


def _frequency(layout: _Layout, paths: _Paths) -> np.ndarray:
    sums = (paths.products * paths.gains[:, :, None]).sum(axis=3)
    return _best_turn(sums, layout.lags, 0.5 / min(layout.lags))[0]


def _blind_frequency(pilots: PilotLayout, paths: _Paths, white_y: np.ndarray) -> np.ndarray:
    """With one DMRS symbol.

    The fourth power of a square QAM symbol has a negative mean, whose phase turns.
    """
    layout, subcarriers, streams = _layout(pilots), white_y.shape[3], paths.noise.shape[1]
    energy = np.sum(np.abs(layout.sent[0]) ** 2)
    spectra = np.zeros((*white_y.shape[:2], streams, layout.size), np.complex64)
    spectra[..., layout.bins] = (paths.values[:, :, :, 0] * paths.gains[:, :, None]).swapaxes(1, 2)
    h = np.moveaxis(scipy.fft.fft(spectra)[..., :subcarriers], 3, 1) * (subcarriers / layout.size / energy)
    noise = paths.noise.mean(axis=1) / energy
    adjoint = h.conj().swapaxes(2, 3)  # [frame, subcarrier, stream, antenna]
    lmmse = np.linalg.solve(adjoint @ h + (noise[:, None, None, None] + 1e-9) * np.eye(streams), adjoint)
    fourth = (lmmse @ np.moveaxis(white_y, 3, 1)) ** 4 * pilots.carries_data.T[:, None]
    lags = 4 * (pilots.data_symbols - pilots.pilot_symbols.mean())
    turn, score = _best_turn(-fourth.sum(axis=1), tuple(lags.tolist()), _BLIND_REACH)
    deviation = np.sqrt(np.sum(np.abs(fourth) ** 2, axis=(1, 3)) / 2)
    return np.where(score > _SIGNIFICANT * deviation, turn, 0)


def needs_data(pilots: PilotLayout) -> bool:
    return not _layout(pilots).lags


def find_offsets(
    pilots: PilotLayout,
    y_pilots: np.ndarray,
    y: np.ndarray | None,
    moving: bool,
    n0: np.ndarray | None = None,
) -> np.ndarray:
    """As `offsets.py` has them. The samples are [frame, antenna, symbol, subcarrier].

    The data `y` are read only where `needs_data` says so. A channel that is not `moving` has no frequency
    offset. With `n0` [frame], the streams are also found under interference that drowns them.
    """
    y_pilots = np.ascontiguousarray(y_pilots, np.complex64)
    layout, matrices = _layout(pilots), _whitening(y_pilots)
    y = y if moving and needs_data(pilots) else None
    if n0 is not None:
        drowned, cleanest = interference.drowned(pilots, y_pilots, n0)
        if drowned.any():
            by_band = interference.whitening_by_band(y_pilots[drowned], cleanest[drowned])
            y_pilots, matrices[drowned] = y_pilots.copy(), np.eye(matrices.shape[1])
            y_pilots[drowned] = by_band(y_pilots[drowned])
            if y is not None:
                y = y.copy()
                y[drowned] = by_band(y[drowned])
    paths = _paths(layout, y_pilots, matrices)
    offsets = np.zeros((*paths.noise.shape, 2), np.float32)
    offsets[..., 1] = _timing(layout, paths)
    if y is not None:
        white = (matrices @ y.reshape(*y.shape[:2], -1)).reshape(y.shape)
        offsets[..., 0] = _blind_frequency(pilots, paths, white)
    elif moving and layout.lags:
        offsets[..., 0] = _frequency(layout, paths)
    return offsets
