"""The demodulation reference signal (TS 38.211 §6.4.1.1)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.nr.config import User
from duidd.core.nr.cover_codes import separate_group
from duidd.core.nr.low_papr import low_papr_dmrs
from duidd.core.nr.sequences import gold


@dataclass(frozen=True)
class DmrsLayout(PilotLayout):
    """An *occasion* is a DMRS symbol, or a double one. `separate` gives each stream a row for each."""

    config_type: int
    length: int = field()
    reserved: int  # CDM groups without data
    prbs: int
    allocation: range
    symbols: tuple[int, ...]
    streams: tuple[tuple[int, int, int | str], ...]  # each one's port, and its `User.dmrs_sequence`
    slot: int
    origin: tuple[int, int]  # the first resource block, and the symbol, from which the sequence counts
    moving: bool = False
    erased: tuple[int, ...] = ()  # the users' DC subcarriers, as far as they lie in the allocation
    control: bytes = b""  # the indices of the data elements that any user's control information reaches

    spread = 2

    @classmethod
    def for_users(cls, users: Sequence[User]) -> "DmrsLayout":
        first, dmrs = users[0], users[0].dmrs
        below = 12 * (first.n_start_bwp - first.carrier.n_start_grid)
        dc = {user.dc_subcarrier - below for user in users if user.dc_subcarrier is not None}
        return cls(
            *(dmrs.config_type, dmrs.length, dmrs.num_cdm_groups_without_data),
            *(first.prbs, first.symbols, first.dmrs_symbols),
            streams=tuple((port, *user.dmrs_sequence) for user in users for port in user.ports),
            slot=first.carrier.slot_number,
            origin=(first.n_start_bwp, 0),
            erased=tuple(sorted(each for each in dc if 0 <= each < 12 * first.prbs)),
        )

    def __post_init__(self) -> None:
        comb, full = self.config_type + 1, self.reserved == self.config_type + 1
        vars(self).update(
            comb=comb,  # CDM groups
            value=math.sqrt(self.reserved * self.spread * self.length),
            density=self.spread * comb / (len(self.symbols) // self.length),
            pilot_symbols=np.array(self.symbols),
            data_symbols=np.array([each for each in self.allocation if not (full and each in self.symbols)]),
        )

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """Each subcarrier's CDM group."""
        return np.arange(12 * self.prbs) // self.config_type % self.comb

    @functools.cached_property
    def carries_data(self) -> np.ndarray:
        """[data symbol, subcarrier]."""
        is_shared = np.array([each in self.symbols for each in self.data_symbols.tolist()], bool)
        return ~(is_shared[:, None] & (self.groups < self.reserved))

    @functools.cached_property
    def decodable(self) -> np.ndarray:
        """Not the elements of control information, nor the erased ones."""
        known = self.carries_data.copy()
        known.flat[np.frombuffer(self.control, np.intp)] = known[:, self.erased] = False
        return known

    def require_room(self) -> None:
        pass

    def slots(self, user: int) -> slice:
        occasions = len(self.symbols) // self.length
        return slice(user * occasions, (user + 1) * occasions)

    def subcarriers(self, user: int) -> np.ndarray:
        return self._subcarriers[self.streams[user][0] // 2 % self.comb]

    @functools.cached_property
    def _subcarriers(self) -> np.ndarray:
        """[CDM group, pilot]."""
        return np.argsort(self.groups, kind="stable").reshape(self.comb, -1)

    @functools.cached_property
    def sequences(self) -> np.ndarray:
        """[stream, pilot symbol, pilot], of unit size and with the cover codes."""
        count = 12 // self.comb * self.prbs
        values = np.empty((len(self.streams), len(self.symbols), count), np.complex64)
        for stream, (port, n_id, kind) in enumerate(self.streams):
            for row, symbol in enumerate(self.symbols):
                time, second = SLOT_SYMBOLS * self.slot + symbol - self.origin[1], row % self.length
                if isinstance(kind, str):  # a double symbol hops as one
                    sequence = low_papr_dmrs(count, n_id, kind, time - second)
                else:
                    sequence = self._gold_dmrs(count, n_id, kind, time)
                values[stream, row] = sequence * (-1) ** (port // (2 * self.comb) * second)
            values[stream, :, 1::2] *= (-1) ** port
        return values

    def _gold_dmrs(self, count: int, n_id: int, n_scid: int, time: int) -> np.ndarray:
        skipped = 12 // self.comb * self.origin[0]
        bits = gold(2**17 * (time + 1) * (2 * n_id + 1) + 2 * n_id + n_scid, 2 * (skipped + count))
        return np.asarray((1.0 - 2 * bits[2 * skipped :]).view(complex) / math.sqrt(2))

    def sent(self) -> np.ndarray:
        return self._sent.copy(order="K")

    @functools.cached_property
    def _sent(self) -> np.ndarray:
        grid = np.zeros((len(self.streams), len(self.symbols), 12 * self.prbs), np.complex64)
        for stream, values in enumerate(self.sequences):
            grid[stream][:, self.subcarriers(stream)] = values * math.sqrt(self.reserved)
        return grid.transpose(1, 2, 0)

    def despread(self, y_pilots: np.ndarray, stream: int) -> np.ndarray:
        """[frame, antenna, occasion, pair of pilots]: the channel times `value`, in noise of variance N0."""
        own = y_pilots.take(self.subcarriers(stream), axis=3) * self.sequences[stream].conj()
        own = own[..., ::2] + own[..., 1::2]
        own = own[:, :, ::2] + own[:, :, 1::2] if self.length == 2 else own
        return own * np.float32((self.spread * self.length) ** -0.5)

    def separate(self, y_pilots: np.ndarray) -> np.ndarray:
        return self.separate_turned(y_pilots, np.zeros((0, 0, 0, 0), np.complex64))

    def separate_turned(self, y_pilots: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        """Cover codes no longer cancel between ports whose offsets differ, so their mixing is undone too."""
        given = np.ascontiguousarray(y_pilots, np.complex64), self.sequences, np.ascontiguousarray(rotation)
        rows = np.zeros(
            (*y_pilots.shape[:2], self.slots(len(self.streams)).start, 12 * self.prbs), np.complex64
        )
        for members, subcarriers in self._members:
            separate_group(*given, members, subcarriers, self.length, rows)
        return rows

    @functools.cached_property
    def _members(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The streams and the subcarriers of each CDM group that is in use."""
        groups = np.array([port // 2 % self.comb for port, *_ in self.streams])
        return [
            (np.flatnonzero(groups == each), self._subcarriers[each].astype(np.uint32))
            for each in {*groups.tolist()}
        ]

    def time_weights(self, user: int) -> np.ndarray:
        times = self.pilot_symbols[:: self.length] + (self.length - 1) / 2
        if not self.moving:
            return np.full((1, len(times)), 1 / len(times), np.float32)
        return self.line_through(times, self.data_symbols)
