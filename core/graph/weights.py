"""Weights files: a pattern and the values of its parameters, as JSON."""

import contextlib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.parameters import ETA, ETA_PARAMETER, Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.catalog import Catalog
from duidd.core.interfaces.step import Parameter
from duidd.core.patterns.pattern import defaults_of, parse_pattern
from duidd.core.scenario.reading import migrated
from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files import atomic
from duidd.core.support.files.text import fold, read_json, require_format
from duidd.core.support.progress import log

FORMAT = 1
_SMALL = 1000
_SHAPE_KEYS = "users", "antennas", "bits_per_symbol", "data_symbols", "pusch"  # a word's range follows them


def as_lists(values: Values) -> dict[str, Any]:
    """For JSON, with digits that read back to the same float32: the fewest, or nine in a large array."""

    def decimal(value: np.ndarray) -> np.ndarray:
        if value.size <= _SMALL:
            return value.astype(str).astype(float)
        with np.errstate(all="ignore"):
            unit = 10.0 ** (8 - np.floor(np.log10(np.abs(value, dtype=float) + (value == 0))))
        return np.round(value * unit) / unit

    return {name: decimal(np.asarray(value, np.float32)).tolist() for name, value in values.items()}


@dataclass(frozen=True)
class Weights:
    pattern: str
    parameters: dict[str, Any]
    origin: dict[str, Any] = field(default_factory=dict)  # the file's other keys
    source: str = "weights"  # for messages

    @classmethod
    def load(cls, path: Path) -> "Weights":
        table = read_json(path, limits.WEIGHTS_FILE_BYTES, verbatim="parameters")
        for key, kind in (("format", object), ("pattern", str), ("parameters", dict)):
            if key not in table or not isinstance(table[key], kind):
                raise InputError(
                    f"{path}: a weights file needs 'format', 'pattern' and 'parameters'; check '{key}'"
                )
        require_format(table.pop("format"), FORMAT, path)
        return cls(table.pop("pattern"), table.pop("parameters"), table, str(path))

    def restated(self, catalog: Catalog) -> "Weights":
        """In today's spelling and with its meaning kept, whichever release saved it.

        Stored weights migrate here alone. The pattern changes if a default or an option's name has.
        """
        stored = self.origin.get("defaults", catalog.first_release)
        if not (isinstance(stored, dict) and all(isinstance(each, dict) for each in stored.values())):
            raise InputError(f"{self.source}: 'defaults' must hold a table of options for each step")
        pattern = parse_pattern(self.pattern, catalog, stored)
        origin = self.origin | {"defaults": defaults_of(pattern.steps())}
        if isinstance(scenario := origin.get("scenario"), dict):
            origin["scenario"] = migrated(scenario, catalog)
        return replace(self, pattern=str(pattern), origin=origin)

    @contextlib.contextmanager
    def naming_missing_plugins(self) -> Iterator[None]:
        """If a block turns out to be unknown, say where these weights had it from."""
        try:
            yield
        except InputError as error:
            recorded, missing = self.origin.get("plugins"), re.search(r"unknown \w+ '(\w+)'", str(error))
            for block, home in recorded.items() if isinstance(recorded, dict) and missing else ():
                kind, _, name = block.partition(".")
                if missing and name == missing[1]:
                    advice = _how_to_get(str(home).rpartition(" ")[0])
                    raise InputError(f"{self.source} needs the {kind} '{name}', {advice}") from None
            raise

    def content(self) -> dict[str, Any]:
        return {"format": FORMAT, "pattern": self.pattern, "parameters": self.parameters, **self.origin}

    def save(self, path: Path) -> None:
        atomic.write_text(path, self.text())

    def text(self) -> str:
        """A parameter takes one line, which keeps a million numbers quick to write and read."""
        lines = [
            f"\n  {json.dumps(name)}: {json.dumps(value, allow_nan=False)}"
            for name, value in self.parameters.items()
        ]
        rest = json.dumps(self.content() | {"parameters": None}, indent=1, allow_nan=False)
        return rest.replace('\n "parameters": null', f'\n "parameters": {{{",".join(lines)}\n }}') + "\n"

    def _is_of_another_shape(self, receiver: Receiver) -> bool:
        stored, own = self.origin.get("scenario"), receiver.link.scenario.describe()
        return isinstance(stored, dict) and any(stored.get(key) != own.get(key) for key in _SHAPE_KEYS)

    def values_for(self, receiver: Receiver) -> Values:
        """Every parameter of `receiver`: from here if given, otherwise at its starting value.

        Scales that are lacking, or that belong to another shape of link or detector, are found for the rest.
        """
        values, lacking = receiver.parameters.starting_values(), dict(receiver.parameters.scales)
        spelled = {fold(name): name for name in [*values, ETA]}
        for typed, given in self.parameters.items():
            name = typed if typed in values else spelled.get(fold(typed), typed)
            if name == ETA and name not in values:  # a capture may still bring error variances
                log.info("%s acts only where the channel is estimated", ETA)
            elif name not in values:
                raise InputError(f"{self.source}: {unknown('parameter', name, values)}")
            elif name != typed and name in self.parameters:
                raise InputError(f"{self.source}: the parameter {name} is given twice")
            if name in lacking and (
                self._is_of_another_shape(receiver)
                or (isinstance(given, list) and len(given) != lacking[name])
            ):
                log.info(
                    "%s: %s is for another shape of link or detector; finding it anew", self.source, name
                )
                continue
            lacking.pop(name, None)
            parameter = receiver.parameters.get(name, ETA_PARAMETER)
            values[name] = _checked(given, parameter, np.shape(values.get(name, 1)), f"{self.source}: {name}")
        return receiver.with_scales(values, lacking)


def _how_to_get(home: str) -> str:
    """`home` is where a block came from: a file, a package, or a call."""
    if home.endswith(".py"):
        return f"which came from the file {home}; load it with --plugin {home}"
    if home == "duidd.register":
        return "which was registered in Python; call duidd.register on it again, or load it with --plugin"
    return f"which came from the package '{home}'; install it, or a newer version of it"


def _checked(given: Any, parameter: Parameter, shape: tuple[int, ...], where: str) -> np.ndarray:
    """One number serves every entry, and a flat list fills any shape row by row."""
    entries = np.array(given, object)
    if not set(map(type, entries.flat)) <= {int, float} or not np.all(np.abs(entries) < 1e30):
        raise InputError(f"{where} must hold finite numbers in rows of equal length, not {shorten(given)}")
    if entries.ndim == 1 and entries.size != math.prod(shape):
        raise InputError(f"{where} has {entries.size} values, but the pattern needs {math.prod(shape)}")
    if entries.ndim > 1 and entries.shape != shape:
        raise InputError(f"{where} has the shape {entries.shape}, but the pattern needs {shape}")
    value = np.resize(entries.astype(np.float32), shape)
    if np.any(value < np.float32(parameter.low)) or np.any(value > np.float32(parameter.high)):
        raise InputError(f"{where} must lie in [{parameter.low}, {parameter.high}], not {shorten(given)}")
    return value
