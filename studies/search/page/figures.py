"""The pictures of a study's page."""

import math
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from duidd.core.link.axis import EBNO, SNR
from duidd.studies.reports import plots
from duidd.studies.search.records import Trial, score, scored
from duidd.studies.search.settings import DEFAULT_OBJECTIVES
from duidd.studies.simulation.results import Performance

COSTS = {
    "detector_mults": "multiplications a coherence block",
    "decoder_iterations": "decoder iterations",
    "decoder_edge_updates": "edge updates a frame",
    "stages": "stages",
    "decoder_operations": "decoder operations a frame",
    "operations": "operations a frame",
    "mean_operations": "mean operations a frame",
    "latency_iterations": "latency in iterations",
    "memory_bits": "memory in bits",
    "cycles": "cycles a frame",
}
_READABLE_DB = 8  # what lies further behind the best is only marked above its panel
_OFF_SCALE = f"over {_READABLE_DB} dB behind, or misses the target"
_LABEL_SIZE = (0.09, 0.05)  # as shares of a panel's width and height


def training_state(landmarks: Sequence[Performance]) -> str:
    return "trained" if all(each.trained for each in landmarks) else "untrained"


def _quantity(trials: Sequence[Trial], target: float) -> str:
    if any(trial.gain_db is not None for trial in trials):
        return f"dB behind the baseline at {100 * target:g}% BLER"
    is_snr = any(trial.snr_at_target is not None for trial in trials)
    return plots.threshold_label(target, SNR if is_snr else EBNO)


def _within(each: Trial | Performance, ceiling_db: float) -> bool:
    return each.level is not None and score(each) <= ceiling_db


def _scatter(axes: Any, trials: Sequence[Trial], key: str, **style: Any) -> Any:
    return axes.scatter([getattr(each, key) for each in trials], [score(each) for each in trials], **style)


def front_figure(
    front: Sequence[Performance],
    landmarks: Sequence[Performance],
    trials: Sequence[Trial],
    target: float,
    costs: Sequence[str] = DEFAULT_OBJECTIVES,
) -> Any:
    """A panel for each cost. The points of the front, which comes best first, bear their trials' numbers."""
    from matplotlib.ticker import EngFormatter

    rows = math.ceil(len(costs) / 2)
    figure, panels = plots.new_figure(min(len(costs), 2), 2.8 * rows, rows)
    for spare in np.ravel(panels)[len(costs) :]:
        spare.remove()
    ceiling, numbers = score(front[0]) + _READABLE_DB, {trial.pattern: trial.number for trial in trials}
    worst = max(score(each) for each in [*front, *landmarks] if _within(each, ceiling))
    shown = [trial for trial in trials if _within(trial, worst + 0.5)]
    groups = {"the front": front, f"the paper's patterns, {training_state(landmarks)}": landmarks}
    for axes, key in zip(np.ravel(panels), costs, strict=False):
        cost, handles = attrgetter(key), {}
        for index, (label, group) in enumerate(groups.items()):
            known = [each for each in group if cost(each) is not None]
            estimates = [scored(each) if _within(each, ceiling) else None for each in known]
            if places := [cost(each) for each in known]:
                handles[label] = plots.plot_estimates(axes, places, estimates, index, linestyle="")
        handles["trials (ranking figures)"] = _scatter(axes, shown, key, s=4, color="0.7")
        if not all(_within(each, ceiling) for each in [*front, *landmarks]):
            handles[_OFF_SCALE] = plots.mark_above(axes, [], "0.4")
        on_scale = (each for each in front if _within(each, ceiling))
        _number_points(axes, {numbers[each.pattern]: (cost(each), score(each)) for each in on_scale})
        axes.set(xlabel=COSTS[key], ylabel=_quantity(trials, target))
        axes.locator_params(axis="x", integer=True, nbins=5)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    plots.add_legend(figure, [*handles.values()], handles)
    return figure


def _number_points(axes: Any, points: Mapping[int, tuple[float, float]]) -> None:
    """Points that lie close together share one label."""
    axes.margins(0.12)
    axes.autoscale_view()
    reach = np.multiply(_LABEL_SIZE, [np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())])
    groups: dict[int, list[int]] = {}
    for number, point in points.items():
        near = (first for first in groups if (np.abs(np.subtract(points[first], point)) < reach).all())
        groups.setdefault(next(near, number), []).append(number)
    for members in groups.values():
        label, rightmost = ", ".join(map(str, members)), max(points[number] for number in members)
        axes.annotate(label, rightmost, (5, -3), textcoords="offset points", fontsize=7)


def progress_figure(trials: Sequence[Trial], target: float) -> Any:
    """Each trial's ranking figure. One at least must be complete."""
    figure, axes = plots.new_figure()
    figure.set_figwidth(7.16)
    complete = [trial for trial in trials if trial.state == "complete"]
    ceiling, handles = min(map(score, complete)) + _READABLE_DB, {}
    for state, colour, marker in (("complete", plots.COLOURS[0], "o"), ("pruned", "0.6", "x")):
        group = [trial for trial in trials if trial.state == state and _within(trial, ceiling)]
        handles[state] = _scatter(axes, group, "number", s=8, color=colour, marker=marker)
    best = np.minimum.accumulate([*map(score, complete), np.inf])
    numbers = [each.number for each in (*complete, trials[-1])]
    on_scale = np.where(best <= ceiling, best, np.nan)
    handles["best so far"] = axes.step(numbers, on_scale, where="post", color=plots.COLOURS[1])[0]
    measured = (trial for trial in trials if trial.state in ("complete", "pruned"))
    if beyond := [trial.number for trial in measured if not _within(trial, ceiling)]:
        handles[_OFF_SCALE] = plots.mark_above(axes, beyond, "0.4")
    axes.set(xlabel="trial", ylabel=_quantity(trials, target))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    plots.add_legend(figure, [*handles.values()], handles)
    return figure
