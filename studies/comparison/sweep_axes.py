"""The keys and values of a sweep, as users type them."""

import contextlib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from duidd.core.scenario.scenario import CHAINS, Settings
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.numbers import read_number, unit_of
from duidd.core.support.files.text import fold, plain

Over = str | Sequence[str] | Mapping[str, Any]
ALIASES = {"modulation": "bits_per_symbol", "rate": "code.rate"}
SCENARIO_KEYS = (*Settings.model_fields, *CHAINS, *ALIASES, "pusch", "interferers", "recording")
_DECIMAL = r"[+-]?\d*\.?\d+([eE][+-]?\d+)?"


def is_of_scenario(key: str) -> bool:
    """Any other key names an option of a step."""
    return fold(key).partition(".")[0] in SCENARIO_KEYS


def listed(given: Any) -> list[Any]:
    single = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
    return [] if given is None else [given] if single else list(given)


def _typed(value: Any, key: str) -> Any:
    """A number if it reads as one. A step reads all but plain decimals itself, since 1/2 may be a list."""
    if value is None and not is_of_scenario(key):
        return "none"
    if isinstance(value, str) and (is_of_scenario(key) or re.fullmatch(_DECIMAL, value)):
        with contextlib.suppress(ValueError):
            number = read_number(value, False, unit_of(fold(key).rpartition(".")[2]))
            return int(number) if number == int(number) else number
    return str(value) if isinstance(value, Path) else getattr(value, "tolist", lambda: value)()


def read_axes(over: Over) -> dict[str, list[Any]]:
    """Each key with its distinct values."""
    pairs = (
        list(over.items())
        if isinstance(over, Mapping)
        else [plain(str(each)).partition("=")[::2] for each in listed(over)]
    )
    axes: dict[str, list[Any]] = {}
    for key, given in pairs:
        if isinstance(given, str):
            given = [
                part.strip(" \"'")
                for part in re.split(r"[,;](?![^\[(]*[\])])", re.sub(r"^\s*\[([^\[]*)\]\s*$", r"\1", given))
            ]
        values = [_typed(value, key) for value in listed(given) if not (isinstance(value, str) and not value)]
        if not (key.strip() and values):
            raise InputError(
                f"over takes KEY=A,B,C, such as users=2,4,6 or ldpc.bits=4,6; check {shorten(key)}"
            )
        if fold(key) in axes:
            raise InputError(f"over: '{fold(key)}' is given twice; list its values together")
        axes[fold(key)] = [value for place, value in enumerate(values) if value not in values[:place]]
    if not axes:
        raise InputError("give a key and its values (--over KEY=A,B,C)")
    return axes
