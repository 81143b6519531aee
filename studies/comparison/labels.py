"""What receivers are called in a legend and in a table."""

import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from duidd.core.graph.weights import Weights
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import InputError, shorten
from duidd.studies.tracking.runs import WEIGHTS, is_run_id

Labelled = tuple[str, Weights]


def read_labels(given: Sequence[object], receivers: int) -> list[str]:
    """The user's own: none, or one for each receiver. A comma is part of a label."""
    labels = ["" if each is None else str(each).strip() for each in given]
    if labels and len(labels) != receivers:
        raise InputError(
            f"give a --label for each receiver, in their order: that is {receivers}, not {len(labels)}"
        )
    printed = [unicodedata.normalize("NFC", " ".join(label.split())) for label in labels]
    for label, seen in zip(labels, printed, strict=True):
        if not seen or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in seen):
            raise InputError(f"a label (--label) must be text that can be printed, not {shorten(label)}")
        if printed.count(seen) > 1:
            raise InputError(f"the label {shorten(label)} is given twice; each receiver needs its own")
    return labels


def with_labels(
    named: Sequence[Labelled], chosen: Sequence[str], spell: Callable[[str], str] = short_form
) -> list[Labelled]:
    """With the labels that the user has `chosen`, or else with readable ones.

    A run's id, a trial's number or `weights.json` tells a reader nothing, so `spell` gives the pattern in its
    place. Where two would then be called alike, their source goes before the pattern.
    """
    if chosen:
        return [(label, weights) for label, (_, weights) in zip(chosen, named, strict=True)]

    def readable(label: str, weights: Weights) -> str:
        is_opaque = not label or is_run_id(label.lower()) or label.isdigit() or Path(label).name == WEIGHTS
        return spell(weights.pattern) if is_opaque else label

    labels, distinct = [readable(*each) for each in named], []
    for label, (source, weights) in zip(labels, named, strict=True):
        if source not in ("", label) and labels.count(label) > 1:
            origin = f"run {source[:8]}" if is_run_id(source.lower()) else source
            label = f"{origin}: {label}"
        distinct.append((label, weights))
    return distinct
