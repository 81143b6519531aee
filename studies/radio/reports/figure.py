"""The picture of a recording: its busiest users' constellations, channels and SINR over time."""

from pathlib import Path
from typing import Any

import numpy as np

from duidd.studies.radio.reports.summary import Summary, UserHistory
from duidd.studies.reports import plots

_SHOWN_USERS, _SYMBOLS = 4, 3000


def save(summary: Summary, path: Path) -> None:
    figure, panels = plots.new_figure(2, 5.2, rows=2)
    grid = panels[0, 0].get_gridspec()
    for axes in panels[0]:
        axes.remove()
    busiest = sorted(summary.users.items(), key=lambda item: -item[1].blocks)[:_SHOWN_USERS]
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
        panels[1, 1], "SINR at the receiver's end; × is a failed CRC" if busiest else "Nothing was sent"
    )
    if handles:
        plots.add_legend(figure, handles, names)
    plots.save(figure, path)


def _draw_constellation(axes: Any, own: UserHistory, name: str, colour: str) -> None:
    symbols = np.concatenate([np.zeros(0), *(each.symbols.ravel() for each in own.first)])[:_SYMBOLS]
    axes.plot(symbols.real, symbols.imag, ".", markersize=0.8, color=colour, alpha=0.6, rasterized=True)
    axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), xticks=(-1, 0, 1), yticks=(-1, 0, 1), aspect="equal")
    axes.tick_params(labelsize=7)
    plots.set_title(axes, name)


def _draw_channel(axes: Any, own: UserHistory, colour: str) -> None:
    for first in own.first[:1]:
        places, members = np.unique(first.subcarriers, return_inverse=True)
        mean = np.bincount(members, first.gains) / np.bincount(members)
        axes.plot(places, 10 * np.log10(mean + 1e-300), color=colour, linewidth=1)


def _draw_sinr(axes: Any, own: UserHistory, colour: str) -> Any:
    slots, sinr_db, crc_ok = map(np.array, zip(*own.points, strict=True))
    axes.plot(slots[~crc_ok], sinr_db[~crc_ok], "x", color=colour, markersize=4, rasterized=True)
    return axes.plot(slots[crc_ok], sinr_db[crc_ok], ".", color=colour, markersize=3, rasterized=True)[0]
