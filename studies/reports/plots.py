"""Figures fit for a paper."""

import textwrap
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from duidd.core.support.files import atomic
from duidd.studies.results import Performance

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP<>X"
SUFFIXES = (".png", ".pdf", ".svg", ".eps")
EBNO = "$E_b/N_0$ (dB)"


def new_figure(columns: int = 1, size: tuple[float, float] = (6.2, 4.4)) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, columns)
    for each in figure.axes:
        each.grid(which="major", linewidth=0.5, color="0.8")
        each.grid(which="minor", linewidth=0.3, color="0.92")
        each.set_axisbelow(True)
    return figure, axes


def set_title(axes: Any, text: str) -> None:
    axes.set_title(textwrap.fill(text, 70), parse_math=False, fontsize=10)


def add_legend(figure: Any, handles: Sequence[Any], labels: Iterable[str]) -> None:
    labels = [textwrap.fill(label, 80, max_lines=3) for label in labels]
    columns = 2 if max(map(len, labels), default=0) <= 40 else 1
    blank = ["label"] * len(labels)  # set afterwards, since a leading underscore would hide an entry
    legend = figure.legend(
        handles, blank, loc="outside lower center", ncols=columns, fontsize=8, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def threshold_label(target: float) -> str:
    return f"$E_b/N_0$ at {100 * target:g}% BLER (dB)"


def save(figure: Any, path: Path) -> Path:
    """Write `path`, as a PNG unless it ends in another of `SUFFIXES`, with a PNG and a PDF beside it."""
    import matplotlib

    asked = path if path.suffix.lower() in SUFFIXES else path.with_suffix(".png")
    copies = {suffix: path.with_suffix(suffix) for suffix in (".pdf", ".png")}
    for target in (copies | {asked.suffix.lower(): asked}).values():
        with (
            matplotlib.rc_context({"pdf.fonttype": 42}),
            atomic.replacing(target) as partial,
            warnings.catch_warnings(action="ignore"),
        ):  # a glyph that the font lacks
            figure.savefig(partial, dpi=150, format=target.suffix[1:].lower())
    return asked


def draw_curves(axes: Any, curves: Sequence[Performance], target: float, colours: Iterable[int]) -> list[Any]:
    """Bands are 95% intervals, and an open triangle is the upper bound of a point with no errors."""
    handles = []
    for curve, index in zip(curves, colours, strict=True):
        colour = COLOURS[index % len(COLOURS)]
        points = sorted(curve.points, key=lambda point: point.ebno_db)
        counted = [point for point in points if not point.upper_bound]
        ebno = [point.ebno_db for point in counted]
        style = {
            "linestyle": "-" if curve.trained else "--",
            "markerfacecolor": colour if curve.trained else "white",
        }
        handles += axes.plot(
            ebno,
            [point.bler for point in counted],
            color=colour,
            marker=MARKERS[index % len(MARKERS)],
            markersize=4,
            linewidth=1.3,
            **style,
        )
        band = [point.bler_low for point in counted], [point.bler_high for point in counted]
        axes.fill_between(ebno, *band, color=colour, alpha=0.15, linewidth=0)
        for point in (point for point in points if point.upper_bound):
            axes.plot(point.ebno_db, point.bler_high, "v", color=colour, markerfacecolor="none")
    axes.axhline(target, color="0.4", linewidth=0.7, linestyle=":")
    axes.set(yscale="log", xlabel=EBNO, ylabel="BLER")
    return handles


def bler_figure(curves: Sequence[Performance], title: str, target: float) -> Any:
    figure, axes = new_figure(size=(6.2, 4.2 + 0.1 * len(curves)))
    handles = draw_curves(axes, curves, target, range(len(curves)))
    set_title(axes, title)
    add_legend(figure, handles, (curve.label for curve in curves))
    return figure


def plot_thresholds(
    axes: Any, costs: Sequence[float], curves: Sequence[Performance], index: int, **style: Any
) -> Any:
    """Thresholds with their intervals against `costs`. Returns the legend's handle."""
    reached = [(cost, curve.threshold) for cost, curve in zip(costs, curves, strict=True) if curve.threshold]
    return axes.errorbar(
        [cost for cost, _ in reached],
        [threshold.value for _, threshold in reached],
        [[t.value - t.low for _, t in reached], [t.high - t.value for _, t in reached]],
        **{"color": COLOURS[index], "marker": MARKERS[index], "markersize": 5, "linewidth": 1.2, "capsize": 2}
        | style,
    )
