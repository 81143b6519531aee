"""A DC subcarrier, where a radio's carrier leaks: nothing that arrives on it is used.

Its pilots are predicted from their neighbours, so every estimator can go on reading a full grid.
"""

import functools

import numpy as np

from duidd.core.nr.dmrs import DmrsLayout

_REACH = 24  # subcarriers on either side that predict a pilot
_DELAYS = (-0.02, 0.08)  # in symbols, between which a channel's power is taken to lie; a prefix is 0.07
_NOISE = 1e-3  # of a pilot's power; it keeps the weights small at the allocation's edge


@functools.lru_cache(maxsize=64)
def _predictor(dmrs: DmrsLayout) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours, and Wiener's weights on them: [pilot symbol, neighbour, erased subcarrier]."""
    erased, everywhere = np.array(dmrs.erased), np.arange(12 * dmrs.prbs)
    distance = np.abs(everywhere[:, None] - erased).min(axis=1)
    near = np.flatnonzero((distance > 0) & (distance <= _REACH))
    places, (early, late) = np.concatenate([near, erased]), _DELAYS
    lags, sent = places[:, None] - places, dmrs.sent()[:, places]
    channel = np.sinc(lags * (late - early)) * np.exp(-1j * np.pi * lags * (late + early))
    covariance = (channel * (sent @ sent.conj().swapaxes(1, 2)))[:, : len(near)]
    among, across = np.split(covariance, [len(near)], axis=2)
    weights = np.linalg.solve(among + _NOISE * dmrs.reserved * np.eye(len(near)), across)
    return near, weights.conj().astype(np.complex64)


def with_predicted_pilots(dmrs: DmrsLayout, y_pilots: np.ndarray) -> np.ndarray:
    """A copy of […, pilot symbol, subcarrier] that owes nothing to the erased subcarriers."""
    (near, weights), mended = _predictor(dmrs), y_pilots.copy()
    mended[..., dmrs.erased] = np.einsum("...pn,pne->...pe", y_pilots[..., near], weights)
    return mended


def without_dc(dmrs: DmrsLayout, grid: np.ndarray) -> np.ndarray:
    """An allocation's […, symbol, subcarrier], with zeros and predicted pilots on the erased subcarriers."""
    if not dmrs.erased:
        return grid
    mended = grid.copy()
    mended[..., dmrs.erased] = 0
    mended[..., dmrs.pilot_symbols, :] = with_predicted_pilots(dmrs, grid[..., dmrs.pilot_symbols, :])
    return mended
