"""Finding what a plugin's step refers to, and copying the step with some of that replaced."""

import collections
import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from types import CellType, FunctionType, MethodType
from typing import Any

from duidd.core.interfaces.step import Step
from duidd.core.support.provenance import PACKAGE

Parts = Callable[[Any], dict[Any, Any] | None]  # what an object holds, or None to look into it as usual
_BASES = (f"{PACKAGE}.core.", "builtins", "abc")
_NOT_THE_PLUGINS = {"options", "link", "place", "_held", "_derived", "_draws"}


def _members(kind: type) -> dict[str, Any]:
    """What the plugin's own classes define."""
    own = [base for base in reversed(kind.__mro__) if not base.__module__.startswith(_BASES)]
    return {name: value for base in own for name, value in vars(base).items()}


def names_in_code(kind: type) -> set[str]:
    """The attributes and global names that the plugin's own methods mention."""
    members = (getattr(value, "func", value) for value in _members(kind).values())
    return {name for each in members if inspect.isfunction(each) for name in each.__code__.co_names}


def _attributes(step: Step) -> dict[str, Any]:
    members = _members(type(step)).items()
    of_class = {name: each for name, each in members if name[:2] != "__" and not hasattr(each, "__get__")}
    return {name: value for name, value in (of_class | vars(step)).items() if name not in _NOT_THE_PLUGINS}


def _is_filled(cell: CellType) -> bool:
    """An empty cell equals only another."""
    return cell != CellType()


def _usual_parts(value: Any) -> dict[Any, Any]:
    match value:
        case list() | tuple():
            return dict(enumerate(value))
        case dict():
            return value
        case FunctionType():
            enclosed = (cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell))
            return dict(enumerate([*enclosed, value.__defaults__, value.__kwdefaults__]))
        case MethodType():
            return {"self": value.__self__}
        case functools.partial():
            return {"func": value.func, "args": value.args, "keywords": value.keywords}
    return {} if inspect.ismodule(value) or inspect.isclass(value) else getattr(value, "__dict__", {})


def references(step: Step, parts: Parts) -> Iterator[tuple[str, Any, Any]]:
    """Each path from the step, the object at its end, and the object that holds it.

    Paths through functions come last, so that a variable is named after its attribute if it has one.
    """
    pending = collections.deque((name, value, step) for name, value in _attributes(step).items())
    opened = {id(each): each for each in (step, step.options, step.link, step.place)}
    while pending:
        path, value, holder = pending.popleft()
        yield path, value, holder
        if id(value) not in opened:
            opened[id(value)], known = value, parts(value)
            held = _usual_parts(value) if known is None else known
            inner = [(f"{path}.{key}", part, value) for key, part in held.items()]
            if isinstance(value, FunctionType | MethodType | functools.partial):
                pending.extend(inner)
            else:
                pending.extendleft(reversed(inner))


class Copier:
    """It copies only what leads to the step itself or to an object that `changes`, and shares the rest."""

    def __init__(self, step: Step, parts: Parts, changes: Callable[[Any], bool]) -> None:
        self._step, self.found = step, dict[str, Any]()  # each object by its first path
        self.holders = collections.defaultdict[int, list[Any]](list)  # of each object, by its id
        for path, value, holder in references(step, parts):
            if not self.holders[id(value)]:
                self.found[path] = value
            self.holders[id(value)].append(holder)
        self.copied, pending = dict[int, Any](), [step, *filter(changes, self.found.values())]
        while pending:
            if id(value := pending.pop()) not in self.copied:
                self.copied[id(value)] = value
                pending += self.holders[id(value)]
        self._shared = {id(each): each for each in self.found.values() if id(each) not in self.copied}
        self._attributes = _attributes(step)

    def copy(self, stand_ins: dict[int, Any]) -> tuple[Any, dict[int, Any]]:
        """A copy of the step, and each object's copy. Both dictionaries go by the originals' ids."""
        step = copy.copy(self._step)
        copies: dict[int, Any] = self._shared | stand_ins | {id(self._step): step}
        # `deepcopy` would share functions, and a lambda would then call the original network.
        functions = [each for each in self.copied.values() if isinstance(each, FunctionType)]
        for each in functions:
            cells = tuple(CellType() for _ in each.__closure__ or ())
            copies[id(each)] = FunctionType(each.__code__, each.__globals__, closure=cells)
        for each in functions:
            new = copies[id(each)]
            new.__defaults__, new.__kwdefaults__ = copy.deepcopy(
                (each.__defaults__, each.__kwdefaults__), copies
            )
            for cell, original in zip(new.__closure__ or (), each.__closure__ or (), strict=True):
                if _is_filled(original):
                    cell.cell_contents = copy.deepcopy(original.cell_contents, copies)
        vars(step).update(copy.deepcopy(self._attributes, copies))
        return step, copies
