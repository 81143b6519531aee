"""A user's arrays by name, from a file or a dictionary."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support.errors import InputError
from duidd.core.support.files.arrays import list_arrays, parts_along
from duidd.core.support.files.stored import StoredArray, in_memory
from duidd.core.support.limits import memory_available

_IN_MEMORY = Path("the capture")


def shaped(
    name: str, array: StoredArray, sizes: dict[str, int], layouts: list[tuple[str, ...]]
) -> np.ndarray:
    """Axes of length 1 may come and go, as they do in MATLAB."""
    allowed = [tuple(sizes[axis] for axis in axes) for axes in layouts]
    found = [size for size in array.shape if size != 1]
    paired = any([size for size in (*shape, 2) if size != 1] == found for shape in allowed)
    if paired and name in ("y", "h", "y_pilots") and array.shape[-1] == 2 and not array.is_complex():
        array, found = parts_along(array, len(array.shape) - 1), found[:-1]
    shape = next((shape for shape in allowed if [size for size in shape if size != 1] == found), None)
    if shape is None and not (layouts == [("frame",)] and not found):
        needed = " or ".join(
            f"[{', '.join(axes)}] = {shape}" for axes, shape in zip(layouts, allowed, strict=True)
        )
        raise InputError(
            f"{array.path}: '{name}' has the shape {array.shape}, but the scenario needs {needed}"
        )
    values = array.read().reshape(shape) if shape else np.full(allowed[0], array.read().item())
    if not np.isfinite(values).all():
        raise InputError(
            f"{array.path}: '{name}' holds NaN or infinity, "
            f"first in frame {np.argwhere(~np.isfinite(values))[0, 0]}"
        )
    if name in ("n0", "err_var"):
        if (values.imag != 0).any() or (values.real < 0).any():
            raise InputError(
                f"{array.path}: '{name}' is a variance, so it must be real and not negative (nor in dB)"
            )
        return values.real
    return values


def _in_memory(given: Mapping[str, Any], names: Collection[str]) -> dict[str, StoredArray]:
    arrays = {}
    for name in (name for name in given if str(name).lower() in names and given[name] is not None):
        with contextlib.suppress(ValueError, TypeError):
            if (values := np.asarray(given[name])).dtype.kind in "iufc":
                arrays[name] = replace(in_memory(_IN_MEMORY, values), name=name)
                continue
        raise InputError(f"{_IN_MEMORY}: '{name}' must be an array of numbers")
    return arrays


def named_arrays(
    source: Path | Mapping[str, Any], names: Collection[str]
) -> tuple[Path, dict[str, StoredArray]]:
    """In any letter case, and a struct's fields too."""
    path, stored = (
        (source, list_arrays(source)) if isinstance(source, Path) else (_IN_MEMORY, _in_memory(source, names))
    )
    arrays = {name.lower().rpartition(".")[2]: each for name, each in stored.items()}
    return path, arrays | {name.lower(): array for name, array in stored.items()} | stored


def require_memory(path: Path, frames: int, needed: int) -> None:
    if needed > (free := memory_available()):
        raise InputError(
            f"{path}: its {frames:,} frames and their LLRs need {needed / 2**30:,.1f} GiB of memory, and "
            f"{free / 2**30:.1f} GiB are free; split the capture into parts of "
            f"{frames * free // needed:,} frames"
        )
