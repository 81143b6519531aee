"""Figures fit for a paper."""

import io
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.cells import cell_len

from duidd.core.link.axis import EBNO, SNR
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.progress import log
from duidd.studies.reports.tables import wrapped
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.results import Performance

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP<>X"
SUFFIXES = (".png", ".pdf", ".svg", ".eps")
COLUMN_INCHES, _PAGE_INCHES, _POINTS = 3.5, 7.16, 8  # as in a two-column journal
_VAGUE_DB = 2.0  # an interval that reaches further than this runs off the panel
_AXIS_NAMES = {EBNO: "$E_b/N_0$", SNR: "SNR"}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": MARKERS[index % len(MARKERS)], "markersize": 3, "linewidth": 1}


def tick(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def key_in_words(key: str) -> str:
    """A sweep's, for an axis or a column."""
    return key.replace(":n", " iterations").replace("_", " ").replace(".", " ").strip()


def _fonts_for(text: str) -> list[str]:
    """The usual families, and behind them any installed ones that have letters which those lack."""
    from matplotlib import font_manager, rcParams

    families, missing = list(rcParams["font.family"]), set("".join(text.split()))
    others = ((each.name, each.fname) for each in font_manager.fontManager.ttflist if each.style == "normal")
    for name, path in [(families[0], font_manager.findfont(font_manager.FontProperties())), *others]:
        if missing and not name.startswith("Last Resort") and Path(path).exists():  # which draws boxes
            found = {letter for letter in missing if font_manager.get_font(path).get_char_index(ord(letter))}
            families, missing = families + [name] * bool(found and name not in families), missing - found
    if missing:
        log.warning(
            "no installed font has %s, so the figure shows boxes in their place", " ".join(sorted(missing))
        )
    return families


def new_figure(columns: int = 1, height: float = 2.7, rows: int = 1) -> tuple[Any, Any]:
    """One panel is a column wide, and more are a page wide."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(COLUMN_INCHES if columns == 1 else _PAGE_INCHES, height), layout="constrained")
    axes = figure.subplots(rows, columns)
    for each in figure.axes:
        each.grid(which="major", linewidth=0.4, color="0.8")
        each.grid(which="minor", linewidth=0.25, color="0.92")
        each.set_axisbelow(True)
        each.tick_params(which="both", labelsize=_POINTS - 1)
        for axis in (each.xaxis, each.yaxis):
            axis.label.set_fontsize(_POINTS)
            axis.get_offset_text().set_fontsize(_POINTS - 1)
    return figure, axes


def set_title(axes: Any, text: str) -> None:
    axes.set_title("\n".join(wrapped(text, 48)), parse_math=False, fontsize=_POINTS)


def add_legend(figure: Any, handles: Sequence[Any], labels: Iterable[str]) -> None:
    """Below the panels, which keep their size."""
    labels = [
        textwrap.fill(label, 54 if cell_len(label) <= len(label) else 30, max_lines=4, break_on_hyphens=False)
        for label in labels
    ]
    fonts = _fonts_for("".join(labels))
    columns = 2 if max(map(cell_len, labels), default=0) <= 26 else 1
    blank = ["label"] * len(labels)  # set afterwards, since a leading underscore would hide an entry
    legend = figure.legend(
        handles, blank, loc="outside lower center", ncols=columns, fontsize=_POINTS - 1.5, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, fontfamily=fonts)
    figure.set_figheight(
        figure.get_figheight() + 0.13 * sum(label.count("\n") + 1 for label in labels) / columns
    )


def threshold_label(target: float, axis: str = EBNO) -> str:
    return f"{_AXIS_NAMES[axis]} at {100 * target:g}% BLER (dB)"


def _stack(figure: Any) -> None:
    """Put the panels one below the other, in a column."""
    panels = [each for each in figure.axes if each.get_subplotspec()]
    if figure.get_figwidth() > COLUMN_INCHES and len({each.get_gridspec() for each in panels}) == 1:
        grid, rows = figure.add_gridspec(len(panels), 1), panels[0].get_gridspec().nrows
        for place, each in enumerate(panels):
            each.set_subplotspec(grid[place])
        figure.set_size_inches(COLUMN_INCHES, figure.get_figheight() + 2.1 * len(panels) - 2.6 * rows)


def _files_of(path: Path) -> list[Path]:
    """The file that was asked for, and then the PNG and the PDF that go beside it."""
    asked = path if path.suffix.lower() in SUFFIXES else path.with_suffix(".png")
    return [asked, *(path.with_suffix(each) for each in (".png", ".pdf") if each != asked.suffix.lower())]


def require_plot_name(path: Path) -> None:
    """Refuse one that names another format, or that cannot be written."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"plot must end in {', '.join(SUFFIXES)}, not {path}")
    require_writable(path)


def require_writable(path: Path) -> None:
    for each in _files_of(path):
        atomic.require_writable(each)


def save(figure: Any, path: Path) -> Path:
    """Write `path`, as a PNG unless it ends in another of `SUFFIXES`, with a PNG and a PDF beside it.

    The PDF is a column wide.
    """
    import matplotlib

    files = _files_of(path)
    with atomic.together(), matplotlib.rc_context({"pdf.fonttype": 42}):
        for target in sorted(files, key=lambda each: each.suffix.lower() == ".pdf"):
            if target.suffix.lower() == ".pdf":
                _stack(figure)
            with atomic.replacing(target) as partial, warnings.catch_warnings(action="ignore"):  # on glyphs
                partial.write_bytes(_rendered(figure, target.suffix[1:].lower()))
    return files[0]


def _rendered(figure: Any, kind: str) -> bytes:
    figure.savefig(content := io.BytesIO(), dpi=220, format=kind)
    return content.getvalue()


def draw_curves(axes: Any, curves: Sequence[Performance], target: float, colours: Iterable[int]) -> list[Any]:
    """Bands are 95% intervals, and an open triangle is the upper bound of a point with no errors.

    The curves that cross the target set the range, since one that does not was followed over some 50 dB.
    """
    handles = []
    for curve, index in zip(curves, colours, strict=True):
        shade = colour(index)
        points = sorted(curve.points, key=lambda point: point.at)
        counted = [point for point in points if not point.upper_bound]
        ebno = [point.at for point in counted]
        style = {
            "linestyle": "-" if curve.trained else "--",
            "markerfacecolor": shade if curve.trained else "white",
        }
        handles += axes.plot(ebno, [point.bler for point in counted], **line(index), **style)
        band = [point.bler_low for point in counted], [point.bler_high for point in counted]
        axes.fill_between(ebno, *band, color=shade, alpha=0.15, linewidth=0)
        for point in (point for point in points if point.upper_bound):
            axes.plot(point.at, point.bler_high, "v", color=shade, markerfacecolor="none", markersize=4)
    framed = [point for curve in curves if curve.level is not None for point in curve.points]
    if levels := [point.at for point in framed]:
        margin = 0.05 * np.ptp(levels)
        axes.set_xlim(min(levels) - margin, max(levels) + margin)
    lowest = min(point.bler for point in framed or [point for curve in curves for point in curve.points])
    axes.axhline(target, color="0.4", linewidth=0.7, linestyle=":")
    axes.set(yscale="log", xlabel=f"{_AXIS_NAMES[curves[0].points[0].axis]} (dB)", ylabel="BLER")
    axes.set_ylim(min(lowest, target) / 2, min(axes.get_ylim()[1], 1.3))
    return handles


def mark_gains(axes: Any, curves: Sequence[Performance], target: float, against: int) -> None:
    """An arrow from each curve's threshold to the reference's, each on a line of its own."""
    start, (low, high) = curves[against].level, axes.get_ylim()
    if start is None:
        return
    others = [
        (index, each.level)
        for index, each in enumerate(curves)
        if index != against and each.level is not None
    ]
    for row, (index, end) in enumerate(sorted(others, key=lambda pair: abs(pair[1] - start))):
        height, shade = target * (low / high) ** (0.05 + 0.075 * row), colour(index)
        arrow = {"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0, "mutation_scale": 6}
        axes.annotate("", (start, height), (end, height), arrowprops=arrow | {"color": shade, "lw": 0.8})
        axes.vlines([start, end], height, target, color="0.4", linewidth=0.5, linestyle=":")
        box = {"boxstyle": "square,pad=0.1", "color": "white", "alpha": 0.6}
        text = {"color": shade, "fontsize": _POINTS - 1, "ha": "right", "va": "center", "bbox": box}
        left_end = min(start, end), height
        axes.annotate(f"{abs(end - start):.2f} dB", left_end, (-4, 0), textcoords="offset points", **text)


def bler_figure(curves: Sequence[Performance], title: str, target: float, against: int | None = None) -> Any:
    """`against` is the index of the curve whose distance from the others is marked."""
    figure, axes = new_figure()
    handles = draw_curves(axes, curves, target, range(len(curves)))
    if against is not None:
        mark_gains(axes, curves, target, against)
    set_title(axes, title)
    missing = " (misses the target)" * any(curve.level is not None for curve in curves)
    add_legend(figure, handles, (curve.label + missing * (curve.level is None) for curve in curves))
    return figure


def sweep_figure(
    key: str, values: Sequence[Any], curves: Sequence[tuple[str, Sequence[Performance]]], target: float
) -> Any:
    figure, axes = new_figure()
    numeric = all(type(value) in (int, float) for value in values)
    places = np.array(values if numeric else range(len(values)))
    order = np.argsort(places)
    handles = [
        plot_thresholds(axes, places[order].tolist(), [rows[at] for at in order], index)
        for index, (_, rows) in enumerate(curves)
    ]
    if (
        numeric
        and len(values) > 3
        and places.min() > 0
        and np.all(places[order][1:] >= 2 * places[order][:-1])
    ):
        axes.set_xscale("log")  # values that double, as a tree's paths do
        axes.set_xticks([], minor=True)
    if not numeric or len(values) <= 8:
        axes.set_xticks(places, [tick(value)[-16:] for value in values], parse_math=False)
    axes.set(xlabel=key_in_words(key), ylabel=threshold_label(target, curves[0][1][0].axis))
    labels = [label for label, _ in curves]
    if any(row.level is None for _, rows in curves for row in rows):
        handles.append(mark_above(axes, [], "0.4"))
        labels.append("misses the target")
    add_legend(figure, handles, labels)
    return figure


def plot_thresholds(
    axes: Any, costs: Sequence[float], curves: Sequence[Performance], index: int, **style: Any
) -> Any:
    """Thresholds with their intervals against `costs`. Returns the legend's handle."""
    return plot_estimates(axes, costs, [curve.threshold for curve in curves], index, **style)


def plot_estimates(
    axes: Any, places: Sequence[float], estimates: Sequence[Estimate | None], index: int, **style: Any
) -> Any:
    """Points with their intervals. One that is None breaks the line, and is marked above the panel."""
    from matplotlib.collections import LineCollection

    pairs = list(zip(places, estimates, strict=True))
    bars = [[(place, each.low), (place, each.high)] for place, each in pairs if each]
    axes.add_collection(LineCollection(bars, colors=colour(index), linewidths=0.8), autolim=False)
    for place, each in pairs:
        if each:
            ends = np.clip([each.low, each.high], each.value - _VAGUE_DB, each.value + _VAGUE_DB)
            axes.update_datalim([(place, end) for end in ends])
    mark_above(axes, [place for place, each in pairs if not each], colour(index), row=index % 4)
    return axes.plot(places, [each.value if each else np.nan for each in estimates], **line(index) | style)[0]


def mark_above(axes: Any, places: Sequence[float], shade: str, row: int = 0) -> Any:
    """Triangles on the panel's upper edge, for what has no place on its scale."""
    heights = np.full(len(places), 1 + 0.035 * row)
    edge = {"transform": axes.get_xaxis_transform(), "clip_on": False, "in_layout": bool(places)}
    return axes.plot(places, heights, "^", color=shade, markersize=4, **edge)[0]
