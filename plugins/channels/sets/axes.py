"""What the axes of a channel array mean. Doubt is an error, never a guess."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from duidd.core import InputError, LinkShape
from duidd.core.support import limits
from duidd.core.support.errors import unknown
from duidd.core.support.files.arrays import list_arrays, parts_along
from duidd.core.support.files.stored import StoredArray
from duidd.core.support.files.text import fold, require_format
from duidd.core.support.progress import log
from duidd.core.support.provenance import file_digest
from duidd.plugins.channels.sets import set_file, variables

AXES = ("position", "draw", "user", "antenna", "symbol", "subcarrier")
OTHER, PART = "other", "part"  # an axis of which the first entry is used; the real and the imaginary part
_LAYOUTS = [("position", "antenna"), ("draw", "antenna", "user")]  # each with or without subcarriers
# Each program's orders, the likeliest first. MATLAB's cells and struct arrays put their own axes in front.
_PROGRAMS = {
    "sionna": [
        "draw,other,antenna,user,other,symbol,subcarrier",
        "draw,other,antenna,other,user,symbol,subcarrier",
        "position,other,antenna,other,other,symbol,subcarrier",
        "other,other,antenna,position,other,symbol,subcarrier",
        "other,antenna,position,other,symbol,subcarrier",
        "position,other,other,antenna,symbol,subcarrier",
    ],
    "quadriga": [
        "antenna,other,subcarrier,position",
        "other,antenna,subcarrier,position",
        "position,antenna,other,subcarrier,other",
        "position,other,antenna,subcarrier,other",
        "position,antenna,other,subcarrier",
        "position,other,antenna,subcarrier",
    ],
    "deepmimo": [
        "position,other,antenna,subcarrier",
        "other,position,other,antenna,subcarrier",
        "position,antenna,subcarrier",
        "other,position,antenna,subcarrier",
        "position,other,antenna",
    ],
}
_PIECE_BYTES = 2**25
_SILENCE = 1e-6  # of a channel's largest entry: what an FFT leaves of a zero


@dataclass(frozen=True)
class LabelledArray:
    array: StoredArray
    axes: tuple[str | None, ...]  # None for an axis of which the first entry is used
    live: tuple[int, ...] | None = None  # the subcarriers that carry anything, if some do not

    def size(self, axis: str) -> int:
        if axis == "subcarrier" and self.live:
            return len(self.live)
        return dict(zip(self.axes, self.array.shape, strict=False)).get(axis, 1)

    @property
    def unit(self) -> str:
        """What the set is split by."""
        return "position" if "position" in self.axes else "draw"

    @property
    def content_key(self) -> tuple[str, str]:
        """Equal for one array, also in a copy of its file."""
        return file_digest(self.array.path), self.array.name

    def misfit(self, link: LinkShape) -> str | None:
        """Why this cannot serve `link`."""
        needed = {"antenna": link.antennas, "subcarrier": link.subcarriers, "symbol": link.symbols}
        needed |= {"position": 2 * link.users} if self.unit == "position" else {"user": link.users, "draw": 2}
        for axis, least in needed.items():
            if self.size(axis) < least and not (axis in ("subcarrier", "symbol") and self.size(axis) == 1):
                which = " that are not zero" * (axis == "subcarrier" and bool(self.live))
                return f"it has {self.size(axis)} {axis}s{which}, and the scenario needs {least}"
        return None

    def rows(self, start: int, stop: int, most: dict[str, int]) -> np.ndarray:
        """complex128 [row, antenna, symbol, subcarrier] of the units start … stop − 1, cut to `most`."""
        sizes = {axis: min(self.size(axis), most.get(axis, self.size(axis))) for axis in AXES[3:]}
        chosen = list((self.live or range(sizes["subcarrier"]))[: sizes["subcarrier"]])
        ranges = {axis: slice(size) for axis, size in sizes.items()} | {"user": slice(None)}
        ranges |= {self.unit: slice(start, stop), "subcarrier": slice(max(chosen) + 1)}
        axes = self.axes[: len(self.array.shape)]
        values = self.array.read(tuple(ranges[axis] if axis else slice(1) for axis in axes))
        order = sorted(range(len(axes)), key=lambda place: AXES.index(axes[place] or AXES[0]))
        values = values.transpose(order).reshape(-1, sizes["antenna"], sizes["symbol"], max(chosen) + 1)
        return (values[..., chosen] if self.live else values).astype(complex, order="C")


def parse_axes(text: str) -> tuple[str, ...]:
    axes = tuple(name.removesuffix("s") for name in re.split(r"[\s,]+", fold(text).strip("[](), ")))
    for name in axes:
        if name not in (*AXES, OTHER, PART):
            raise InputError(f"axes: {unknown('axis', name, [*AXES, OTHER, PART, *_PROGRAMS])}")
    named = [name for name in axes if name != OTHER]
    if sorted(set(named) - {"symbol", "subcarrier", PART}) not in map(sorted, _LAYOUTS) or len(
        set(named)
    ) < len(named):
        raise InputError(
            f"axes = '{','.join(axes)}' must name position and antenna, or draw, antenna and user, once "
            "each; subcarrier, symbol, part and other may join them"
        )
    return axes


def open_channels(path: Path, variable: str | None, axes: str | None, link: LinkShape) -> LabelledArray:
    arrays = list_arrays(path)
    array = variables.choose_array(arrays, variable, path)
    array.require_within(limits.ARRAY_ON_DISK_BYTES)
    if set_file.FORMAT_KEY in array.attributes:
        require_format(array.attributes[set_file.FORMAT_KEY], set_file.FORMAT, path)
    if response := variables.frequency_response(array, arrays, link):
        array, axes = response, axes or "quadriga"
    axes = fold(str(axes or array.attributes.get("axes") or _implied_axes(array)))
    named = parse_axes(axes) if axes and axes not in _PROGRAMS else ()
    array, named = _made_complex(array, named)
    if named:
        labelled = _label(array, named)
    else:
        labelled = (
            _by_program(array, axes, link)
            if axes
            else _only_fit(array, variables.position_count(arrays), link)
        )
    labelled = labelled if labelled.misfit(link) else replace(labelled, live=_live_subcarriers(labelled))
    if problem := labelled.misfit(link):
        raise InputError(f"{path}: {array} does not fit: {problem}")
    return labelled


def _implied_axes(array: StoredArray) -> str:
    if "deepmimo" in array.name.lower() or array.name.lower().endswith("user.channel"):
        return "deepmimo"
    return set_file.NAMED_AXES.get(array.name, "sionna" if len(array.shape) >= 6 else "")


def _made_complex(array: StoredArray, axes: tuple[str, ...]) -> tuple[StoredArray, tuple[str, ...]]:
    """A real array's last axis of two holds the parts, unless `axes` names it as something else."""
    if PART in axes:
        place = axes.index(PART)
        if array.is_complex() or array.shape[place : place + 1] != (2,):
            raise InputError(
                f"{array.path}: 'part' needs a real array with an axis of 2 there, unlike {array}"
            )
        return parts_along(array, place), axes[:place] + axes[place + 1 :]
    spare = len(axes) != len(array.shape) and len(axes) < sum(size != 1 for size in array.shape)
    if spare and len(array.shape) > 2 and array.shape[-1] == 2 and not array.is_complex():
        log.info("%s: the last axis of %s is read as the real and the imaginary part", array.path.name, array)
        return parts_along(array, len(array.shape) - 1), axes
    return array, axes


def _label(array: StoredArray, given: tuple[str, ...]) -> LabelledArray:
    shape, axes = array.shape, tuple(None if name == OTHER else name for name in given)
    if len(axes) >= len(shape) and set(axes[len(shape) :]) <= {"subcarrier", "user", None}:
        return LabelledArray(array, axes)  # MATLAB drops trailing axes of length 1
    if sum(size != 1 for size in shape) == len(axes):
        names = iter(axes)
        return LabelledArray(array, tuple(None if size == 1 else next(names) for size in shape))
    raise InputError(f"{array.path}: {array} has {len(shape)} axes, but axes names {len(axes)}")


def _by_program(array: StoredArray, program: str, link: LinkShape) -> LabelledArray:
    """Of the program's orders that fit, the one that leaves out least."""
    orders = [order.split(",") for order in _PROGRAMS[program] if order.count(",") + 1 == len(array.shape)]
    if not orders:
        raise InputError(
            f"{array.path}: {array} has none of {program}'s orders: {'; '.join(_PROGRAMS[program])}"
        )

    def badness(labelled: LabelledArray) -> tuple[bool, int]:
        left_out = [size for axis, size in zip(labelled.axes, array.shape, strict=True) if axis is None]
        return labelled.misfit(link) is not None, math.prod(left_out)

    best = min((_label(array, tuple(order)) for order in orders), key=badness)
    log.info(
        "%s: %s is read as %s's %s",
        array.path.name,
        array,
        program,
        ",".join(axis or OTHER for axis in best.axes),
    )
    return best


def _orders(array: StoredArray) -> Iterator[tuple[str, ...]]:
    count = max(2, sum(size != 1 for size in array.shape))
    extras = [(), ("subcarrier",)] + [("symbol", "subcarrier")] * (count > 4)
    for layout in ((*base, *extra) for base in _LAYOUTS for extra in extras):
        for order in itertools.permutations(layout) if len(layout) == count else ():
            if set(order[: array.stacked]) <= {"position", "draw", "user"}:
                yield order


def _only_fit(array: StoredArray, positions: int | None, link: LinkShape) -> LabelledArray:
    """Where several orders fit, the scenario's exact sizes or the file's coordinates may single one out."""
    fitting = {
        ",".join(order): each for order in _orders(array) if not (each := _label(array, order)).misfit(link)
    }
    where = f"{array.path}: {array}"
    if not fitting:
        raise InputError(
            f"{where} has no order of axes that fits {link.antennas} antennas, {link.users} users and "
            f"{link.subcarriers} subcarriers; set channel.axes to learn which is short"
        )
    exact = {
        order: each
        for order, each in fitting.items()
        if each.size("subcarrier") == link.subcarriers
        and (each.size("antenna") == link.antennas or each.size("position") == positions)
    }
    if len(exact or fitting) > 1:
        choices = "; ".join(list(exact or fitting)[:24])
        raise InputError(
            f"{where} fits in several ways; set channel.axes to {', '.join(_PROGRAMS)} or one of: {choices}"
        )
    ((order, labelled),) = (exact or fitting).items()
    log.info("%s is read as %s, the only order that fits%s", where, order, " exactly" * (len(fitting) > 1))
    return labelled


def _live_subcarriers(labelled: LabelledArray) -> tuple[int, ...] | None:
    """Guard and DC subcarriers are zero or NaN in every channel.

    Most sets show at once that they have none.
    """
    count, units = labelled.size("subcarrier"), labelled.size(labelled.unit)
    seen, start, step = np.zeros(count, bool), 0, 1
    most = max(1, _PIECE_BYTES * units // (16 * math.prod(labelled.array.shape)))
    while start < units and not seen.all():
        size = np.nan_to_num(np.abs(labelled.rows(start, start + step, {})), posinf=0).max(axis=(1, 2))
        seen |= (size > _SILENCE * size.max(axis=1, keepdims=True)).any(axis=0)
        start, step = start + step, min(4 * step, most)
    if seen.all() or not seen.any():
        return None
    order = np.arange(count)
    if seen[-1] and not (seen[0] or seen[count // 2]):  # an FFT's order: DC first, the guards in the middle
        order = np.fft.fftshift(order)
    message = "%s: skipping %d of %d subcarriers that are zero in every channel, as guards and DC are"
    log.info(message, labelled.array.path.name, count - seen.sum(), count)
    return tuple(order[seen[order]].tolist())
