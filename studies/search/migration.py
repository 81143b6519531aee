"""Reading a study of an earlier format as one of today's. Nothing else knows how they differ."""

from collections.abc import Mapping
from typing import Any

from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import StepSpec
from duidd.core.support.provenance import PACKAGE
from duidd.registry.discovery import installed
from duidd.studies.search.offers import named_words
from duidd.studies.search.settings import USUAL_CAPS, Study


def definition(
    stored: dict[str, Any], steps: list[StepSpec], study: Study
) -> tuple[dict[str, Any], list[StepSpec]]:
    """The stored definition, and those of today's `steps` that its space is held against.

    Before format 3, a cap on the mean operations left the usual caps in place. They are lifted, and the
    trials stay within the budget. Format 1 does not say which blocks were asked for. What its release did
    not offer cannot have been.
    """
    if stored["format"] < 3 and study.max_mean_operations is not None:
        unstated = USUAL_CAPS.keys() - study.stated_caps.keys()
        lifted = {key: study.budget.get(key) for key in unstated if stored["budget"][key] == USUAL_CAPS[key]}
        stored = stored | {"budget": stored["budget"] | lifted}
    if stored["format"] > 1:
        return stored, steps
    words = named_words(study)
    first_release, typed = installed().first_release, {key for word in words for key in word.options}

    def was_on_offer(step: StepSpec) -> bool:
        if step.block.name not in first_release or installed().origins[step.block].distribution != PACKAGE:
            return any(word.name == step.block.name for word in words)
        options = step.options.model_dump(exclude_defaults=True)
        return options.keys() <= first_release[step.block.name].keys() | typed

    return {"defaults": first_release, "blocks": None} | stored, list(filter(was_on_offer, steps))


def trial(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Of an Optuna trial. With no stamp, it is measured again."""
    record = {key: value for key, value in attributes["record"].items() if key not in ("spread", "rough")}
    missing = {"defaults": installed().first_release, "token": None, "stamp": None}
    return {**missing, **attributes, "record": record}


def study_of(weights: Weights, trial_pattern: str | None, study_id: str) -> str | None:
    """The id of the study that wrote a trial's weights. In format 1, only their pattern tells."""
    if "study" in weights.origin:
        return str(weights.origin["study"])
    return study_id if weights.restated(installed()).pattern == trial_pattern else None
