"""Where the pilots are."""

import functools
import math

import numpy as np

from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths.offsets import phasors
from duidd.core.support.errors import InputError


class PilotLayout:
    """Two adjacent pilot symbols early in the frame and two late (2, 3, 11 and 12 of 14).

    The first `comb` users send in the first symbol of both pairs and the others in the second, each on
    every `comb`-th subcarrier, with unit mean energy over the four symbols.
    """

    spread = 1  # neighbouring pilots of a user that share one estimate
    length = 1  # neighbouring symbols that do; together they are an *occasion*
    density = 1.0  # an estimate's noise in one delay, over the error variance that `ls` reports

    def __init__(self, link: LinkShape) -> None:
        self.comb = max(2, math.ceil(link.users / 2))
        self.value = math.sqrt(2 * self.comb)
        before, after = min(2, link.data_symbols // 2), min(1, (link.data_symbols - 1) // 2)
        late = link.symbols - after - 2
        self.pilot_symbols = np.array([before, before + 1, late, late + 1])
        self.data_symbols = np.delete(np.arange(link.symbols), self.pilot_symbols)
        self._link = link

    @staticmethod
    def of(link: LinkShape) -> "PilotLayout":
        if link.dmrs or not (link.waveform_choices or link.impairment_choices):
            return link.dmrs or PilotLayout(link)
        return _OnTheData(link) if link.carries_pilots else _LowPeaks(link)

    @property
    def carries_data(self) -> np.ndarray:
        """bool [data symbol, subcarrier]."""
        return np.ones((len(self.data_symbols), self._link.subcarriers), bool)

    @property
    def decodable(self) -> np.ndarray:
        """bool [data symbol, subcarrier]: where the decoders can come to know what every stream has sent."""
        return self.carries_data

    def separate(self, y_pilots: np.ndarray) -> np.ndarray:
        """What estimators get: `[:, :, slots(user), subcarriers(user)]` is a channel times `value`."""
        return y_pilots

    def separate_turned(self, y_pilots: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        """`separate`, without each stream's `rotation` [frame, stream, pilot symbol, subcarrier]."""
        owned = self.sent().transpose(2, 0, 1) != 0
        return np.asarray(y_pilots * (rotation.conj() * owned).sum(axis=1, keepdims=True))

    def require_room(self) -> None:
        needed = min(self.comb, self._link.users)
        if self._link.subcarriers < needed:
            raise InputError(f"pilots for {self._link.users} users need at least {needed} subcarriers")

    def slots(self, user: int) -> slice:
        """The user's two symbols, among the four pilot symbols."""
        return slice(user // self.comb, None, 2)

    def subcarriers(self, user: int) -> slice | np.ndarray:
        return slice(user % self.comb, None, self.comb)

    def sent(self) -> np.ndarray:
        """[pilot symbol, subcarrier, user], zero where a user is silent."""
        values = np.zeros((len(self.pilot_symbols), self._link.subcarriers, self._link.users), np.complex64)
        for user in range(self._link.users):
            values[self.slots(user), self.subcarriers(user), user] = self.value
        return values

    def time_weights(self, user: int) -> np.ndarray:
        """[data symbol or 1, 2]: the two pilots' mean, or the line through them if the channel moves."""
        if not self._link.time_varying:
            return np.full((1, 2), 0.5, np.float32)
        times = self.pilot_symbols[self.slots(user)] + (self.length - 1) / 2
        return self.line_through(times, self.data_symbols)

    @staticmethod
    def line_through(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """[wanted, known]: the weights of a line through the two nearest of the `known` symbols."""
        return _line_through(tuple(known.tolist()), tuple(wanted.tolist())).copy()


@functools.lru_cache(maxsize=256)
def _line_through(known: tuple[float, ...], wanted: tuple[int, ...]) -> np.ndarray:
    times, each = np.array(known), np.eye(len(known))
    left = (np.searchsorted(times, wanted) - 1).clip(0, max(len(times) - 2, 0))
    right = np.minimum(left + 1, len(times) - 1)
    share = ((wanted - times[left]) / np.maximum(times[right] - times[left], 1))[:, None]
    return np.asarray(each[left] * (1 - share) + each[right] * share, np.float32)


class _LowPeaks(PilotLayout):
    """For a link with waveforms or impairments. Equal pilots are an impulse in time, which those would crush.

    So each comb's phases are a chirp (Chu, 1972). One or two users, who would leave two symbols silent and
    the others at twice the data's power, share each pilot between both symbols of a pair. `separate` takes
    all this back, so estimators meet the plain layout.
    """

    def __init__(self, link: LinkShape) -> None:
        super().__init__(link)
        self.length = 2 if link.users <= self.comb else 1
        places, combs = np.divmod(np.arange(link.subcarriers), self.comb)
        counts = np.bincount(combs)[combs]
        self._chirp = phasors(-places * (places + counts % 2) / (2 * counts))

    def sent(self) -> np.ndarray:
        values = super().sent() * self._chirp[:, None]
        return values if self.length == 1 else values[::2].repeat(2, axis=0) * np.float32(0.5**0.5)

    def separate(self, y_pilots: np.ndarray) -> np.ndarray:
        plain = y_pilots * self._chirp.conj()
        if self.length == 2:
            early, late = plain[:, :, ::2], plain[:, :, 1::2]
            early[:], late[:] = (early + late) * 0.5**0.5, (early - late) * 0.5**0.5
        return plain

    def separate_turned(self, y_pilots: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        return self.separate(super().separate_turned(y_pilots, rotation))


class _OnTheData(PilotLayout):
    """A waveform sends the pilots, so every symbol is both a data symbol and a pilot symbol."""

    def __init__(self, link: LinkShape) -> None:
        self.comb, self.value, self._link = 1, 1.0, link
        self.pilot_symbols = self.data_symbols = np.arange(link.symbols)

    def sent(self) -> np.ndarray:
        return np.zeros((self._link.symbols, self._link.subcarriers, self._link.users), np.complex64)
