"""Recording what a definition does with the public helpers and with + − × ÷. This needs no framework.

The definition is given symbols for its tensors. A symbol shows nothing of itself, not even a shape or a
class, so what is recorded holds for every grid and batch.
"""

import contextvars
import inspect
import linecache
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from duidd.core.compiler.formula import NotTraceableError
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.observation import Observation
from duidd.core.support import frameworks

_GIVING_PAIRS = {"moments", "posterior", "axis_moments", "axis_posterior", "mmse_filter", "matched_filter"}

_helpers = contextvars.ContextVar[list[str]]("helpers")  # that the definition has called so far


@dataclass(frozen=True, eq=False)
class Call:
    """An input, a helper or an operator. Its operands are earlier calls and plain numbers."""

    name: str
    operands: tuple[Any, ...] = ()
    stack: traceback.StackSummary = field(default_factory=lambda: traceback.extract_stack(limit=8))


class _Inspected(BaseException):
    """Something other than a helper has looked at a symbol. No handler on the way may take it for a fault."""


def _call_of(operand: Any) -> Any:
    if type(operand) is _Symbol:
        return object.__getattribute__(operand, "call")
    if type(operand) in (tuple, list):  # each user's bits a symbol
        return tuple(map(_call_of, operand))
    if operand is None or isinstance(operand, Real):
        return operand
    raise _Inspected


def _symbol(name: str, *operands: Any) -> "_Symbol":
    return _Symbol(Call(name, tuple(map(_call_of, operands))))


def _operator(name: str) -> tuple[Callable[..., Any], ...]:
    """The plain one, the reflected one and the one in place."""

    def in_place(own: "_Symbol", other: Any) -> Any:
        if frameworks.current.get() != "torch":  # only there does it change the tensor under all its names
            return NotImplemented
        if _call_of(own).name == "index":  # a view, whose parameter would change too
            raise _Inspected
        own.call = _call_of(_symbol(name, own, other))
        return own

    return (
        lambda own, other: _symbol(name, own, other),
        lambda own, other: _symbol(name, other, own),
        in_place,
    )


class _Symbol:
    """A tensor, of which only the call that made it is known."""

    def __init__(self, call: Call) -> None:
        self.call = call

    def __getattribute__(self, name: str) -> Any:
        raise _Inspected

    def __getitem__(self, index: Any) -> "_Symbol":
        return _symbol("index", self, index)

    @staticmethod
    def run_helper(helper: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        given = inspect.signature(helper).bind(*arguments, **named)
        given.apply_defaults()
        _helpers.get([]).append(helper.__name__)
        result = _symbol(helper.__name__, *given.args)
        if helper.__name__ in _GIVING_PAIRS:
            return _symbol("first", result), _symbol("second", result)
        return result

    __add__, __radd__, __iadd__ = _operator("add")
    __sub__, __rsub__, __isub__ = _operator("sub")
    __mul__, __rmul__, __imul__ = _operator("mul")
    __truediv__, __rtruediv__, __itruediv__ = _operator("truediv")
    __array_ufunc__ = __bool__ = __eq__ = __iter__ = None  # type: ignore[assignment]


def refusal(block: Detector, stack: Iterable[Any], reason: object) -> NotTraceableError:
    """It names the innermost line of `stack` that is in the plugin's own file."""
    own = [frame for frame in stack if frame.filename == block.detect.__code__.co_filename]
    if not own:
        return NotTraceableError(reason)
    file, number = own[-1].filename, own[-1].lineno
    text = linecache.getline(file, number).strip()
    return NotTraceableError(f"line {number} of {Path(file).name} leaves the fast subset ({text}): {reason}")


def record(block: Detector, parameters: Iterable[str]) -> tuple[Call, list[str]]:
    """The call that gives the LLRs, and the names of all helpers in the order in which they were called."""
    _helpers.set(helpers := list[str]())
    observation = Observation._make(map(_symbol, Observation._fields))
    params = {name: _Symbol(Call("parameter", (name,))) for name in parameters}
    try:
        with frameworks.written_in(block.framework):
            return _call_of(block.detect(observation, _symbol("prior"), params)), helpers
    # A TypeError is an operator that symbols lack, and a SystemError is `_Inspected` out of compiled code.
    except (_Inspected, TypeError, SystemError) as error:
        stack = traceback.extract_tb(error.__traceback__)
        raise refusal(block, stack, "it needs more than the helpers") from None
