"""The digest of a class as it stands in memory.

One from a notebook has no file, and its globals can change.
"""

import dis
import functools
import hashlib
import inspect
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pydantic

from duidd.core.support.provenance import PACKAGE, Sources, data_files, digest, file_digest, library_version

_PROCESS = uuid.uuid4().hex
_BOOKKEEPING = {
    "_abc_impl",
    "__dict__",
    "__weakref__",
    "__module__",
    "__firstlineno__",
    "__abstractmethods__",
}
_WRAPPERS = classmethod, staticmethod, property, functools.cached_property, functools.partial


def live_digest(block: type) -> str:
    return digest(_Walk().describe(block))


def _is_installed(module_name: str | None) -> bool:
    top = (module_name or "").partition(".")[0]
    file = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    return top in (PACKAGE, *sys.stdlib_module_names) or "-packages" in file


def _released(module_name: str, name: str = "") -> list[str]:
    """Something installed is known by its name and its library's version."""
    return [module_name, name, library_version(module_name.partition(".")[0])]


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}  # holding each value keeps its id its own

    def describe(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """`names` are those that the code at hand mentions: all that it can take from a module."""
        if isinstance(value, str | Path):
            return [str(value), *map(file_digest, data_files(str(value), Path()))]
        if value is None or value is ... or isinstance(value, int | float | complex | bytes | range | slice):
            return repr(value)
        if isinstance(value, np.ndarray | np.generic):
            return [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        key = hash((id(value), names)) if isinstance(value, ModuleType) else id(value)
        if key in self._seen:
            return "as above"
        self._seen[key] = value
        if isinstance(value, dict):
            return [[self.describe(key), self.describe(item, names)] for key, item in value.items()]
        if isinstance(value, list | tuple | set | frozenset):
            items = [self.describe(item, names) for item in value]
            return items if isinstance(value, list | tuple) else sorted(items, key=str)
        return self._definition(value, names)

    def _definition(self, value: Any, names: tuple[str, ...]) -> Any:
        if isinstance(value, ModuleType):
            used = {name: vars(value)[name] for name in names if name in vars(value)}
            return _released(value.__name__) if _is_installed(value.__name__) else self.describe(used, names)
        if isinstance(value, _WRAPPERS):
            inner = next(getattr(value, key) for key in ("__func__", "func", "fget") if hasattr(value, key))
            return self.describe([inner, getattr(value, "args", ()), getattr(value, "keywords", {})])
        if inspect.isclass(value) or inspect.isroutine(value) or isinstance(value, np.ufunc):
            if _is_installed(home := getattr(value, "__module__", "builtins")):
                return _released(home, getattr(value, "__qualname__", ""))
            if isinstance(value, FunctionType):
                return self._function(value)
            if inspect.isclass(value):
                return self._class(value)
            if inner := getattr(value, "__wrapped__", None) or getattr(value, "__func__", None):
                return self.describe([inner, getattr(value, "__self__", None)])  # decorated, or a method
        if type(value).__module__.startswith(PACKAGE):
            return repr(value) if hasattr(value, "__dataclass_fields__") else type(value).__name__
        if hasattr(value, "__dict__") and not _is_installed(type(value).__module__):
            return self.describe([type(value), vars(value)])
        if hasattr(value, "numpy"):
            return self.describe(value.numpy())
        return [_PROCESS, id(value)]  # what cannot be looked into is trusted in this process alone

    def _class(self, block: Any) -> Any:
        if issubclass(block, pydantic.BaseModel):
            own = {name: item for name, item in vars(block).items() if isinstance(item, classmethod)}
            return [
                {name: repr(field.default) for name, field in block.model_fields.items()},
                self.describe(own),
            ]
        members = {name: item for name, item in vars(block).items() if name not in _BOOKKEEPING}
        members.pop("__annotations__", None)
        members.pop("__slotnames__", None)  # left by pickling
        return self.describe([block.__bases__, dict(sorted(members.items()))])

    def _function(self, function: FunctionType) -> Any:
        codes, imported = list(_codes(function.__code__)), Sources([])
        names = tuple(name for code in codes for name in code.co_names)
        for step in (step for code in codes for step in dis.get_instructions(code)):
            if step.opname == "IMPORT_NAME":
                imported.follow(step.argval)
        constants = [each for code in codes for each in code.co_consts if not isinstance(each, CodeType)]
        outside = {name: function.__globals__[name] for name in names if name in function.__globals__}
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        values = [constants, outside, cells, function.__defaults__, function.__kwdefaults__]
        return [[code.co_code.hex() for code in codes], names, imported.digest, self.describe(values, names)]
