"""Which choices of a search mattered."""

import warnings
from typing import Any

import optuna

from duidd.studies.search.ledger import Ledger
from duidd.studies.search.records import ranked, score


def importance_of_choices(ledger: Ledger) -> dict[str, float]:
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
