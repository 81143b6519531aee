"""A trial's starting values, from the weights of finished trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights, as_lists
from duidd.core.patterns.pattern import Pattern, StepSpec, parse_pattern
from duidd.registry.discovery import installed
from duidd.studies.search.features import distance, features_of
from duidd.studies.search.records import Trial
from duidd.studies.setup.bench import Bench

_ALIKE = 1.0  # the distance within which one pattern's training serves another too
_DONORS = 12


def by_nearness(trial: Trial, others: Sequence[Trial]) -> list[Trial]:
    return sorted(others, key=lambda other: distance(features_of(trial), features_of(other)))


def borrow(
    bench: Bench, trial: Trial, donors: Sequence[Trial], weights_of: Callable[[Trial], Weights | None]
) -> tuple[Weights, bool]:
    """Each value from the first of `donors` that has it, and whether all came from like patterns."""
    receiver = max(
        (each.receiver(trial.pattern) for each in bench.each), key=lambda each: len(each.parameters)
    )
    alike = [each for each in donors[:_DONORS] if distance(features_of(trial), features_of(each)) < _ALIKE]
    wanted, values = receiver.starting_values(), dict[str, np.ndarray]()
    for donor in filter(None, map(weights_of, alike or donors[:1])):
        values = (
            warm_start(receiver, wanted, parse_pattern(donor.pattern, installed()), donor.parameters) | values
        )
        if len(values) == len(wanted):
            break
    return Weights(trial.pattern, as_lists(values)), bool(alike) and len(values) == len(wanted)


def _same_but_for_count(one: StepSpec, other: StepSpec) -> bool:
    return replace(one, iterations=None) == replace(other, iterations=None)


def warm_start(receiver: Receiver, start: Values, donor: Pattern, donated: Mapping[str, object]) -> Values:
    """The values that the donor has for the same step in a like stage, stretched to the iterations."""
    values, stages = dict[str, np.ndarray](), len(receiver.stages)
    for name, own_start in start.items():
        source, iterations = name, None
        if name.startswith("stage"):
            stage, role, parameter = name.split(".", 2)
            own = int(stage.removeprefix("stage")) - 1
            like = own and max(1, round(own * (len(donor.stages) - 1) / (stages - 1)))
            if like >= len(donor.stages):
                continue
            mine = receiver.pattern.stages[own].roles[role]
            alike = [
                each for each, step in donor.stages[like].roles.items() if _same_but_for_count(step, mine)
            ]
            if not alike:
                continue
            source = f"stage{like + 1}.{role if role in alike else alike[0]}.{parameter}"
            iterations = mine.iterations
        if source not in donated:
            continue
        given = np.array(donated[source], np.float32)
        if given.shape == own_start.shape:
            values[name] = given
        elif given.size and given.ndim and own_start.shape == (iterations, *given.shape[1:]):
            places = np.linspace(0, len(given) - 1, len(own_start))
            values[name] = np.apply_along_axis(
                lambda column, at: np.interp(at, range(len(column)), column), 0, given, places
            ).astype(np.float32)
    return values
