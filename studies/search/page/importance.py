"""Which choices of a search mattered."""

import warnings
from collections.abc import Sequence
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution

from duidd.core.patterns.pattern import StepSpec, parse_pattern
from duidd.registry.discovery import installed
from duidd.studies.search.records import Trial, ranked, score


def _kind_of(step: StepSpec | None) -> str:
    return str(
        step and (step.block.name, [getattr(step.options, key, None) for key in step.block.search_options])
    )


def _choices(trial: Trial) -> dict[str, Any]:
    stages = parse_pattern(trial.pattern, installed()).stages
    first, last = stages[0], stages[-1]
    return {
        "stages": trial.stages,
        "decoder iterations": trial.decoder_iterations,
        "last decoder": _kind_of(last.decoder),
        "first decoder": _kind_of(first.decoder),
        "first detector": str(first.detector),
        "last detector": str(last.detector),
        "first stage's iterations": (first.decoder.iterations or 1) if first.decoder else 0,
        "last exchange": str(last.exchange),
        "stages with a scheduler": sum(bool(stage.scheduler) for stage in stages),
        "stages with a refiner": sum(bool(stage.refiners) for stage in stages),
    }


def importance_of_choices(trials: Sequence[Trial]) -> dict[str, float]:
    """Optuna's fANOVA over the choices that varied among the measured trials, pruned or not."""
    rows = [(_choices(trial), score(trial)) for trial in ranked(trials)]
    if len({figure for _, figure in rows}) < 3:
        return {}
    varied: dict[str, Any] = {}
    for key in rows[0][0]:
        if len(values := sorted({row[key] for row, _ in rows})) > 1:
            is_name = isinstance(values[0], str)
            varied[key] = (
                CategoricalDistribution(values) if is_name else FloatDistribution(values[0], values[-1])
            )
    if not varied:
        return {}
    scratch = optuna.create_study()
    for row, figure in rows:
        params = {key: row[key] for key in varied}
        scratch.add_trial(optuna.trial.create_trial(params=params, distributions=varied, value=figure))
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.FanovaImportanceEvaluator(n_trees=16, seed=0)
        return optuna.importance.get_param_importances(scratch, evaluator=evaluator)
