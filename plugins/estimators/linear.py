"""Estimators that are a matrix from a user's pilot subcarriers to all subcarriers."""

import functools
from collections.abc import Callable

import numpy as np

from duidd.core import Cost, Estimator


class _PerUser(Estimator):
    def _each_user(
        self, y_pilots: np.ndarray, smooth: Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`smooth(user, [frame, antenna · time, pilot])` gives the user's channel and error variance."""
        link, pilots, frames = self.link, self.pilots, len(y_pilots)
        times = len(pilots.time_weights(0))
        h = np.empty((frames, link.users, link.antennas * times, link.subcarriers), np.complex64)
        err_var = np.empty((frames, link.users, link.subcarriers), np.float32)
        for user in range(link.users):
            pair = y_pilots[:, :, pilots.slots(user), pilots.subcarriers(user)]
            early, late = (pilots.time_weights(user) / np.float32(pilots.value)).T[..., None]
            raw = pair[:, :, :1] * early + pair[:, :, 1:] * late
            h[:, user], err_var[:, user] = smooth(user, raw.reshape(frames, -1, raw.shape[-1]))
        return h.reshape(frames, link.users, link.antennas, times, link.subcarriers), err_var

    def _places(self, user: int) -> np.ndarray:
        return np.arange(self.link.subcarriers)[self.pilots.subcarriers(user)]


class LeastSquares(_PerUser):
    """Divide by the pilot, combine its two symbols, and interpolate linearly across subcarriers."""

    name = "ls"

    @functools.cached_property
    def _interpolators(self) -> list[np.ndarray]:
        """[pilot, subcarrier] for each user. The outer segments continue past the outer pilots."""
        matrices, everywhere = [], np.arange(self.link.subcarriers)
        for places in map(self._places, range(self.link.users)):
            left = (np.searchsorted(places, everywhere, "right") - 1).clip(0, max(len(places) - 2, 0))
            share = (everywhere - places[left]) / self.pilots.comb * (len(places) > 1)
            pilot = np.arange(len(places))[:, None]
            matrices.append(
                ((pilot == left) * (1 - share) + (pilot == left + 1) * share).astype(np.complex64)
            )
        return matrices

    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        error = n0[:, None] / self.pilots.value**2
        return self._each_user(y_pilots, lambda user, raw: (raw @ self._interpolators[user], error))

    def cost(self) -> Cost:
        """Two real weights on a complex value, for each pilot and for each subcarrier."""
        link = self.link
        rows = link.users * link.antennas * (link.data_symbols // link.coherence)
        return Cost(operations=rows * 4 * link.subcarriers * (1 + 1 / self.pilots.comb))


class LmmseEstimator(_PerUser):
    """The linear MMSE estimate across subcarriers, from the channel source's frequency covariance R."""

    name = "lmmse"

    @functools.cached_property
    def _modes(self) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """diag R, and for each user's pilots P: the eigenvalues and vectors V of R[P, P], and R[:, P]·V."""
        covariance, modes = self.covariance(), []
        for places in map(self._places, range(self.link.users)):
            values, vectors = np.linalg.eigh(covariance[np.ix_(places, places)])
            strong = values > 1e-7 * values[-1]
            values, vectors = values[strong].astype(np.float32), vectors[:, strong]
            reach = covariance[:, places] @ vectors
            modes.append((values, vectors.conj().astype(np.complex64), reach.T.astype(np.complex64)))
        return covariance.diagonal().real, modes

    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power, modes = self._modes

        def smooth(user: int, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, to_modes, reach = modes[user]
            noise = n0 * np.square(self.pilots.time_weights(user)).sum(axis=1).mean() / self.pilots.value**2
            weights = 1 / (values + noise[:, None, None])  # [frame, 1, mode]
            return (raw @ to_modes * weights) @ reach, (power - (weights @ np.abs(reach) ** 2)[:, 0]).clip(0)

        return self._each_user(y_pilots, smooth)
