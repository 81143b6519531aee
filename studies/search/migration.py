"""Reading a study of format 1 as one of today's format. Nothing else knows how the two differ."""

from collections.abc import Mapping, Sequence
from typing import Any

from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import StepSpec
from duidd.core.patterns.syntax import Word
from duidd.core.support.provenance import PACKAGE
from duidd.registry.discovery import installed


def definition(
    stored: dict[str, Any], steps: list[StepSpec], words: Sequence[Word]
) -> tuple[dict[str, Any], list[StepSpec]]:
    """The stored definition, and those of today's `steps` that its space is held against.

    Format 1 does not say which `words` were asked for. What its release did not offer cannot have been.
    """
    if stored["format"] > 1:
        return stored, steps
    first_release, typed = installed().first_release, {key for word in words for key in word.options}

    def was_on_offer(step: StepSpec) -> bool:
        if step.block.name not in first_release or installed().origins[step.block].distribution != PACKAGE:
            return any(word.name == step.block.name for word in words)
        options = step.options.model_dump(exclude_defaults=True)
        return options.keys() <= first_release[step.block.name].keys() | typed

    return {"defaults": first_release, "blocks": None} | stored, list(filter(was_on_offer, steps))


def trial(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Of an Optuna trial. With no stamp, it is measured again."""
    return {"defaults": installed().first_release, "token": None, "stamp": None, **attributes}


def study_of(weights: Weights, trial_pattern: str | None, study_id: str) -> str | None:
    """The id of the study that wrote a trial's weights. In format 1, only their pattern tells."""
    if "study" in weights.origin:
        return str(weights.origin["study"])
    return study_id if weights.restated(installed()).pattern == trial_pattern else None
