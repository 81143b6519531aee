"""Numbers as people type them: 1e5, 8,751, 1%, 682.5/1024, 10^-2, 0x4601, 3.5GHz, or with a Unicode minus."""

import contextlib
import functools
import inspect
import math
import re
import types
import typing
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.text import plain

_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '_]\d{3})+(\.\d*)?", re.ASCII)
_POWER = re.compile(r"(?:(.+?) ?[x×*·] ?)?10(?:\^|\*\*)[({]?([+-]?\d{1,3})[)}]?")
_OTHER_BASE = re.compile(r"0x[0-9a-f_]+|0o[0-7_]+|0b[01_]+")
# What may follow a number in each unit, and the power of ten that it stands for.
_HERTZ = {
    prefix + unit: power
    for prefix, power in {"": 0, "k": 3, "m": 6, "g": 9}.items()
    for unit in ("", "hz", "s/s", "sps", "sa/s")
}
_SUFFIXES = {
    "Hz": _HERTZ,
    "kHz": {suffix: power - 3 for suffix, power in _HERTZ.items()},
    "s": {"s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9},
    "dB": {"db": 0},
    "m/s": {"m/s": 0},
}
_UNITS = {  # by the form of a key's name
    r"(.*_)?hz|sample_rate": "Hz",
    r"subcarrier_spacing": "kHz",
    r".*_s|delay_spread|timeout": "s",
    r"(.*_)?db|snr|ebno": "dB",
    r"speed": "m/s",
}
_UNIONS = typing.Union, types.UnionType
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _decimal(text: str) -> Decimal:
    text = text.strip()
    if power := _POWER.fullmatch(text):
        return _decimal(power[1] or "1").scaleb(int(power[2]))
    text = re.sub("[, '_]", "", text) if _GROUPED.fullmatch(text) else text.replace(",", ".", 1)
    if not _DECIMAL.fullmatch(text):
        raise ValueError("a number is needed")
    return Decimal(text)


def unit_of(key: str) -> str | None:
    return next((unit for form, unit in _UNITS.items() if re.fullmatch(form, key)), None)


def _from_text(text: str, unit: str | None) -> Decimal:
    if _OTHER_BASE.fullmatch(text):
        return Decimal(int(text, 0))
    suffixed = re.fullmatch(r"(.*[\d.]) ?([a-zµμ][a-z/]*)", text)
    if unit and suffixed:
        if suffixed[2] not in _SUFFIXES[unit]:
            raise ValueError(f"a number of {unit} is needed")
        return _from_text(suffixed[1], None).scaleb(_SUFFIXES[unit][suffixed[2]])
    top, slash, bottom = text.removesuffix("%").partition("/")
    divisor = (_decimal(bottom) if slash else 1) * (100 if text.endswith("%") else 1)
    if divisor == 0:
        raise ValueError("it divides by zero")
    return _decimal(top) / divisor if divisor != 1 else _decimal(top)


def read_number(value: Any, whole: bool, unit: str | None = None) -> Any:
    """Raises ValueError with the reason. A comma groups thousands where it can; otherwise it is a point.

    Text may end in the `unit` or a multiple of it, and the result is in that unit.
    """
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError("a number is needed")
    number: Any = _from_text(plain(value).lower().strip()[:200], unit) if isinstance(value, str) else value
    with contextlib.suppress(OverflowError):
        if math.isfinite(number):
            if whole and number != int(number):
                raise ValueError("a whole number is needed")
            return int(number) if whole else float(number)
    raise ValueError("a finite number is needed")


def read_argument(name: str, value: Any, whole: bool) -> Any:
    try:
        return read_number(value, whole, unit_of(name))
    except ValueError as error:
        raise InputError(f"{name} = {shorten(value)}: {error}") from None


def list_items(value: Any) -> list[Any]:
    """Of a list as it is typed, of any sequence or array, or of one value. Raises ValueError."""
    if not isinstance(value, str):
        return list(np.atleast_1d(np.array(value, object).squeeze()).tolist())
    if is_half_open(value):
        raise ValueError("a half-open range would be misread; list the numbers, or give both ends")
    return re.findall(r"[^,;\s]+", plain(value).strip("[]() "))


def read_list(value: Any, whole: bool, unit: str | None = None) -> list[Any]:
    """The numbers of `list_items`."""
    items = list_items(value)
    if whole and any(re.fullmatch("0[01]{2,}", str(item)) for item in items):
        raise ValueError("this looks like a bitmap or a group of thousands; list the numbers themselves")
    return [read_number(item, whole, unit) for item in items]


def read_span(value: Any, unit: str | None) -> tuple[float, float]:
    """One value, two ends as [low, high], low:high or low..high, or ±value. Raises ValueError."""
    if isinstance(value, str):
        text = plain(value).strip("[]() ")
        if either_sign := re.match(r"±|\+-|\+/-", text):
            reach = read_number(text[either_sign.end() :], False, unit)
            return -reach, reach
        value = re.split(r"[,:;]|\.\.| to ", text)
    ends = read_list(value, False, unit)
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError("give one value, or a range [low, high]")
    return ends[0], ends[-1]


def is_half_open(text: str) -> bool:
    """As [2, 12) is."""
    return (plain(text).strip()[:1], plain(text).strip()[-1:]) in (("[", ")"), ("[", "["), ("(", "]"))


def alternatives(annotation: Any) -> set[Any]:
    """The types that an annotation allows, apart from None."""
    options = typing.get_args(annotation) if typing.get_origin(annotation) in _UNIONS else (annotation,)
    return set(options) - {type(None)}


def number_type(annotation: Any) -> type | None:
    """`int` or `float`, if the annotation allows nothing else but None."""
    kinds = alternatives(annotation)
    return None if not kinds <= {int, float} else float if float in kinds else int


def numbers_as_typed(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the function's numeric keyword arguments be given as users type them."""
    kinds = {
        name: number_type(each.annotation) for name, each in inspect.signature(function).parameters.items()
    }

    @functools.wraps(function)
    def reading(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        for name, value in named.items():
            if kinds.get(name) and value is not None:
                named[name] = read_argument(name, value, whole=kinds[name] is int)
        return function(*arguments, **named)

    return reading
