"""Which array of a file holds the channels, and what its axes mean. Doubt is an error, never a guess."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from duidd.core import InputError, LinkShape
from duidd.core.errors import unknown
from duidd.core.files.arrays import StoredArray, list_arrays
from duidd.core.files.text import fold, require_format
from duidd.core.progress import log
from duidd.plugins.channels.sets import set_file

AXES = ("position", "draw", "user", "antenna", "symbol", "subcarrier")
_PAPER_VARIABLE, _PAPER_AXES = "H_Freq_set", "position,antenna,subcarrier"
_LAYOUTS = [("position", "antenna"), ("draw", "antenna", "user")]  # each with or without subcarriers


@dataclass(frozen=True)
class LabelledArray:
    array: StoredArray
    axes: tuple[str | None, ...]  # None for an unnamed axis of length 1

    def size(self, axis: str) -> int:
        return dict(zip(self.axes, self.array.shape, strict=False)).get(axis, 1)

    @property
    def unit(self) -> str:
        """What the set is split by."""
        return "position" if "position" in self.axes else "draw"

    def misfit(self, link: LinkShape) -> str | None:
        """Why this cannot serve `link`."""
        needed = {"antenna": link.antennas, "subcarrier": link.subcarriers, "symbol": link.symbols}
        needed |= {"position": 2 * link.users} if self.unit == "position" else {"user": link.users, "draw": 2}
        for axis, least in needed.items():
            if self.size(axis) < least and not (axis in ("subcarrier", "symbol") and self.size(axis) == 1):
                return f"it has {self.size(axis)} {axis}s, and the scenario needs {least}"
        return None


def parse_axes(text: str) -> tuple[str, ...]:
    axes = tuple(name.removesuffix("s") for name in re.split(r"[\s,]+", fold(text).strip("[](), ")))
    for name in axes:
        if name not in AXES:
            raise InputError(f"axes: {unknown('axis', name, AXES)}")
    if sorted(set(axes) - {"symbol", "subcarrier"}) not in map(sorted, _LAYOUTS) or len(set(axes)) < len(
        axes
    ):
        raise InputError(
            f"axes = '{','.join(axes)}' must name position and antenna, or draw, antenna and user, "
            "once each; "
            "subcarrier may join them"
        )
    return axes


def open_channels(path: Path, variable: str | None, axes: str | None, link: LinkShape) -> LabelledArray:
    array = _choose_array(path, variable)
    if set_file.FORMAT_KEY in array.attributes:
        require_format(array.attributes[set_file.FORMAT_KEY], set_file.FORMAT, path)
    axes = axes or array.attributes.get("axes") or (_PAPER_AXES if array.name == _PAPER_VARIABLE else None)
    labelled = _label(array, parse_axes(str(axes))) if axes else _only_fit(array, link)
    if problem := labelled.misfit(link):
        raise InputError(f"{path}: '{array.name}' of shape {array.shape} does not fit: {problem}")
    return labelled


def _choose_array(path: Path, variable: str | None) -> StoredArray:
    arrays = list_arrays(path)
    if variable is not None:
        wanted = variable.strip().lstrip("/")
        matches = (
            [wanted] if wanted in arrays else [name for name in arrays if name.lower() == wanted.lower()]
        )
        if len(matches) != 1:
            raise InputError(f"{path}: {unknown('variable', variable, arrays)}")
        return arrays[matches[0]]
    for name, array in arrays.items():
        if name == _PAPER_VARIABLE or (name == set_file.VARIABLE and set_file.FORMAT_KEY in array.attributes):
            return array
    candidates = [array for array in arrays.values() if sum(size > 1 for size in array.shape) >= 2] or [
        array for array in arrays.values() if len(array.shape) >= 2
    ]
    if len(candidates) > 1 and len(only := [array for array in candidates if array.is_complex()]) == 1:
        log.info("%s: reading '%s', the only complex array", path.name, only[0].name)
        return only[0]
    if len(candidates) != 1:
        listed = ", ".join(f"{array.name} {array.shape}" for array in candidates[:20])
        problem = f"several arrays could be the channels; set channel.variable to one of {listed}"
        raise InputError(
            f"{path}: {problem if candidates else 'it holds no array of numbers with two or more axes'}"
        )
    return candidates[0]


def _label(array: StoredArray, axes: tuple[str, ...]) -> LabelledArray:
    shape = array.shape
    if len(axes) == len(shape) or (
        len(axes) > len(shape) and set(axes[len(shape) :]) <= {"subcarrier", "user"}
    ):
        return LabelledArray(array, axes)  # MATLAB drops trailing axes of length 1
    if sum(size != 1 for size in shape) == len(axes):
        names = iter(axes)
        return LabelledArray(array, tuple(None if size == 1 else next(names) for size in shape))
    raise InputError(f"{array.path}: '{array.name}' has the shape {shape}, but axes names {len(axes)} axes")


def _only_fit(array: StoredArray, link: LinkShape) -> LabelledArray:
    count = max(2, sum(size != 1 for size in array.shape))
    layouts = [
        layout for base in _LAYOUTS for layout in (base, (*base, "subcarrier")) if len(layout) == count
    ]
    orders = [order for layout in layouts for order in itertools.permutations(layout)]
    fitting = {
        ",".join(order): _label(array, order) for order in orders if not _label(array, order).misfit(link)
    }
    where = f"{array.path}: '{array.name}' of shape {array.shape}"
    if not fitting:
        raise InputError(
            f"{where} has no order of axes that fits {link.antennas} antennas, {link.users} users and "
            f"{link.subcarriers} subcarriers; set channel.axes to learn which is short"
        )
    if len(fitting) > 1:
        raise InputError(f"{where} fits in several ways; set channel.axes to one of: {'; '.join(fitting)}")
    log.info("%s is read as %s, the only order that fits", where, *fitting)
    return next(iter(fitting.values()))
