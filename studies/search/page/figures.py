"""The pictures of a study's page."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core.link.axis import EBNO, SNR
from duidd.studies.reports import plots
from duidd.studies.search.records import Trial, ranked, score
from duidd.studies.search.settings import DEFAULT_OBJECTIVES
from duidd.studies.simulation.results import Performance

_LABEL_SIZE = (0.09, 0.05)  # as shares of a panel's width and height


def training_state(landmarks: Sequence[Performance]) -> str:
    return "trained" if all(each.trained for each in landmarks) else "untrained"


def _quantity(trials: Sequence[Trial], target: float) -> str:
    against = any(trial.gain_db is not None for trial in trials)
    axis = SNR if any(trial.snr_at_target is not None for trial in trials) else EBNO
    return (
        f"dB behind the baseline at {100 * target:g}% BLER"
        if against
        else plots.threshold_label(target, axis)
    )


def _as_scored(each: Performance) -> Performance:
    if not (gain := each.gain):
        return each
    return replace(each, ebno_at_target=-gain.value, ebno_low=-gain.high, ebno_high=-gain.low, axis=EBNO)


def front_figure(
    front: Sequence[Performance],
    landmarks: Sequence[Performance],
    trials: Sequence[Trial],
    target: float,
    costs: Sequence[str] = DEFAULT_OBJECTIVES,
) -> Any:
    from matplotlib.ticker import EngFormatter

    rows = math.ceil(len(costs) / 2)
    figure, panels = plots.new_figure(min(len(costs), 2), 2.8 * rows, rows)
    for spare in np.ravel(panels)[len(costs) :]:
        spare.remove()
    quantity, front = _quantity(trials, target), list(map(_as_scored, front))
    ceiling = max(each.threshold.high for each in [*front, *landmarks] if each.threshold) + 0.3
    shown = [trial for trial in ranked(trials) if score(trial) < ceiling]
    for axes, key in zip(np.ravel(panels), costs, strict=False):
        known = [each for each in landmarks if getattr(each, key) is not None]
        handles = [
            plots.plot_thresholds(axes, [getattr(each, key) for each in front], front, 0, linestyle=""),
            plots.plot_thresholds(axes, [getattr(each, key) for each in known], known, 1, linestyle=""),
        ]
        if shown:
            handles.append(
                axes.scatter(
                    [getattr(each, key) for each in shown],
                    list(map(score, shown)),
                    s=4,
                    color="0.7",
                )
            )
        _number_points(axes, [(getattr(each, key), each.level or 0) for each in front])
        axes.set(xlabel=key.replace("mults", "multiplications").replace("_", " "), ylabel=quantity)
        axes.locator_params(axis="x", integer=True, nbins=5)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    labels = ["the front", f"the paper's patterns, {training_state(landmarks)}", "trials (ranking figures)"]
    drawn = [
        pair for number, pair in enumerate(zip(handles, labels, strict=False)) if landmarks or number != 1
    ]
    plots.add_legend(figure, *zip(*drawn, strict=True))
    return figure


def _number_points(axes: Any, points: Sequence[tuple[float, float]]) -> None:
    """Points that lie close together share one label."""
    axes.margins(0.12)
    axes.autoscale_view()
    places = np.array(points) / [np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())]
    groups: dict[int, list[int]] = {}
    for number, place in enumerate(places):
        near = (first for first in groups if (np.abs(places[first] - place) < _LABEL_SIZE).all())
        groups.setdefault(next(near, number), []).append(number)
    for members in groups.values():
        label, rightmost = (
            ",".join(str(number + 1) for number in members),
            max(points[number] for number in members),
        )
        axes.annotate(label, rightmost, (5, -3), textcoords="offset points", fontsize=7)


def progress_figure(trials: Sequence[Trial], target: float) -> Any:
    figure, axes = plots.new_figure()
    figure.set_figwidth(7.16)
    groups = {
        state: [each for each in ranked(trials) if each.state == state] for state in ("complete", "pruned")
    }
    handles = [
        axes.scatter(
            [each.number for each in group],
            list(map(score, group)),
            s=8,
            color=colour,
            marker=marker,
        )
        for group, colour, marker in zip(groups.values(), (plots.COLOURS[0], "0.6"), "ox", strict=True)
    ]
    numbers, figures = zip(*sorted((each.number, score(each)) for each in groups["complete"]), strict=True)
    handles += axes.step(
        [*numbers, trials[-1].number],
        np.minimum.accumulate([*figures, np.inf]),
        where="post",
        color=plots.COLOURS[1],
    )
    axes.set(xlabel="trial", ylabel=_quantity(trials, target))
    axes.locator_params(axis="x", integer=True)
    plots.add_legend(figure, handles, [*groups, "best so far"])
    return figure
