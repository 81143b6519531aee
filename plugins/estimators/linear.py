"""Estimators that are linear in a user's pilots."""

import functools
from collections.abc import Callable

import numpy as np

from duidd.core import Cost, Estimator
from duidd.plugins.estimators.wiener import Wiener, wiener_cost


class _PerUser(Estimator):
    def _each_user(
        self, y_pilots: np.ndarray, smooth: Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`smooth(user, [frame, antenna, time, pilot])` gives the user's channel and error variance."""
        link, pilots, frames = self.link, self.pilots, len(y_pilots)
        h = np.empty(
            (frames, link.users, link.antennas, len(pilots.time_weights(0)), link.subcarriers), np.complex64
        )
        err_var = np.empty((frames, link.users, link.subcarriers), np.float32)
        for user in range(link.users):
            raw = np.ascontiguousarray(
                y_pilots[:, :, pilots.slots(user), pilots.subcarriers(user)], np.complex64
            )
            weights = np.asarray(pilots.time_weights(user) / pilots.value, np.float32)
            if len(weights) == 1:  # the fewer rows are smoothed
                h[:, user], err_var[:, user] = smooth(
                    user, (weights @ raw.view(np.float32)).view(np.complex64)
                )
            else:
                rows, err_var[:, user] = smooth(user, raw)
                np.matmul(
                    weights, np.ascontiguousarray(rows).view(np.float32), out=h[:, user].view(np.float32)
                )
        return h, err_var

    def _places(self, user: int) -> np.ndarray:
        return np.arange(self.link.subcarriers)[self.pilots.subcarriers(user)]


@functools.lru_cache(maxsize=1024)
def _between(pilots: bytes, subcarriers: int) -> tuple[np.ndarray, np.ndarray]:
    """Each subcarrier's two pilots [2, subcarrier] and the second's share. The outer lines extend."""
    places, everywhere = np.frombuffer(pilots, int), np.arange(subcarriers)
    left = (np.searchsorted(places, everywhere, "right") - 1).clip(0, max(len(places) - 2, 0))
    ends = places[[left, np.minimum(left + 1, len(places) - 1)]]
    shares = (everywhere - ends[0]) / np.maximum(ends[1] - ends[0], 1)
    return ends.astype(np.uint32), shares.astype(np.float32)


class LeastSquares(_PerUser):
    """Divide by the pilot, and interpolate linearly across subcarriers and, if the channel moves, symbols."""

    name = "ls"

    @functools.cached_property
    def _segments(self) -> list[tuple[np.ndarray, np.ndarray]]:
        places = (self._places(user).tobytes() for user in range(self.link.users))
        return [_between(each, self.link.subcarriers) for each in places]

    @functools.cached_property
    def _over_time(self) -> np.ndarray:
        """[user, data symbol or 1, pilot symbol of the user]: from received pilots to the channel."""
        weights = [self.pilots.time_weights(user) for user in range(self.link.users)]
        return np.array(weights) / np.float32(self.pilots.value)

    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def smooth(user: int, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ends, shares = self._segments[user]
            pilots = self._places(user).searchsorted(ends)
            left, right = (raw.take(end, axis=3).view(np.float32) for end in pilots)
            right -= left
            right *= shares.repeat(2)
            left += right
            return left.view(np.complex64), n0[:, None] / self.pilots.value**2

        return self._each_user(y_pilots, smooth)

    def cost(self) -> Cost:
        """Two real weights on a complex value, for each pilot and for each subcarrier."""
        link = self.link
        rows = link.users * link.antennas * (link.data_symbols // link.coherence)
        return Cost(operations=rows * 4 * link.subcarriers * (1 + 1 / self.pilots.comb))


class LmmseEstimator(_PerUser):
    """The linear MMSE estimate across subcarriers, from the channel source's frequency covariance R.

    Where a cover code spreads the pilots, as on the 5G uplink, it is `wiener.py`'s filter over time too.
    """

    name = "lmmse"

    @functools.cached_property
    def _wiener(self) -> Wiener:
        return Wiener(self)

    def cost(self) -> Cost:
        return wiener_cost(self) if self.pilots.spread > 1 else super().cost()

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
        if self.pilots.spread > 1:
            return self._wiener.estimate(y_pilots, n0)
        power, modes = self._modes

        def smooth(user: int, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, to_modes, reach = modes[user]
            noise = n0 * np.square(self.pilots.time_weights(user)).sum(axis=1).mean() / self.pilots.value**2
            weights = 1 / (values + noise[:, None, None])  # [frame, 1, mode]
            rows = (raw.reshape(len(raw), -1, raw.shape[3]) @ to_modes * weights) @ reach
            return rows.reshape(*raw.shape[:3], -1), (power - (weights @ np.abs(reach) ** 2)[:, 0]).clip(0)

        return self._each_user(y_pilots, smooth)
