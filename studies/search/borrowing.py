"""A receiver's starting values, from the weights of a finished trial."""

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.interfaces.block import is_plugin
from duidd.core.patterns.pattern import parse_pattern
from duidd.registry.discovery import installed


def learning_plugins(receiver: Receiver) -> bool:
    """Whether it has a plugin with parameters. Only a built-in block is known to work without training."""
    return any(is_plugin(step) and names for step, names in receiver.parameters.names.items())


def borrowed(receiver: Receiver, seed: int, donor: Weights | None) -> Values:
    """All values from the same pattern. From another, each plugin's, out of the nearest stage that has it."""
    values = receiver.starting_values(seed)
    if donor is None:
        return values
    sources = {name: [name] for name in values}
    if donor.pattern != str(receiver.pattern):
        sources, stages = {}, parse_pattern(donor.pattern, installed()).stages
        for step, (own, _) in receiver.parameters.roles.items():
            owners = sorted(
                (abs(number - own), f"stage{number}.{role}")
                for number, stage in enumerate(stages, 1)
                for role, spec in stage.roles.items()
                if spec.block is type(step)
            )
            for name, full_name in receiver.parameters.names[step].items() if is_plugin(step) else ():
                sources[full_name] = [f"shared.{step.name}.{name}", *(f"{at}.{name}" for _, at in owners)]
    for name, places in sources.items():
        given = (np.array(donor.parameters[each], np.float32) for each in places if each in donor.parameters)
        values[name] = next((each for each in given if each.shape == values[name].shape), values[name])
    return values
