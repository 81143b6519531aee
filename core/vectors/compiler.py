"""How kernels are compiled."""

import functools
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from duidd.core.support.provenance import digest, file_digest
from duidd.core.vectors.pipelines import HelperCompiler, KernelCompiler

# Kernels release the GIL, so that threads work on different frames at once. They allocate nothing,
# which lets Numba leave out reference counting.
_FLAGS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_HELPER_FLAGS = {**_FLAGS, "no_cpython_wrapper": True, "pipeline_class": HelperCompiler}


@functools.cache
def _source_stamp(module: str) -> str:
    """The kernel modules that `module` can reach, and the constants that they have imported."""
    found, waiting = {}, [module, __name__]
    while waiting:
        if (name := waiting.pop()) in found or name not in sys.modules:
            continue
        names = vars(sys.modules[name])
        constants = {key: value for key, value in names.items() if isinstance(value, int | float)}
        found[name] = file_digest(Path(names.get("__file__") or "")), constants
        homes = (getattr(value, "__module__", getattr(value, "__name__", "")) for value in names.values())
        waiting += [home for home in homes if re.search(r"\.(kernels|vectors|compiler)\.", str(home))]
    return digest(found)


def _cached(function: Callable[..., Any], **flags: Any) -> Callable[..., Any]:
    flags["pipeline_class"] = KernelCompiler
    try:
        compiled = numba.njit(cache=True, **flags)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**flags)(function)
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = _source_stamp(function.__module__)  # Numba's own overlooks inlined helpers
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point on first use, and cache it on disk if there is a place for that."""
    return _cached(function, **_FLAGS)


def addressed(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for a loop that other kernels call through `by_address.py`."""
    return _cached(function, no_cpython_wrapper=True, **_FLAGS)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_HELPER_FLAGS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `helper`, for a function of the innermost loops."""
    return numba.njit(forceinline=True, **_HELPER_FLAGS)(function)


def by_type(versions: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """A helper that is one of `versions`, by the class of the named tuple that is its second argument."""

    def chosen(*arguments: Any) -> Any:
        raise TypeError("only kernels can call this")

    @overload(chosen, jit_options={"forceinline": True, **_HELPER_FLAGS})
    def _choose(*arguments: Any) -> Any:
        version = versions[arguments[1].instance_class]

        def call(*arguments: Any) -> Any:
            return version(*arguments)

        return call

    return chosen
