"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Kernels release the GIL, so that threads work on different frames at once. They allocate nothing,
# which lets Numba leave out reference counting.
_FLAGS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point on first use, and cache it on disk if there is a place for that."""
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**_FLAGS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_FLAGS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `helper`, for a function of the innermost loops."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_FLAGS)(function)
