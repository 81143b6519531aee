"""Weights files: a pattern and the values of its parameters, as JSON."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.parameters import ETA, Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.catalog import Catalog
from duidd.core.interfaces.step import Parameter
from duidd.core.patterns.pattern import defaults_of, parse_pattern
from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files import atomic
from duidd.core.support.files.text import read_json, require_format
from duidd.core.support.progress import log

FORMAT = 1


def as_lists(values: Values) -> dict[str, Any]:
    """For JSON, with the fewest digits that read back to the same float32."""
    return {
        name: np.asarray(value, np.float32).astype(str).astype(float).tolist()
        for name, value in values.items()
    }


@dataclass(frozen=True)
class Weights:
    pattern: str
    parameters: dict[str, Any]
    origin: dict[str, Any] = field(default_factory=dict)  # the file's other keys
    source: str = "weights"  # for messages

    @classmethod
    def load(cls, path: Path) -> "Weights":
        table = read_json(path)
        for key, kind in (("format", object), ("pattern", str), ("parameters", dict)):
            if key not in table or not isinstance(table[key], kind):
                raise InputError(
                    f"{path}: a weights file needs 'format', 'pattern' and 'parameters'; check '{key}'"
                )
        require_format(table.pop("format"), FORMAT, path)
        return cls(table.pop("pattern"), table.pop("parameters"), table, str(path))

    def restated(self, catalog: Catalog) -> "Weights":
        """With the pattern in today's spelling, which differs if a default has changed since it was saved."""
        stored = self.origin.get("defaults", catalog.first_release)
        if not (isinstance(stored, dict) and all(isinstance(each, dict) for each in stored.values())):
            raise InputError(f"{self.source}: 'defaults' must hold a table of options for each step")
        pattern = parse_pattern(self.pattern, catalog, stored)
        origin = self.origin | {"defaults": defaults_of(pattern.steps())}
        return replace(self, pattern=str(pattern), origin=origin)

    def content(self) -> dict[str, Any]:
        return {"format": FORMAT, "pattern": self.pattern, "parameters": self.parameters, **self.origin}

    def save(self, path: Path) -> None:
        atomic.write_json(path, self.content())

    def values_for(self, receiver: Receiver) -> Values:
        """Every parameter of `receiver`: from here if given, otherwise at its starting value."""
        values = receiver.starting_values()
        for name, given in self.parameters.items():
            if name == ETA and name not in values:  # a capture may still bring error variances
                log.info("%s acts only where the channel is estimated", ETA)
            elif name not in values:
                raise InputError(f"{self.source}: {unknown('parameter', name, values)}")
            parameter = receiver.parameters.get(name, Parameter(1.0, low=0.0))
            values[name] = _checked(given, parameter, f"{self.source}: {name}")
        return values


def _checked(given: Any, parameter: Parameter, where: str) -> np.ndarray:
    numbers = given if isinstance(given, list) else [given]
    if not all(type(number) in (int, float) and abs(number) < 1e30 for number in numbers):
        raise InputError(f"{where} must hold finite numbers, not {shorten(given)}")
    shape = np.shape(parameter.start)
    if isinstance(given, list) and len(given) != np.size(parameter.start):
        raise InputError(f"{where} has {len(given)} values, but the pattern needs {np.size(parameter.start)}")
    value = np.resize(np.array(numbers, np.float32), shape)  # one number serves every iteration
    if np.any(value < np.float32(parameter.low)) or np.any(value > np.float32(parameter.high)):
        raise InputError(f"{where} must lie in [{parameter.low}, {parameter.high}], not {shorten(given)}")
    return value
