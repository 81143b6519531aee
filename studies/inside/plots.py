"""Pictures of what happens inside a receiver."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from duidd.core.graph.parameters import is_scale
from duidd.studies.inside.inspection import Histogram, StageReport
from duidd.studies.reports import plots

_LEAST_COUNT, _REACH = 20, 12  # of a calibration curve: each bit value's count in a bin, and the LLRs shown
_MOST_LINES = 14
_BELIEFS = {
    "estimate_error_db": "The channel estimate's error",
    "interference_left_db": "Interference left, over the noise",
}


def _draw_steps(axes: Any, stages: Sequence[StageReport]) -> None:
    numbers, decoded = [each.stage for each in stages], [each for each in stages if each.bler]
    axes.plot(
        numbers,
        [1 - each.detector_information for each in stages],
        **plots.line(0),
        label="1 − detector's information",
    )
    doubts = [1 - each.decoder_information if each.decoder_scale else np.nan for each in stages]
    axes.plot(numbers, doubts, **plots.line(1), label="1 − decoder's information")
    axes.plot(
        [each.stage for each in decoded], [each.bler for each in decoded], **plots.line(2), label="BLER"
    )
    axes.set(yscale="log", xlabel="stage", xticks=numbers[:: 1 + len(numbers) // 12])
    plots.set_title(axes, "After each step")


def _draw_exit(axes: Any, stages: Sequence[StageReport], curves: Mapping[str, np.ndarray]) -> None:
    decoders = [name for name in curves if ":" in name]
    for index, name in enumerate(name for name in curves if name not in decoders[1:-1]):
        axes.plot(
            *curves[name].T, "--" if ":" in name else "-", color=plots.colour(index), linewidth=1, label=name
        )
    path = [(0.0, 0.0)]
    for each in stages:
        path += [
            (path[-1][0], each.detector_information),
            (each.decoder_information, each.detector_information),
        ]
    axes.plot(*zip(*path, strict=True), "k.-", linewidth=1, markersize=4, label="measured", clip_on=False)
    axes.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel="information of the decoder's posterior",
        ylabel="information of the detector",
    )
    plots.set_title(axes, "EXIT chart")


def _draw_calibration(axes: Any, histograms: Sequence[Histogram]) -> None:
    axes.plot([-_REACH, _REACH], [-_REACH, _REACH], color="0.5", linewidth=0.7)
    for index, each in enumerate(histograms[:_MOST_LINES]):
        known = each.counts.min(axis=0) >= _LEAST_COUNT
        style = {"color": plots.colour(index // 2), "linestyle": "--" if index % 2 else "-", "linewidth": 1}
        label = f"{'decoder' if index % 2 else 'detector'} {index // 2 + 1}"
        axes.plot(
            each.centres[known], np.log(each.counts[1, known] / each.counts[0, known]), **style, label=label
        )
    axes.set(xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH), xlabel="LLR", ylabel="measured log-odds")
    plots.set_title(axes, "Calibration")


def _draw_parameters(axes: Any, parameters: Mapping[str, Any]) -> None:
    """A decoder's list runs over its iterations. Anything else is a mean, where its stage begins."""
    lengths: dict[int, int] = defaultdict(lambda: 1)
    staged = [
        (int(name[5:].partition(".")[0]), name, np.array(each))
        for name, each in parameters.items()
        if name.startswith("stage") and not is_scale(name)
    ]
    for stage, name, values in staged:
        if ".decoder." in name and values.ndim and "layer_" not in name:
            lengths[stage] = max(lengths[stage], len(values))
    series: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for stage, name, values in staged:
        start = sum(lengths[earlier] for earlier in range(1, stage))
        by_iteration = ".decoder." in name and values.shape[:1] == (lengths[stage],)
        rows = values.reshape(len(values) if by_iteration else 1, -1)
        label = name.split(".", 1)[1] + " (mean)" * (rows.shape[1] > 1)
        series[label] += (
            enumerate(rows.mean(axis=1), start + 1) if by_iteration else [(start + 0.5, rows.mean())]
        )
    for index, (name, points) in enumerate([*series.items()][:_MOST_LINES]):
        by_iteration = points[0][0] % 1 == 0
        axes.plot(
            *zip(*points, strict=True), **plots.line(index), linestyle="-" if by_iteration else "", label=name
        )
    axes.set(xlabel="decoder iteration", ylabel="value")
    axes.locator_params(axis="x", integer=True)
    left_out = len(series) - _MOST_LINES
    plots.set_title(axes, "Parameters" + f" (kinds not drawn: {left_out})" * (left_out > 0))
    if series:
        axes.legend(fontsize=6, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False)


def _draw_belief(axes: Any, stages: Sequence[StageReport], key: str, title: str) -> None:
    numbers = [each.stage for each in stages]
    axes.plot(numbers, [getattr(each, key) for each in stages], **plots.line(0))
    axes.set(xlabel="stage", ylabel="dB", xticks=numbers[:: 1 + len(numbers) // 12])
    axes.set_ymargin(0.1)
    plots.set_title(axes, title)


def parameters_figure(parameters: Mapping[str, Any]) -> Any:
    figure, axes = plots.new_figure(height=3.2)
    _draw_parameters(axes, parameters)
    return figure


def inside_figure(
    stages: Sequence[StageReport],
    histograms: Sequence[Histogram],
    curves: Mapping[str, np.ndarray],
    parameters: Mapping[str, Any],
) -> Any:
    beliefs = [(key, title) for key, title in _BELIEFS.items() if getattr(stages[0], key) is not None]
    figure, panels = plots.new_figure(2, 7.4 if beliefs else 5.2, rows=2 + bool(beliefs))
    for axes, shown in itertools.zip_longest(panels.flat[4:], beliefs):
        _draw_belief(axes, stages, *shown) if shown else axes.remove()
    _draw_steps(panels[0, 0], stages)
    _draw_exit(panels[0, 1], stages, curves)
    _draw_calibration(panels[1, 0], histograms)
    _draw_parameters(panels[1, 1], parameters)
    for axes in panels.flat[:3]:
        axes.legend(fontsize=6)
    return figure
