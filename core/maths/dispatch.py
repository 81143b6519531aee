"""Public helpers serve whatever they are given: tensors of either framework, or the tracer's symbols."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from duidd.core.support.frameworks import is_torch, written_in

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_receiver = contextvars.ContextVar[Any]("receiver", default=None)


@contextlib.contextmanager
def results_passed_to(receiver: Callable[[Any, inspect.BoundArguments, Any], Any]) -> Iterator[None]:
    """While it lasts, a helper returns what `receiver` makes of the helper, its arguments and its result."""
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)


def overridable(helper: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """An argument that is no tensor may take the helper over, as with NumPy's `__array_function__`."""

    @functools.wraps(helper)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        given = *arguments, *named.values()
        for argument in given:
            if takeover := getattr(type(argument), "run_helper", None):
                return takeover(helper, *arguments, **named)
        with written_in("torch" if any(map(is_torch, given)) else "tensorflow"):
            result = helper(*arguments, **named)
        if not (receiver := _receiver.get()):
            return result
        (bound := inspect.signature(helper).bind(*arguments, **named)).apply_defaults()
        return receiver(helper, bound, result)

    return call
