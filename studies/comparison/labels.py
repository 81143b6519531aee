"""What receivers are called in a legend and in a table."""

from collections.abc import Sequence
from pathlib import Path

from duidd.core.graph.weights import Weights
from duidd.core.patterns.syntax import short_form
from duidd.studies.tracking.runs import WEIGHTS, is_run_id

Labelled = tuple[str, Weights]


def with_readable_labels(named: Sequence[Labelled]) -> list[Labelled]:
    """A run's id, a trial's number or `weights.json` tells a reader nothing, so the pattern is used.

    Where two would then be called alike, their source goes before the pattern.
    """

    def readable(label: str, weights: Weights) -> str:
        is_opaque = is_run_id(label.lower()) or label.isdigit() or Path(label).name == WEIGHTS
        return short_form(weights.pattern) if is_opaque else label

    labels, distinct = [readable(*each) for each in named], []
    for label, (source, weights) in zip(labels, named, strict=True):
        if label != source and labels.count(label) > 1:
            origin = f"run {source[:8]}" if is_run_id(source.lower()) else source
            label = f"{origin}: {label}"
        distinct.append((label, weights))
    return distinct
