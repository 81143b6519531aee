"""Pictures of a channel set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from duidd.studies.reports import plots


def distributions(gains_db: np.ndarray, conditions: np.ndarray, title: str) -> Any:
    figure, panels = plots.new_figure(2)
    for axes, values, label in zip(
        panels,
        (gains_db, conditions),
        ("a user's gain before power control (dB)", "condition number"),
        strict=True,
    ):
        axes.plot(np.quantile(values, shares := np.linspace(0, 1, 500)), shares, color=plots.COLOURS[0])
        axes.set(xlabel=label, ylabel="share below", ylim=(0, 1))
    panels[1].set_xscale("log")
    panels[1].xaxis.set_minor_formatter("")
    figure.suptitle(title, parse_math=False, fontsize=8)
    return figure


def coverage_map(arrays: Mapping[str, np.ndarray], gains_db: np.ndarray) -> Any:
    figure, axes = plots.new_figure(height=3)
    dark = axes.scatter(*arrays["no_path"].T[:2], s=2, color="0.7", marker="x", linewidths=0.3)
    lit = axes.scatter(*arrays["positions"].T[:2], s=3, c=gains_db, cmap="viridis", linewidths=0)
    station = axes.scatter(
        *arrays["base_station"][:2], s=70, color=plots.COLOURS[1], marker="*", edgecolors="white"
    )
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    bar = figure.colorbar(lit)
    bar.set_label("channel gain (dB)", size=8)
    bar.ax.tick_params(labelsize=7)
    plots.add_legend(figure, [station, dark], ["base station", "no path"])
    return figure
