"""What a whole recording shows: its users over time, as a picture and as an explanation of failures."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from duidd.core.nr.mcs import MCS
from duidd.studies.recordings.decoding import Block, Decoded
from duidd.studies.reports import plots

_SHOWN_USERS, _SYMBOLS, _CHANNELS = 4, 3000, 40
_PRACTICAL_DB = 4.0  # how far beyond Shannon's limit a real block surely decodes


@dataclass
class _UserLog:
    slots: list[int] = field(default_factory=list)
    sinr_db: list[float] = field(default_factory=list)
    crc_ok: list[bool] = field(default_factory=list)
    symbols: list[np.ndarray] = field(default_factory=list)
    channels: list[np.ndarray] = field(default_factory=list)


class Site:
    def __init__(self) -> None:
        self._users: dict[tuple[int, int], _UserLog] = defaultdict(_UserLog)  # by RNTI and first port
        self.blocks = self.failures = self.absent = 0
        self._margins_db: list[float] = []  # of the first failures, over Shannon's limit
        self._frequency_sum = 0.0

    @property
    def frequency_offset_hz(self) -> float | None:
        return self._frequency_sum / self.blocks if self.blocks else None

    def add(self, decoded: Decoded) -> None:
        rntis = Counter(block.grant.user.n_rnti for block in decoded.blocks)
        for block in decoded.blocks:
            self.absent += not block.present
            if block.present:
                self._add(decoded.slot.index, block, rntis[block.grant.user.n_rnti] > 1)

    def _add(self, slot: int, block: Block, shares_rnti: bool) -> None:
        user = block.grant.user
        self.blocks, self.failures = self.blocks + 1, self.failures + (not block.crc_ok)
        self._frequency_sum += block.frequency_offset_hz
        if not block.crc_ok and len(self._margins_db) < 1000:
            efficiency = math.prod(MCS[user.tb.mcs_table][user.tb.mcs_index])
            self._margins_db.append(block.sinr_db - 10 * math.log10(2**efficiency - 1))
        own = self._users[user.n_rnti, user.ports[0] if shares_rnti else 0]
        own.slots.append(slot)
        own.sinr_db.append(block.sinr_db)
        own.crc_ok.append(block.crc_ok)
        if len(own.channels) < _CHANNELS and len(self._users) <= 16 * _SHOWN_USERS:
            own.symbols.append(block.symbols)
            own.channels.append(block.channel)

    def verdict(self, rejects_interference: bool) -> str | None:
        """Why most blocks fail, if they do."""
        if self.failures <= 0.9 * self.blocks:
            return None
        margin = float(np.median(self._margins_db))
        opening = f"the DMRS is found, but {self.failures} of {self.blocks} blocks fail"
        if margin > _PRACTICAL_DB:
            return (
                f"{opening}, though their SINR is {margin:.0f} dB above what their MCS needs. Check n_rnti, "
                "tb.mcs_index, tb.mcs_table, tb.n_id, the allocation, the redundancy version, "
                "dmrs.additional_position, dmrs.num_cdm_groups_without_data and carrier_hz"
            )
        sinr_db = np.median([each for own in self._users.values() for each in own.sinr_db])
        advice = (
            ""
            if rejects_interference
            else ". If other cells interfere, try a receiver with irc, such as pusch-any"
        )
        return f"{opening}: their SINR of {sinr_db:.1f} dB is too low for their MCS{advice}"

    def figure(self) -> Any:
        figure, panels = plots.new_figure(2, 5.2, rows=2)
        grid = panels[0, 0].get_gridspec()
        for axes in panels[0]:
            axes.remove()
        busiest = sorted(self._users.items(), key=lambda item: -len(item[1].slots))[:_SHOWN_USERS]
        top, handles = grid[0, :].subgridspec(1, max(len(busiest), 1)), []
        names = [
            f"RNTI {rnti}" + f", port {port}" * (len({key[0] for key, _ in busiest}) < len(busiest))
            for (rnti, port), _ in busiest
        ]
        for number, (_, own) in enumerate(busiest):
            _draw_constellation(figure.add_subplot(top[number]), own, names[number], plots.colour(number))
            _draw_channel(panels[1, 0], own, plots.colour(number))
            handles.append(_draw_sinr(panels[1, 1], own, plots.colour(number)))
        panels[1, 0].set(xlabel="subcarrier", ylabel="gain (dB, in the file's units)")
        panels[1, 1].set(xlabel="slot", ylabel="SINR (dB)")
        panels[1, 1].locator_params(axis="x", integer=True)
        plots.set_title(panels[1, 0], "The channel in each user's first block")
        plots.set_title(
            panels[1, 1], "SINR after LMMSE; × is a failed CRC" if busiest else "Nothing was sent"
        )
        if handles:
            plots.add_legend(figure, handles, names)
        return figure


def _draw_constellation(axes: Any, own: _UserLog, name: str, colour: str) -> None:
    symbols = np.concatenate([np.zeros(0), *own.symbols])[:_SYMBOLS]
    axes.plot(symbols.real, symbols.imag, ".", markersize=0.8, color=colour, alpha=0.6, rasterized=True)
    axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), xticks=(-1, 0, 1), yticks=(-1, 0, 1), aspect="equal")
    axes.tick_params(labelsize=7)
    plots.set_title(axes, name)


def _draw_channel(axes: Any, own: _UserLog, colour: str) -> None:
    for subcarriers, gains in own.channels[:1]:
        places, members = np.unique(subcarriers, return_inverse=True)
        mean = np.bincount(members, gains) / np.bincount(members)
        axes.plot(places, 10 * np.log10(mean + 1e-300), color=colour, linewidth=1)


def _draw_sinr(axes: Any, own: _UserLog, colour: str) -> Any:
    slots, sinr_db, crc_ok = map(np.array, (own.slots, own.sinr_db, own.crc_ok))
    axes.plot(slots[~crc_ok], sinr_db[~crc_ok], "x", color=colour, markersize=4, rasterized=True)
    return axes.plot(slots[crc_ok], sinr_db[crc_ok], ".", color=colour, markersize=3, rasterized=True)[0]
