"""What MATLAB and Octave save, apart from HDF5: MAT-files up to v7, and Octave's text."""

import math
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support import limits
from duidd.core.support.files.stored import Tree, in_memory, loaded_whole
from duidd.core.support.files.text import read_text

NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def cell(members: list[Tree], shape: tuple[int, ...], order: Any = "C") -> np.ndarray:
    return np.fromiter(members, object, len(members)).reshape(shape, order=order)


def read_mat(path: Path) -> Tree:
    import scipy.io

    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    def convert(value: Any) -> Tree:
        if not hasattr(value, "dtype") or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
            return None
        if value.dtype.names:
            structs = [{key: convert(each[key]) for key in value.dtype.names} for each in value.flat]
            return cell(structs, value.shape)
        if value.dtype.hasobject:
            return cell([convert(member) for member in value.flat], value.shape)
        return in_memory(path, value) if value.dtype.kind in "biufc" else None

    sizes, others = {}, {}
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind in NUMBERS - {"logical"}:
            sizes[name] = shape, 8 if kind == "single" else 16
        elif kind in ("cell", "struct", "object", "sparse", "logical") and not name.startswith("__"):
            others[name] = convert(load(name))
    return loaded_whole(path, sizes, load) | others


def read_octave_text(path: Path) -> Tree:
    """The format of Octave's plain `save`: comment lines give each variable's name, type and size."""
    lines = read_text(path, limits.ARRAY_IN_MEMORY_BYTES // 8).split("\n")
    return dict(_variables(path, deque(filter(None, map(str.strip, lines))), math.inf))


def _variables(path: Path, lines: deque[str], count: float) -> Iterator[tuple[str, Tree]]:
    while count > 0 and lines:
        if (line := lines.popleft()).startswith("# name: "):
            count -= 1
            yield line.removeprefix("# name: "), _octave_value(path, lines)


def _octave_value(path: Path, lines: deque[str]) -> Tree:
    header: dict[str, Any] = {}
    while lines and lines[0].startswith("# ") and not lines[0].startswith("# name: "):
        key, _, header[key] = lines.popleft()[2:].partition(": ")
        if key == "ndims":
            header["shape"] = tuple(map(int, lines.popleft().split()))
    kind = header["type"].removeprefix("global ")
    shape = header.get("shape") or (int(header.get("rows", 1)), int(header.get("columns", 1)))
    if kind == "cell":
        return cell([value for _, value in _variables(path, lines, math.prod(shape))], shape, "F")
    if "struct" in kind:
        fields = dict(_variables(path, lines, int(header["length"])))
        if kind != "struct":
            return fields
        places = range(math.prod(shape))
        return cell([{key: each.flat[place] for key, each in fields.items()} for place in places], shape)
    words: list[str] = []
    while lines and not lines[0].startswith("#"):
        words += lines.popleft().split()
    if not kind.endswith(("matrix", "scalar", "bool")) or "diagonal" in kind or "permutation" in kind:
        return None
    parts = np.array(re.findall(r"[^(,) ]+", " ".join(words).replace("NA", "nan")), float)
    if "sparse" in kind:
        import scipy.sparse

        rows, columns, values = parts.reshape(-1, 4 if "complex" in kind else 3).T[:3]
        return in_memory(
            path, scipy.sparse.csr_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
        )
    values = parts.view(complex) if "complex" in kind else parts
    return in_memory(path, values.reshape(shape, order="F" if "shape" in header else "C"))
