"""What becomes of trained values when a sweep changes their pattern. Nothing is trained again."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import parse_pattern
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.registry.discovery import installed

_MOST_NAMES = 6


def _some(names: Collection[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(sorted(names)[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def _condensed(value: np.ndarray) -> np.ndarray:
    """One number if all entries are alike, since it then serves any shape."""
    return value.flat[0] if np.unique(value).size == 1 else value


def carried_over(label: str, weights: Weights, changed: Sequence[Receiver]) -> list[Values]:
    """The values of each of the receivers that a sweep has made of these weights' pattern.

    Where an option sets a parameter's starting value, a trained one would hide the option. So that one gives
    way, and at all points alike: else the point at the weights' own value would have a head start.
    """
    pattern, found = parse_pattern(weights.pattern, installed()), list[Values]()
    displaced, unused, untrained = set[str](), set[str](), set[str]()
    scales = set[str]()  # of integer words; nothing trains them, and `values_for` finds any that are lacking
    for receiver in changed:
        own = Receiver(pattern, receiver.link)
        stored, old, new = weights.values_for(own), own.starting_values(), receiver.starting_values()
        trained = {name: stored[name] for name in old if not np.array_equal(stored[name], old[name])}
        scales |= {*own.parameters.scales, *receiver.parameters.scales}
        unused |= trained.keys() - new.keys()
        untrained |= new.keys() - old.keys()
        found.append({name: _condensed(value) for name, value in trained.items() if name in new})
        for name, value in found[-1].items():
            if value.ndim and value.shape != new[name].shape and name not in scales:
                raise InputError(
                    f"{label} has {value.size} trained values of {name}, but "
                    f"'{short_form(str(receiver.pattern))}' needs {new[name].size}; "
                    "sweep its pattern untrained (--pattern), or train each receiver and compare them"
                )
            if not np.array_equal(_condensed(old[name]), _condensed(new[name])):
                displaced.add(name)
    log.info("%s keeps the weights that it has, and is not trained again for each value", label)
    for names, fate in (
        (displaced, "the swept option sets %s, in place of what was trained"),
        (unused, "some values of the option have no use for the trained %s"),
        (untrained, "the option brings %s, which nothing has trained"),
    ):
        if names - scales:
            log.warning("%s: %s", label, fate % _some(names - scales))
    kept = ({name: each[name].tolist() for name in each.keys() - displaced} for each in found)
    return [
        replace(weights, parameters=parameters).values_for(receiver)
        for parameters, receiver in zip(kept, changed, strict=True)
    ]
