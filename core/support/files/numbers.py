"""Numbers as people type them: 1e5, 8,751, 1%, 682.5/1024, 10^-2, or with a Unicode minus."""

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

from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.text import plain

_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '_]\d{3})+(\.\d*)?", re.ASCII)
_POWER = re.compile(r"(?:(.+?) ?[x×*·] ?)?10(?:\^|\*\*)[({]?([+-]?\d{1,3})[)}]?")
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


def read_number(value: Any, whole: bool) -> Any:
    """Raises ValueError with the reason. A comma groups thousands where it can; otherwise it is a point."""
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError("a number is needed")
    number: Any = value
    if isinstance(value, str):
        text = plain(value).lower().strip()[:200]
        top, slash, bottom = text.removesuffix("%").partition("/")
        divisor = (_decimal(bottom) if slash else 1) * (100 if text.endswith("%") else 1)
        if divisor == 0:
            raise ValueError("it divides by zero")
        number = _decimal(top) / divisor if divisor != 1 else _decimal(top)
    with contextlib.suppress(OverflowError):
        if math.isfinite(number):
            if whole and number != int(number):
                raise ValueError("a whole number is needed")
            return int(number) if whole else float(number)
    raise ValueError("a finite number is needed")


def read_argument(name: str, value: Any, whole: bool) -> Any:
    try:
        return read_number(value, whole)
    except ValueError as error:
        raise InputError(f"{name} = {shorten(value)}: {error}") from None


def number_type(annotation: Any) -> type | None:
    """`int` or `float`, if the annotation allows nothing else but None."""
    options = typing.get_args(annotation) if typing.get_origin(annotation) in _UNIONS else (annotation,)
    kinds = set(options) - {type(None)}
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
