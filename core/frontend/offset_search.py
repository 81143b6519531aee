"""Each stream's frequency and timing offset, from a frame's own samples.

The timing offset is the centre of the stream's power over the delays, so it includes the channel's own mean
delay. The frequency offset is the turn of those delays' phases between the DMRS symbols.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

from duidd.core.frontend import interference
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.maths.offsets import phasors

_WIDEST_WINDOW, _WINDOW_CENTRE = 1 / 6, 0.008  # of delays, in symbols; a prefix is 0.07
_LOADING = 0.1  # of the mean power, added to the covariance that whitens
_NOISE_QUANTILE, _ABOVE_NOISE = 0.25, 2.0
_CANDIDATES = 257  # frequencies that are tried
_BLIND_REACH = 0.055  # turns a symbol that are tried where the pilots cannot tell
_SIGNIFICANT = 3.5  # standard deviations


class _Paths(NamedTuple):
    """A stream's pilots over the delays."""

    values: np.ndarray  # [frame, antenna, occasion, delay]
    gains: np.ndarray  # [frame, delay]: the share of each that is no noise
    noise: np.ndarray  # [frame]


class _Layout(NamedTuple):
    rows: list[np.ndarray]  # for each stream, its pilot symbols as [occasion, symbol of the occasion]
    sent: np.ndarray  # conjugated: [stream, pilot symbol, subcarrier]
    size: int  # of the transform
    bins: np.ndarray  # that are looked at; some are negative


@functools.lru_cache(maxsize=64)
def _layout(pilots: PilotLayout) -> _Layout:
    sent = np.ascontiguousarray(pilots.sent().transpose(2, 0, 1).conj())
    rows = [np.flatnonzero(each.any(axis=1)).reshape(-1, pilots.length) for each in sent]
    size = scipy.fft.next_fast_len(max(2 * sent.shape[2], 256))
    window = min(_WIDEST_WINDOW, 1 / (pilots.comb * pilots.spread))  # beyond it, delays and ports repeat
    first, last = (round((_WINDOW_CENTRE + side * window / 2) * size) for side in (-1, 1))
    return _Layout(rows, sent, size, np.arange(first, last + 1))


def whitening(y_pilots: np.ndarray) -> np.ndarray:
    """It turns an interferer down to a tenth of the mean power, which serves unless it drowns the pilots."""
    snapshots = y_pilots.reshape(*y_pilots.shape[:2], -1)
    covariance = (snapshots @ snapshots.conj().swapaxes(1, 2)).astype(complex) / snapshots.shape[2]
    power = np.trace(covariance.real, axis1=1, axis2=2)[:, None, None] / covariance.shape[1]
    loaded = covariance + (_LOADING * power + 1e-30) * np.eye(covariance.shape[1])
    return np.linalg.inv(np.linalg.cholesky(loaded)).astype(np.complex64)


def _paths(layout: _Layout, white_pilots: np.ndarray, stream: int) -> _Paths:
    rows = layout.rows[stream]
    matched = (white_pilots[:, :, rows] * layout.sent[stream, rows]).sum(axis=3)
    values = scipy.fft.ifft(matched, layout.size, norm="forward")[..., layout.bins]
    power = np.mean(np.abs(values) ** 2, axis=(1, 2)) + 1e-30
    place, share = divmod(_NOISE_QUANTILE * (len(layout.bins) - 1), 1)
    below, above = np.sort(power, axis=1)[:, int(place) : int(place) + 2].T  # far quicker than np.quantile
    noise = below + (above - below) * share
    threshold = np.minimum(_ABOVE_NOISE * noise, 0.7 * power.max(axis=1))  # the strongest always counts
    return _Paths(values, np.maximum(1 - threshold[:, None] / power, 0), noise)


def _timing(layout: _Layout, paths: _Paths) -> np.ndarray:
    weights = paths.gains**2 * np.sum(np.abs(paths.values) ** 2, axis=(1, 2))
    return np.asarray(weights @ layout.bins / (weights.sum(axis=1) + 1e-30) / layout.size)


@functools.lru_cache(maxsize=64)
def _candidates(lags: tuple[float, ...], reach: float) -> tuple[np.ndarray, np.ndarray]:
    candidates = np.linspace(-reach, reach, _CANDIDATES)
    return candidates, phasors(-np.outer(lags, candidates))


def _best_turn(sums: np.ndarray, lags: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The ν within ±reach with the largest Re Σ sums·exp(−2πj·ν·lags), and that value."""
    candidates, turns = _candidates(tuple(lags.tolist()), reach)
    scores = (sums @ turns).real
    return candidates[scores.argmax(axis=1)] * scores.any(axis=1), scores.max(axis=1)


def _frequency(paths: _Paths, times: np.ndarray) -> np.ndarray:
    earlier, later = np.nonzero(times[:, None] < times)
    products = paths.values[:, :, later] * paths.values[:, :, earlier].conj()
    sums = np.einsum("fbpd,fd->fp", products, paths.gains)
    return _best_turn(sums, times[later] - times[earlier], 0.5 / np.diff(times).min())[0]


def _blind_frequency(pilots: PilotLayout, found: list[_Paths], white_y: np.ndarray) -> np.ndarray:
    """With one DMRS symbol.

    The fourth power of a square QAM symbol has a negative mean, whose phase turns.
    """
    layout, subcarriers = _layout(pilots), white_y.shape[3]
    energy = np.sum(np.abs(layout.sent[0]) ** 2)
    spectra = np.zeros((*white_y.shape[:2], len(found), layout.size), np.complex64)
    spectra[..., layout.bins] = np.stack([each.values[:, :, 0] * each.gains[:, None] for each in found], 2)
    h = np.moveaxis(scipy.fft.fft(spectra)[..., :subcarriers], 3, 1) * (subcarriers / layout.size / energy)
    noise = np.mean([each.noise for each in found], axis=0) / energy
    adjoint = h.conj().swapaxes(2, 3)  # [frame, subcarrier, stream, antenna]
    lmmse = np.linalg.solve(adjoint @ h + (noise[:, None, None, None] + 1e-9) * np.eye(len(found)), adjoint)
    fourth = (lmmse @ np.moveaxis(white_y, 3, 1)) ** 4 * pilots.carries_data.T[:, None]
    lags = 4 * (pilots.data_symbols - pilots.pilot_symbols.mean())
    turn, score = _best_turn(-fourth.sum(axis=1).reshape(-1, len(lags)), lags, _BLIND_REACH)
    deviation = np.sqrt(np.sum(np.abs(fourth) ** 2, axis=(1, 3)) / 2)
    return np.where(
        score.reshape(deviation.shape) > _SIGNIFICANT * deviation, turn.reshape(deviation.shape), 0
    )


def needs_data(pilots: PilotLayout) -> bool:
    return len(_layout(pilots).rows[0]) == 1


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
    layout, matrices, by_band = _layout(pilots), whitening(y_pilots), None
    if n0 is not None:
        drowned, cleanest = interference.drowned(pilots, y_pilots, n0)
        if drowned.any():
            by_band = interference.whitening_by_band(y_pilots[drowned], cleanest[drowned])

    def whitened(samples: np.ndarray) -> np.ndarray:
        white = np.asarray(matrices @ samples.reshape(*samples.shape[:2], -1)).reshape(samples.shape)
        if by_band:
            white[drowned] = by_band(samples[drowned])
        return white

    white_pilots = whitened(y_pilots)
    found = [_paths(layout, white_pilots, stream) for stream in range(len(layout.rows))]
    offsets = np.zeros((len(y_pilots), len(found), 2), np.float32)
    for stream, (paths, rows) in enumerate(zip(found, layout.rows, strict=True)):
        offsets[:, stream, 1] = _timing(layout, paths)
        if moving and len(rows) > 1:
            offsets[:, stream, 0] = _frequency(paths, pilots.pilot_symbols[rows].mean(axis=1))
    if moving and needs_data(pilots) and y is not None:
        offsets[..., 0] = _blind_frequency(pilots, found, whitened(y))
    return offsets
