"""Letting an argument that is not a tensor take a helper over, as NumPy's `__array_function__` does."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def overridable(helper: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(helper)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        takeover = getattr(arguments[0], "run_helper", None) if arguments else None
        return takeover(helper.__name__, *arguments, **named) if takeover else helper(*arguments, **named)

    return call
