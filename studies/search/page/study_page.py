"""A study's report: one HTML file that needs nothing else."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import optuna

from duidd.core.graph.weights import Weights
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.axis import EBNO, SNR
from duidd.core.link.scenario import flatten
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.progress import notices_muted
from duidd.studies.inside import plots as inspection_plots
from duidd.studies.paper.receivers import DETECTORS, family
from duidd.studies.reports import plots
from duidd.studies.reports.views import inline_image, parameters_table
from duidd.studies.search.ledger import Ledger
from duidd.studies.search.records import Trial, pareto_front, ranked, score
from duidd.studies.search.settings import DEFAULT_OBJECTIVES, Study
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.shipped import shipped_weights
from duidd.studies.simulation.results import Performance, performance, read_performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold


def _landmarks(bench: Bench, study: Study, guess_db: float) -> list[Performance]:
    """The paper's patterns: as shipped if that was for this link, or else untrained and measured roughly."""
    shipped, found = shipped_weights(), []
    for which in dict.fromkeys(each for detector in DETECTORS for each in family(detector, True)):
        weights = shipped.get(f"{bench.scenario.name}-{which.name}")
        if (
            weights
            and study.early_exit
            and (weights.origin["scenario"], weights.origin["target_bler"])
            == (
                bench.scenario.describe(),
                study.target_bler,
            )
        ):
            cost = asdict(bench.receiver(which.pattern).cost())
            found.append(replace(read_performance(weights.origin["result"]), **cost))
            continue
        try:
            receiver = bench.receiver(which.pattern)
        except InputError:
            continue
        values, rough = receiver.starting_values(), Stopping.exactly(max(10, study.ranking_frames // 3))
        simulator = Simulator(
            bench, receiver, values, study.seed, Purpose.TUNE, study.early_exit, stored=True
        )
        with notices_muted():  # advice on frames is of no use here, where the user cannot set them
            threshold, points = find_threshold(
                simulator.stratified(rough, study.target_bler), study.target_bler, rough, guess_db
            )
        found.append(performance(replace(which, trained=False).label, receiver, False, threshold, points))
    return ranked(found)


def _state(landmarks: Sequence[Performance]) -> str:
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
    figure, panels = plots.new_figure(len(costs), 3)
    quantity, front = _quantity(trials, target), list(map(_as_scored, front))
    ceiling = max(each.threshold.high for each in [*front, *landmarks] if each.threshold) + 0.3
    shown = [trial for trial in ranked(trials) if score(trial) < ceiling]
    for axes, key in zip(np.ravel(panels), costs, strict=True):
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
        for number, each in enumerate(front, 1):
            axes.annotate(
                str(number),
                (getattr(each, key), each.level),
                (5, -8),
                textcoords="offset points",
                fontsize=7,
            )
        axes.set(xlabel=key.replace("mults", "multiplications").replace("_", " "), ylabel=quantity)
        axes.locator_params(axis="x", integer=True, nbins=6)
    labels = ["the front", f"the paper's patterns, {_state(landmarks)}", "trials (ranking figures)"]
    drawn = [
        pair for number, pair in enumerate(zip(handles, labels, strict=False)) if landmarks or number != 1
    ]
    plots.add_legend(figure, *zip(*drawn, strict=True))
    return figure


def _progress_figure(trials: Sequence[Trial], target: float) -> Any:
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


def _importance(ledger: Ledger) -> dict[str, float]:
    """Optuna's fANOVA over the choices that varied and that all measured trials have, pruned or not."""
    scratch, rows = optuna.create_study(), []
    for trial in ranked(ledger.trials.values()):
        if params := ledger.parameters[trial.number]:
            described = {
                "stages": trial.stages,
                "decoder iterations": trial.decoder_iterations,
                "decoder": params["decoder"],
            }
            described |= {
                "first detector": params["stage1.detector"],
                "last detector": params[f"stage{trial.stages}.detector"],
            }
            described |= {
                "first stage's iterations": params["stage1.iterations"],
                "last exchange": params.get(f"stage{trial.stages}.exchange", "none"),
            }
            for kind in ("scheduler", "refiner"):
                if f"stage1.{kind}" in params:
                    used = [params[f"stage{stage + 1}.{kind}"] != "none" for stage in range(trial.stages)]
                    described[f"stages with a {kind}"] = sum(used)
            rows.append((described, score(trial)))
    if len({figure for _, figure in rows}) < 3:
        return {}
    choices = {key: values for key in rows[0][0] if len(values := sorted({row[key] for row, _ in rows})) > 1}
    if not choices:
        return {}
    distributions: dict[str, Any] = {
        key: optuna.distributions.CategoricalDistribution(values)
        if isinstance(values[0], str)
        else optuna.distributions.IntDistribution(values[0], values[-1])
        for key, values in choices.items()
    }
    for row, figure in rows:
        varied = {key: row[key] for key in choices}
        scratch.add_trial(optuna.trial.create_trial(params=varied, distributions=distributions, value=figure))
    with warnings.catch_warnings(action="ignore"):
        return optuna.importance.get_param_importances(
            scratch, evaluator=optuna.importance.FanovaImportanceEvaluator(seed=0)
        )


def write_report(
    path: Path,
    name: str,
    bench: Bench,
    study: Study,
    ledger: Ledger,
    finalists: Sequence[Performance],
    note: str | None,
) -> Path:
    front, trials = pareto_front(finalists, study.objectives), list(ledger.trials.values())
    landmarks = [] if ledger.baseline else _landmarks(bench, study, front[0].level or 0)
    best = replace(finalists[0], label=short_form(finalists[0].pattern))
    values = Weights.load(Path(best.weights or "")).parameters
    template = jinja2.Environment(autoescape=True).from_string(
        Path(__file__).with_name("study_page.html.jinja").read_text("utf-8")
    )
    page = template.render(
        name=name,
        study=study,
        scenario=flatten(bench.scenario.describe()),
        scenario_name=" and ".join(each.scenario.name for each in bench.each),
        note=note,
        short_form=short_form,
        groups={
            "The front": front,
            "Other finalists": [each for each in finalists if each not in front],
            f"The paper's patterns, {_state(landmarks)}": landmarks,
        },
        steps=lambda each: [
            step for step in bench.receiver(each.pattern).pattern.steps() if str(step) in each.pattern.split()
        ],
        front_image=inline_image(front_figure(front, landmarks, trials, study.target_bler, study.objectives)),
        progress_image=inline_image(_progress_figure(trials, study.target_bler)),
        curve_image=inline_image(plots.bler_figure([best], bench.scenario.name, study.target_bler)),
        parameters_image=inline_image(inspection_plots.parameters_figure(values)),
        parameters=parameters_table(
            [""], {key: [np.ravel(each).tolist()] for key, each in values.items()}
        ).rows,
        importance=_importance(ledger),
        trials=trials,
    )
    atomic.write_text(path, page)
    return path
