"""A recorded slot, and one allocation's part of it."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from duidd.core.frontend.interference import KEPT_LAYOUTS
from duidd.core.nr.config import User
from duidd.core.nr.dc import without_dc
from duidd.core.nr.dmrs import DmrsLayout
from duidd.studies.radio.grants.schedule import Grant, Group, Schedule


@dataclass(frozen=True)
class Slot:
    index: int  # from the recording's first whole slot
    number: int  # in the radio frame
    grid: np.ndarray  # [antenna, symbol, subcarrier], of the whole carrier or of the one allocation
    groups: Sequence[Group]  # who is taken to send in it
    from_corner: bool = False  # Sionna counts the DMRS from the allocation's corner, not from the carrier's
    frequency_hz: float = 0  # that has been taken out
    lateness_s: float = 0  # likewise, against slots of the nominal length from the first on
    n0: float | None = None  # if the file states it
    h: np.ndarray | None = None  # likewise: [symbol or 1, subcarrier, antenna, layer]

    @property
    def grants(self) -> list[Grant]:
        return list(itertools.chain(*self.groups))

    def part(self, user: User, schedule: Schedule) -> np.ndarray:
        """The grid on the user's subcarriers."""
        is_cut = self.grid.shape[2] == 12 * user.prbs
        return self.grid if is_cut else self.grid[..., schedule.subcarriers(user)]


def users_of(group: Group) -> tuple[User, ...]:
    return tuple(grant.user for grant in group)


@functools.lru_cache(maxsize=256)
def layout_as_sent(users: tuple[User, ...], number: int, from_corner: bool) -> DmrsLayout:
    layout = replace(DmrsLayout.for_users(users), slot=number, moving=True)
    return replace(layout, origin=(0, layout.allocation.start)) if from_corner else layout


@functools.lru_cache(maxsize=KEPT_LAYOUTS)
def _standard(sent: DmrsLayout) -> DmrsLayout:
    """Equal layouts come back as one object, which keeps its sequences."""
    return sent


@functools.lru_cache(maxsize=256)
def _pilots(
    users: tuple[User, ...], number: int, from_corner: bool
) -> tuple[DmrsLayout, DmrsLayout, np.ndarray | None]:
    """Their layout as sent; that of slot 0 at the carrier's edge; and the factors from the one to the other.

    One receiver then serves every slot number. Ports of one CDM group must share a sequence for that.
    """
    sent = layout_as_sent(users, number, from_corner)
    sequences = {(port // 2 % sent.comb, *sequence) for port, *sequence in sent.streams}
    if len(sequences) > len({group for group, *_ in sequences}):
        return sent, sent, None
    if (standard := _standard(replace(sent, slot=0, origin=(0, 0)))) == sent:
        return sent, standard, None
    factors = np.ones((len(sent.symbols), 12 * sent.prbs), np.complex64)
    for stream, own in enumerate(standard.sequences * sent.sequences.conj()):
        factors[:, standard.subcarriers(stream)] = own
    return sent, standard, factors


def as_received(group: Group, number: int, from_corner: bool) -> DmrsLayout:
    """The layout that the pilots of an `Allocation` follow."""
    return _pilots(users_of(group), number, from_corner)[1]


@dataclass(eq=False)
class Allocation:
    """What one group of grants was received as. Nothing is copied out of its slot until it is read."""

    slot: Slot
    group: Group
    dmrs: DmrsLayout  # that the pilots follow, once they have their factors
    received: np.ndarray  # [antenna, symbol, subcarrier], in the file's units
    factors: np.ndarray | None  # [pilot symbol, subcarrier]
    first_subcarrier: int  # within the carrier

    @classmethod
    def of(cls, slot: Slot, group: Group, schedule: Schedule) -> "Allocation":
        sent, dmrs, factors = _pilots(users_of(group), slot.number, slot.from_corner)
        received = without_dc(sent, slot.part(user := group[0].user, schedule))
        return cls(slot, group, dmrs, received, factors, schedule.subcarriers(user).start)

    @functools.cached_property
    def gain(self) -> float:
        """From the file's units to those of `grid`."""
        typical = float(np.abs(self.received[:, self.dmrs.pilot_symbols]).mean(dtype=float))
        return 1 / typical if typical > 1e-300 else 1.0

    def _scaled(self) -> np.ndarray:
        gain = self.gain if 1e-30 < self.gain < 1e30 else np.float64(self.gain)
        return np.ascontiguousarray(self.received * gain, np.complex64)

    @functools.cached_property
    def grid(self) -> np.ndarray:
        """complex64 [antenna, symbol, subcarrier], near a power of 1 and with the pilots of `dmrs`."""
        grid = self._scaled()
        if self.factors is not None:
            grid[:, self.dmrs.pilot_symbols] *= self.factors
        return grid

    def in_single_precision(self) -> tuple[np.ndarray, float]:
        """`received` as complex64 with adjacent subcarriers, and the gain that it took to fit them."""
        fits = self.received.dtype == np.complex64 and self.received.strides[2] == self.received.itemsize
        return (self.received, 1.0) if fits else (self._scaled(), self.gain)

    @property
    def streams(self) -> list[slice]:
        """Each grant's layers, among those of all."""
        ends = itertools.accumulate((grant.user.num_layers for grant in self.group), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))


def allocations_of(slots: list[Slot], schedule: Schedule) -> list[Allocation]:
    return [Allocation.of(slot, group, schedule) for slot in slots for group in slot.groups]
