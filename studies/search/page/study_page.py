"""A study's report: one HTML file that needs nothing else."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from duidd.core.graph.weights import Weights
from duidd.core.interfaces.randomness import Purpose
from duidd.core.patterns.pattern import StepSpec
from duidd.core.patterns.syntax import short_form
from duidd.core.scenario.scenario import flatten
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.progress import notices_muted
from duidd.studies.inside import plots as inspection_plots
from duidd.studies.paper.receivers import DETECTORS, family
from duidd.studies.reports import plots
from duidd.studies.reports.views import bounds_table, inline_image, parameters_table, threshold_header
from duidd.studies.search.ledger import Ledger
from duidd.studies.search.page import figures
from duidd.studies.search.page.importance import importance_of_choices
from duidd.studies.search.records import Trial, pareto_front, ranked
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.shipped import shipped_weights
from duidd.studies.simulation.results import Performance, performance, read_performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.tracking.runs import WEIGHTS

_COSTS = {
    "detector_mults": "multiplications",
    "decoder_iterations": "iterations",
    "decoder_edge_updates": "edge updates",
    "operations": "operations",
    "mean_operations": "mean operations",
    "latency_iterations": "latency",
    "memory_bits": "memory (bits)",
    "stages": "stages",
}
_ALWAYS_SHOWN = ("detector_mults", "decoder_iterations", "operations", "latency_iterations")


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


@dataclass(frozen=True)
class Page:
    path: Path
    name: str
    bench: Bench
    study: Study
    ledger: Ledger
    command: str  # that repeats or resumes the study

    def write(
        self, finalists: Sequence[Performance], note: str | None, bounds: Sequence[Performance] = ()
    ) -> Path:
        """`finalists` come best first. A study that was stopped has none."""
        study, trials = self.study, list(self.ledger.trials.values())
        has_figures = any(trial.state == "complete" for trial in ranked(trials))
        text = Path(__file__).with_name("study_page.html.jinja").read_text("utf-8")
        page = (
            jinja2.Environment(autoescape=True)
            .from_string(text)
            .render(
                name=self.name,
                study=study,
                command=self.command,
                note=note,
                scenarios=[
                    (each.scenario.name, flatten(each.scenario.describe())) for each in self.bench.each
                ],
                quantity=threshold_header(self.bench.link.axis.name, study.target_bler),
                recorded=self.bench.link.supply(Purpose.EVALUATE),
                costs={key: _COSTS[key] for key in _COSTS if key in (*_ALWAYS_SHOWN, *study.objectives)},
                short_form=short_form,
                steps=self._steps,
                progress_image=has_figures
                and inline_image(figures.progress_figure(trials, study.target_bler)),
                importance=importance_of_choices(self.ledger),
                trials=trials,
                **(self._results(finalists, trials, bounds) if finalists else {}),
            )
        )
        atomic.write_text(self.path, page)
        return self.path

    def _steps(self, each: Performance) -> list[StepSpec]:
        """Those that the pattern spells out."""
        return [
            step
            for step in self.bench.receiver(each.pattern).pattern.steps()
            if str(step) in each.pattern.split()
        ]

    def _results(
        self, finalists: Sequence[Performance], trials: Sequence[Trial], bounds: Sequence[Performance]
    ) -> dict[str, Any]:
        study, winner = self.study, finalists[0]
        front = pareto_front(finalists, study.objectives)
        landmarks = [] if self.ledger.baseline else _landmarks(self.bench, study, front[0].level or 0)
        values = Weights.load(Path(winner.weights or "")).parameters
        curve = plots.bler_figure(
            [replace(winner, label="the winner"), *bounds], self.bench.scenario.name, study.target_bler
        )
        return {
            "winner": winner,
            "bounds": bounds and bounds_table(bounds, winner, study.target_bler).html(),
            "weights": self.path.with_name(WEIGHTS),
            "groups": {
                "The front": front,
                "Other finalists": [each for each in finalists if each not in front],
                f"The paper's patterns, {figures.training_state(landmarks)}": landmarks,
            },
            "front_image": inline_image(
                figures.front_figure(front, landmarks, trials, study.target_bler, study.objectives)
            ),
            "curve_image": inline_image(curve),
            "parameters_image": inline_image(inspection_plots.parameters_figure(values)),
            "parameters": parameters_table(
                [""], {key: [np.ravel(each).tolist()] for key, each in values.items()}
            ).rows,
        }
