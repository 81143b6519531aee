"""The Wiener filter over frequency and time, for a covariance that is a product of the two.

It works in overlapping windows of subcarriers, so its work grows as the bandwidth does.
"""

from typing import NamedTuple

import numpy as np

from duidd.core import Cost, Estimator

_WINDOW, _HOP = 192, 96  # subcarriers that are read, and that are written


class _Modes(NamedTuple):
    """Of the pilots along one axis."""

    powers: np.ndarray
    analysis: np.ndarray  # [pilot, mode]
    synthesis: np.ndarray  # [mode, place]

    @classmethod
    def of(cls, covariance: np.ndarray, groups: np.ndarray) -> "_Modes":
        """Each row of `groups` has the places whose mean one estimate is."""
        cross = covariance[:, groups].mean(axis=2)
        powers, vectors = np.linalg.eigh(cross[groups].mean(axis=1))
        strong = powers > 1e-6 * powers[-1]
        vectors = vectors[:, strong]
        return cls(
            powers[strong].astype(np.float32),
            vectors.conj().astype(np.complex64),
            (cross @ vectors).T.astype(np.complex64),
        )


class Wiener:
    def __init__(self, estimator: Estimator) -> None:
        self._link, self._pilots = link, pilots = estimator.link, estimator.pilots
        width, everywhere = min(_WINDOW, link.subcarriers), np.arange(link.subcarriers)
        starts = (everywhere // _HOP * _HOP - (_WINDOW - _HOP) // 2).clip(0, link.subcarriers - width)
        firsts, windows = np.unique(starts, return_inverse=True)
        self._read, self._written = firsts[:, None], windows * width + everywhere - starts
        self._users = []
        for user, (across, along) in enumerate(estimator.covariances(width)):
            places, occasions = everywhere[pilots.subcarriers(user)], pilots.time_weights(user).shape[1]
            pairs, power = places[places < width].reshape(-1, pilots.spread), along.diagonal().real.mean()
            time = _Modes.of(along / power, pilots.pilot_symbols.reshape(occasions, -1))
            time = time._replace(
                synthesis=time.synthesis[:, pilots.data_symbols[: len(pilots.time_weights(user))]]
            )
            self._users.append((pairs[:, 0], _Modes.of(across, pairs), time, across.diagonal().real))

    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frames, pilots, h, err_var = len(n0), self._pilots, [], []
        for user, (places, across, along, power) in enumerate(self._users):
            raw = along.analysis.T @ y_pilots[:, :, pilots.slots(user)] / np.float32(pilots.value)
            modes = raw.take(self._read + places, axis=3)  # [frame, antenna, time mode, window, pilot]
            modes = (modes.reshape(-1, len(places)) @ across.analysis).reshape(*modes.shape[:4], -1)
            weights = 1 / (np.outer(along.powers, across.powers) + n0[:, None, None] / pilots.value**2)
            rows = (modes * weights[:, None, :, None]).reshape(-1, modes.shape[4]) @ across.synthesis
            h.append(along.synthesis.T @ rows.reshape(*raw.shape[:3], -1).take(self._written, axis=3))
            known = np.mean(np.abs(along.synthesis) ** 2, axis=1) @ weights @ np.abs(across.synthesis) ** 2
            err_var.append((power - known).clip(0).reshape(frames, -1)[:, self._written % len(power)])
        return np.stack(h, 1), np.stack(err_var, 1)


def wiener_cost(estimator: Estimator) -> Cost:
    """For each value, one complex weight on every estimate of its window, and on every occasion."""
    link, (times, occasions) = estimator.link, estimator.pilots.time_weights(0).shape
    read = min(_WINDOW, link.subcarriers) / (estimator.pilots.comb * estimator.pilots.spread)
    return Cost(operations=4 * link.users * link.antennas * link.subcarriers * occasions * (read + times))
