"""The few directions in which a receiver's weights move together when there is no gradient."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from duidd.core.graph.parameters import Parameters, Values
from duidd.core.networks.held import held_by

_TILT = 0.7  # of a slope at its two ends, beside its direction


def network_names(parameters: Parameters) -> set[str]:
    """Those that are too many or too unlike to tie: the variables of layers, matrices and random arrays."""
    names = {name for name, each in parameters.items() if callable(each.start) or np.ndim(each.start) > 1}
    for step, own in parameters.names.items():
        held = held_by(step)
        names |= {own[name] for name in (held.variables if held else ())}
    return names


def tied_directions(parameters: Parameters, names: Collection[str]) -> list[Values]:
    """One for each parameter of each plugin, over all its stages and iterations, among `names`.

    A direction is the default value, so that steps are relative to it, or else one.
    """
    kinds = {full: (step.name, name) for step, own in parameters.names.items() for name, full in own.items()}
    defaults, networks = parameters.starting_values(), network_names(parameters)
    groups: dict[object, Values] = defaultdict(dict)
    for name in (name for name in names if name not in networks):
        groups[kinds.get(name, name)][name] = defaults[name] if defaults[name].any() else defaults[name] + 1
    return list(groups.values())


def scaled(direction: Values, factor: float) -> Values:
    return {name: each * np.float64(factor) for name, each in direction.items()}


def slopes(parameters: Parameters, directions: list[Values]) -> list[Values]:
    """For each direction that spans three stages or more, one that rises from its first to its last."""
    stages = {
        full: parameters.roles[step][0] for step, own in parameters.names.items() for full in own.values()
    }
    found = []
    for direction in directions:
        own = [stages.get(name, 0) for name in direction]
        if len(set(own)) >= 3:
            ramp = np.interp(own, (min(own), max(own)), (-_TILT, _TILT))
            found.append(
                {name: each * height for (name, each), height in zip(direction.items(), ramp, strict=True)}
            )
    return found


def moved(parameters: Parameters, values: Values, directions: list[Values], lengths: np.ndarray) -> Values:
    """`values`, so far along each direction and within their bounds."""
    sums = dict(values)
    with np.errstate(all="ignore"):
        for direction, length in zip(directions, lengths, strict=True):
            sums |= {name: sums[name] + length * each for name, each in direction.items()}
        return values | {
            name: np.asarray(np.clip(sums[name], parameters[name].low, parameters[name].high), np.float32)
            for direction in directions
            for name in direction
        }
