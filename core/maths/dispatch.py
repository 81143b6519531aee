"""Public helpers serve whatever they are given: tensors of either framework, or the tracer's symbols."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from duidd.core.support.frameworks import is_torch, written_in

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def overridable(helper: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """An argument that is no tensor may take the helper over, as with NumPy's `__array_function__`."""

    @functools.wraps(helper)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        given = *arguments, *named.values()
        for argument in given:
            if takeover := getattr(type(argument), "run_helper", None):
                return takeover(helper, *arguments, **named)
        with written_in("torch" if any(map(is_torch, given)) else "tensorflow"):
            return helper(*arguments, **named)

    return call
