"""Resource grids or time samples among a file's arrays, whatever its name and the order of its axes."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from duidd.core import Grids, InputError, Request, SlotTime, TimeSamples
from duidd.core.support.files.arrays import parts_along
from duidd.core.support.files.named_arrays import named_arrays, shaped
from duidd.core.support.files.stored import StoredArray
from duidd.core.support.progress import log
from duidd.plugins.formats.files.raw import antennas_in_each, side_by_side

SLOT_SYMBOLS = 14
_RATE_NAMES = ("sample_rate", "samplerate", "samp_rate", "fs")
_BESIDE = ("h", "n0", "slot", *_RATE_NAMES)  # arrays that are never the samples
_LEAST_SAMPLES = 168  # of one slot of one resource block

# Orders that settle a doubt: this manual's, Sionna's and MATLAB's.
_KNOWN_ORDERS = (
    ("frame", "symbol", "subcarrier", "antenna"),
    ("frame", "antenna", "symbol", "subcarrier"),
    ("subcarrier", "symbol", "antenna", "frame"),
)


def open_arrays(request: Request) -> TimeSamples | Grids:
    """They are time samples if a sample rate is given, or if they are long and the file states one."""
    given, antennas = request.arrays, antennas_in_each(request)
    if len(request.paths) > 1:
        return side_by_side(
            request, lambda path: _as_time_samples(_samples_among(named_arrays(path, ())[1], path), antennas)
        )
    names = ["y", *_BESIDE] if "y" in (given or ()) else [str(name).lower() for name in given or ()]
    path, arrays = named_arrays(request.paths[0] if given is None else given, names)
    array, rate = _samples_among(arrays, path), _stated_rate(arrays)
    if request.sample_rate or (
        rate and max(array.shape) > 12 * (request.resource_blocks or 0) * SLOT_SYMBOLS
    ):
        samples = _as_time_samples(array, antennas)
        samples.rate = rate
        return samples
    grids = ArrayGrids(array, request)
    _take_what_lies_beside(grids, arrays, request)
    return grids


def _stated_rate(arrays: Mapping[str, StoredArray]) -> float | None:
    rates = [
        arrays[name].read().real.item()
        for name in _RATE_NAMES
        if name in arrays and np.prod(arrays[name].shape) == 1
    ]
    return rates[0] if rates and 1e3 <= rates[0] <= 1e11 else None


def _take_what_lies_beside(grids: Grids, arrays: Mapping[str, StoredArray], request: Request) -> None:
    """The arrays `n0`, `slot` and `h`."""
    sizes = {"frame": grids.frames, "symbol": SLOT_SYMBOLS, "subcarrier": request.subcarriers or 0}
    sizes |= {"antenna": grids.antennas, "layer": request.layers or 0}
    if "n0" in arrays:
        grids.n0 = shaped("n0", arrays["n0"], sizes, [("frame",)])
    if "slot" in arrays:
        grids.times = list(map(SlotTime, shaped("slot", arrays["slot"], sizes, [("frame",)]).real.tolist()))
    if "h" in arrays and request.layers:
        channel = ("subcarrier", "antenna", "layer")
        h = shaped("h", arrays["h"], sizes, [("frame", "symbol", *channel), ("frame", *channel)])
        grids.h = h if h.ndim == 5 else h[:, None]
    elif "h" in arrays:
        log.info("%s: 'h' is used only with csi = perfect and no grants", grids.name)


def _samples_among(arrays: Mapping[str, StoredArray], path: Path) -> StoredArray:
    """`y`, or else the only array that could be. Real and imaginary parts may lie along a last axis of 2."""
    large = {each.name: each for name, each in arrays.items() if math.prod(each.shape) >= _LEAST_SAMPLES}
    large = {name: each for name, each in large.items() if name.lower().rpartition(".")[2] not in _BESIDE}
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


class ArraySamples(TimeSamples):
    """An array with an axis of samples, maybe one of antennas, and maybe one of pieces that follow each
    other.
    """

    def __init__(
        self, array: StoredArray, sample_axis: int, antenna_axis: int | None, piece_axis: int | None
    ) -> None:
        size, pieces = array.shape[sample_axis], 1 if piece_axis is None else array.shape[piece_axis]
        runs = [range(piece * size, (piece + 1) * size) for piece in range(pieces)]
        super().__init__(
            array.path, 1 if antenna_axis is None else array.shape[antenna_axis], runs, [array.path]
        )
        self._array, self._sample_axis, self._piece_axis = array, sample_axis, piece_axis

    def piece(self, run: int, first: int, count: int) -> np.ndarray:
        index = [slice(None)] * len(self._array.shape)
        index[self._sample_axis] = slice(first, first + count)
        if self._piece_axis is not None:
            index[self._piece_axis] = slice(run, run + 1)
        return np.moveaxis(self._array.read(tuple(index)), self._sample_axis, -1).reshape(
            self.antennas, count
        )


def _as_time_samples(array: StoredArray, antennas: int) -> TimeSamples:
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
    return ArraySamples(array, sample_axis, antenna_axis, others[0] if others else None)


class ArrayGrids(Grids):
    """Slots lie along an axis of their own, or side by side along that of the symbols."""

    def __init__(self, array: StoredArray, request: Request) -> None:
        self._array, self._symbols, antennas = array, request.symbols, request.antennas or 1
        widths = set(filter(None, (12 * (request.resource_blocks or 0), request.subcarriers)))
        self._axes = _choose_axes(array, antennas, widths, len(self._symbols))
        sizes = {role: array.shape[axis] for role, axis in self._axes.items()}
        self._rows = sizes["symbol"] if sizes["symbol"] == len(self._symbols) else SLOT_SYMBOLS
        frames = sizes.get("frame", sizes["symbol"] // self._rows)
        super().__init__(array.path, frames, antennas, sizes["subcarrier"])

    def grid(self, row: int) -> np.ndarray:
        index = [slice(None)] * len(self._array.shape)
        if "frame" in self._axes:
            index[self._axes["frame"]] = slice(row, row + 1)
        else:
            index[self._axes["symbol"]] = slice(row * self._rows, (row + 1) * self._rows)
        last = [self._axes[role] for role in ("antenna", "symbol", "subcarrier") if role in self._axes]
        grid = np.moveaxis(self._array.read(tuple(index)), last, range(-len(last), 0))
        grid = grid.reshape(self.antennas, self._rows, self.subcarriers)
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
