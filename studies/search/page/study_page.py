"""A study's report: one HTML file that needs nothing else."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from duidd.core.graph.parameters import is_scale
from duidd.core.graph.weights import Weights
from duidd.core.interfaces.randomness import Purpose
from duidd.core.patterns.pattern import StepSpec, resolve
from duidd.core.patterns.syntax import read_words, short_form
from duidd.core.scenario.scenario import flatten
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.progress import notices_muted
from duidd.registry.discovery import installed
from duidd.studies.inside import plots as inspection_plots
from duidd.studies.paper.receivers import DETECTORS, family
from duidd.studies.reports import plots
from duidd.studies.reports.views import bounds_table, inline_image, parameters_table, threshold_header
from duidd.studies.search.ledger import Ledger
from duidd.studies.search.page import figures
from duidd.studies.search.page.importance import importance_of_choices
from duidd.studies.search.records import pareto_front, ranked
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.shipped import shipped_weights
from duidd.studies.simulation.results import Performance, read_performance
from duidd.studies.simulation.simulator import Stopping
from duidd.studies.tracking.runs import WEIGHTS

_ALWAYS_SHOWN = ("detector_mults", "decoder_iterations", "operations", "latency_iterations")


def write_page(
    ledger: Ledger,
    command: str,
    note: str | None,
    finalists: Sequence[Performance] = (),
    bounds: Sequence[Performance] = (),
) -> Path:
    """`command` repeats or resumes the study. `finalists` come best first; a stopped study has none.

    A page without a winner goes beside that of an earlier, finished run, and not over it.
    """
    bench, study, trials = ledger.definition.bench, ledger.definition.study, list(ledger.trials.values())
    standings = {each.pattern: "finalist" if place else "winner" for place, each in enumerate(finalists)}
    has_figures = any(trial.state == "complete" for trial in ranked(trials))
    template = Path(__file__).with_name("study_page.html.jinja").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        name=ledger.study.study_name,
        study=study,
        command=command,
        note=note,
        scenarios=[(each.scenario.name, flatten(each.scenario.describe())) for each in bench.each],
        quantity=threshold_header(bench.link.axis.name, study.target_bler),
        recorded=bench.link.supply(Purpose.EVALUATE),
        costs={key: figures.COSTS[key] for key in dict.fromkeys([*_ALWAYS_SHOWN, *study.counted])},
        short_form=short_form,
        count=_count,
        steps=_steps,
        progress_image=has_figures and inline_image(figures.progress_figure(trials, study.target_bler)),
        importance=importance_of_choices(trials),
        trials=trials,
        standings=standings,
        **(_results(ledger, finalists, bounds) if finalists else {}),
    )
    path, unfinished = ledger.folder / "report.html", ledger.folder / "unfinished.html"
    unfinished.unlink(missing_ok=True)
    if not finalists and (ledger.folder / "results.json").exists():
        path = unfinished
    atomic.write_text(path, page)
    return path


def _count(cost: float | None) -> str:
    """Iterations may have a fraction, which a large mean can do without."""
    return "–" if cost is None else f"{round(cost, 2 * (cost < 1000)):,.10g}"


def _steps(pattern: str) -> list[StepSpec]:
    """Word for word, so that a scheduler stands where it takes over, `parallel` included."""
    return [resolve(word, installed()) for word in read_words(pattern)]


def _results(
    ledger: Ledger, finalists: Sequence[Performance], bounds: Sequence[Performance]
) -> dict[str, Any]:
    bench, study, trials = ledger.definition.bench, ledger.definition.study, list(ledger.trials.values())
    winner, front, target = finalists[0], pareto_front(finalists, study.objectives), study.target_bler
    landmarks = [] if ledger.baseline else _landmarks(bench, study, winner.level)
    values = Weights.load(Path(winner.weights or "")).parameters
    curve = plots.bler_figure([replace(winner, label="the winner"), *bounds], bench.scenario.name, target)
    flat = {key: [np.ravel(each).tolist()] for key, each in values.items() if not is_scale(key)}
    afresh = ["duidd", "compare", str(ledger.folder), f"--target-bler={target:g}", f"--seed={study.seed ^ 1}"]
    return {
        "winner": winner,
        "bounds": bounds and bounds_table(bounds, winner, target).html(),
        "weights": ledger.folder / WEIGHTS,
        "afresh": shlex.join(afresh),
        "groups": {
            "The front": front,
            "Other finalists": [each for each in finalists if each not in front],
            f"The paper's patterns, {figures.training_state(landmarks)}": landmarks,
        },
        "front_image": inline_image(figures.front_figure(front, landmarks, trials, target, study.objectives)),
        "curve_image": inline_image(curve),
        "parameters_image": inline_image(inspection_plots.parameters_figure(values)),
        "parameters": parameters_table([""], flat).rows,
    }


def _landmarks(bench: Bench, study: Study, guess_db: float | None) -> list[Performance]:
    """The paper's patterns: as shipped if that was for this link, or else untrained and measured roughly."""
    shipped, found = shipped_weights(), []
    here = {"scenario": bench.scenario.describe(), "target_bler": study.target_bler}
    roughly = replace(study.ranking, stopping=Stopping.exactly(max(10, study.ranking_frames // 3)))
    for which in dict.fromkeys(each for detector in DETECTORS for each in family(detector, True)):
        try:
            receiver = bench.receiver(which.pattern)
        except InputError:
            continue
        weights = shipped.get(f"{bench.scenario.name}-{which.name}")
        if weights and study.early_exit and here.items() <= weights.origin.items():
            found.append(replace(read_performance(weights.origin["result"]), **asdict(receiver.cost())))
            continue
        simulator = roughly.simulator(bench, receiver, receiver.starting_values())
        with notices_muted():  # advice on frames is of no use here, where the user cannot set them
            found.append(roughly.of(replace(which, trained=False).label, simulator, guess_db))
    return ranked(found) + [each for each in found if each.level is None]
