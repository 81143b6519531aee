"""A resource grid or a waveform among a file's arrays, whatever its name and the order of its axes."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.support.errors import InputError
from duidd.core.support.files.arrays import parts_along
from duidd.core.support.files.stored import StoredArray
from duidd.studies.radio.formats.waveforms import ArrayWaveform

RATE_NAMES = ("sample_rate", "samplerate", "samp_rate", "fs")
BESIDE = ("h", "n0", "slot", *RATE_NAMES)  # arrays that are never the samples
_LEAST_SAMPLES = 168  # of one slot of one resource block

# Orders that settle a doubt: this manual's, Sionna's and MATLAB's.
_KNOWN_ORDERS = (
    ("frame", "symbol", "subcarrier", "antenna"),
    ("frame", "antenna", "symbol", "subcarrier"),
    ("subcarrier", "symbol", "antenna", "frame"),
)


def samples_among(arrays: Mapping[str, StoredArray], path: Path) -> StoredArray:
    """`y`, or else the only array that could be. Real and imaginary parts may lie along a last axis of 2."""
    large = {each.name: each for name, each in arrays.items() if math.prod(each.shape) >= _LEAST_SAMPLES}
    large = {name: each for name, each in large.items() if name.lower().rpartition(".")[2] not in BESIDE}
    found = (
        [arrays["y"]]
        if "y" in arrays
        else [each for each in large.values() if each.is_complex()] or [*large.values()]
    )
    if len(found) != 1:
        listed = ", ".join(dict.fromkeys(each.name for each in found or arrays.values())) or "none"
        raise InputError(
            f"{path} has no array of numbers 'y', and no other is clearly the samples; it has: {listed}"
        )
    (array,) = found
    if 0 in array.shape:
        raise InputError(f"{path}: '{array.name}' has no frames")
    return (
        parts_along(array, len(array.shape) - 1)
        if array.shape[-1:] == (2,) and not array.is_complex()
        else array
    )


def as_waveform(array: StoredArray, antennas: int) -> ArrayWaveform:
    axes = sorted(
        (axis for axis, size in enumerate(array.shape) if size > 1), key=lambda axis: array.shape[axis]
    )
    sample_axis = axes.pop() if axes else None
    antenna_axis = next((axis for axis in sorted(axes, reverse=True) if array.shape[axis] == antennas), None)
    others = [axis for axis in axes if axis != antenna_axis]
    if sample_axis is None or len(others) > 1 or (antenna_axis is None and antennas > 1):
        raise InputError(
            f"{array.path}: '{array.name}' has the shape {array.shape}, but time samples need the axes "
            f"[sample, antenna] in any order, with {antennas} antennas"
        )
    return ArrayWaveform(array, sample_axis, antenna_axis, others[0] if others else None)


class GridArray:
    """Slots lie along an axis of their own, or side by side along that of the symbols.

    Attributes:
        frames: The number of slots.
        subcarriers: Those of the allocation, or of the whole carrier.
    """

    def __init__(self, array: StoredArray, antennas: int, widths: set[int], symbols: range) -> None:
        self._array, self._symbols, self._antennas = array, symbols, antennas
        self._axes = _choose_axes(array, antennas, widths, len(symbols))
        sizes = {role: array.shape[axis] for role, axis in self._axes.items()}
        self._rows = sizes["symbol"] if sizes["symbol"] == len(symbols) else SLOT_SYMBOLS
        self.frames, self.subcarriers = sizes.get("frame", sizes["symbol"] // self._rows), sizes["subcarrier"]

    def read(self, frame: int) -> np.ndarray:
        """[antenna, symbol, subcarrier], with all 14 symbols."""
        index = [slice(None)] * len(self._array.shape)
        if "frame" in self._axes:
            index[self._axes["frame"]] = slice(frame, frame + 1)
        else:
            index[self._axes["symbol"]] = slice(frame * self._rows, (frame + 1) * self._rows)
        last = [self._axes[role] for role in ("antenna", "symbol", "subcarrier") if role in self._axes]
        grid = np.moveaxis(self._array.read(tuple(index)), last, range(-len(last), 0))
        if not np.isfinite(grid).all():
            raise InputError(
                f"{self._array.path}: '{self._array.name}' holds NaN or infinity, first in frame {frame}"
            )
        grid = grid.reshape(self._antennas, self._rows, self.subcarriers)
        around = (
            (self._symbols.start, SLOT_SYMBOLS - self._symbols.stop) if self._rows < SLOT_SYMBOLS else (0, 0)
        )
        return np.pad(grid, ((0, 0), around, (0, 0)))


def _choose_axes(array: StoredArray, antennas: int, widths: set[int], allocated: int) -> dict[str, int]:
    """Each role's axis. One of length 1 has none."""
    axes = [axis for axis, size in enumerate(array.shape) if size > 1]
    roles = ["symbol", "subcarrier", *["antenna"] * (antennas > 1)]
    roles += ["frame"] * (len(axes) > len(roles))

    def fits(order: tuple[str, ...]) -> bool:
        sizes = {role: array.shape[axis] for role, axis in zip(order, axes, strict=True)}
        side_by_side = "frame" not in sizes and sizes["symbol"] % SLOT_SYMBOLS == 0
        has_symbols = sizes["symbol"] in (SLOT_SYMBOLS, allocated) or side_by_side
        return has_symbols and sizes["subcarrier"] in widths and sizes.get("antenna", 1) == antennas

    fitting = list(filter(fits, itertools.permutations(roles))) if len(roles) == len(axes) else []
    known = (tuple(role for role in order if role in roles) for order in _KNOWN_ORDERS)
    fitting = [order for order in known if order in fitting][:1] or fitting
    if len(fitting) == 1:
        return dict(zip(fitting[0], axes, strict=True))
    where = f"{array.path}: '{array.name}' has the shape {array.shape}"
    if fitting:
        raise InputError(
            f"{where}, which leaves its axes in doubt; save it as [{', '.join(_KNOWN_ORDERS[0])}]"
        )
    raise InputError(
        f"{where}, but the scenario needs a grid of {SLOT_SYMBOLS} symbols a slot, "
        f"{' or '.join(map(str, sorted(widths)))} subcarriers and {antennas} antennas; "
        "for time samples, give their rate (--sample-rate)"
    )
