"""A user's own samples through a receiver."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duidd.core.graph.observer import Trace
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.samples import Samples
from duidd.core.support.errors import InputError
from duidd.core.support.files.arrays import list_arrays, parts_along
from duidd.core.support.files.stored import StoredArray, in_memory
from duidd.core.support.limits import memory_available
from duidd.core.support.progress import log, progress
from duidd.studies.setup.bench import Bench
from duidd.studies.support.threads import thread_map

_AXES: dict[str, list[tuple[str, ...]]] = {
    "y": [("frame", "data symbol", "subcarrier", "antenna")],
    "h": [
        ("frame", "subcarrier", "antenna", "user"),
        ("frame", "data symbol", "subcarrier", "antenna", "user"),
    ],
    "n0": [("frame",)],
    "err_var": [("frame", "subcarrier", "user")],
    "y_pilots": [("frame", "pilot symbol", "subcarrier", "antenna")],
}
_IN_MEMORY = Path("the capture")


class Capture(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    n0: np.ndarray
    err_var: np.ndarray | None = None
    y_pilots: np.ndarray | None = None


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


def _output_bytes(receiver: Receiver) -> int:
    """What `receive_capture` returns for each frame."""
    link = receiver.link
    return link.shape.users * (5 * link.code.k + 4 * link.shape.n * (2 * len(receiver.stages) - 1))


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


def read_capture(source: Path | Mapping[str, Any], receiver: Receiver) -> Capture:
    """The pilots are read only for a receiver that uses them."""
    path, arrays = named_arrays(source, _AXES)
    link, frame_output_bytes = receiver.link.shape, _output_bytes(receiver)
    if not any(getattr(step, "uses_pilots", False) for step in receiver.steps):
        arrays.pop("y_pilots", None)
    for name in ("y", "h", "n0"):
        if name not in arrays:
            raise InputError(
                f"{path} has no array of numbers '{name}'; a capture needs y, h and n0, and it has: "
                f"{', '.join(dict.fromkeys(each.name for each in arrays.values())) or 'none'}"
            )
    frames = (*arrays["y"].shape, 1)[0]
    if frames == 0:
        raise InputError(f"{path}: 'y' has no frames")
    needed = frames * frame_output_bytes + sum(2 * arrays[name].bytes for name in _AXES if name in arrays)
    require_memory(path, frames, needed)
    sizes = {"frame": frames, "data symbol": link.data_symbols, "subcarrier": link.subcarriers}
    sizes |= {
        "antenna": link.antennas,
        "user": link.users,
        "pilot symbol": len(receiver.link.estimator.pilots.pilot_symbols),
    }
    return Capture(
        **{name: shaped(name, arrays[name], sizes, _AXES[name]) for name in _AXES if name in arrays}
    )


def _samples(capture: Capture, rows: slice, link: LinkShape) -> Samples:
    """A frame far from unit gain is brought near it, by a power of two so that no digit changes."""
    h = capture.h[rows].astype(complex)
    h = h if h.ndim == 5 else h[:, None]
    scale = np.ldexp(1.0, -4 * ((np.frexp(np.abs(h).mean(axis=(1, 2, 3, 4)))[1] + 2) // 4))

    def scaled(values: Any, dtype: type, power: int = 1) -> Any:
        return None if values is None else (values[rows].T * scale**power).T.astype(dtype, order="C")

    err_var, pilots = scaled(capture.err_var, np.float32, 2), scaled(capture.y_pilots, np.complex64)
    return Samples(
        link,
        scaled(capture.y, np.complex64),
        scaled(capture.h, np.complex64).reshape(h.shape),
        scaled(capture.n0, np.float32, 2),
        None if err_var is None else err_var[:, None],
        y_pilots=None if pilots is None else lambda: pilots,
    )


def receive_capture(
    bench: Bench, receiver: Receiver, values: Values, capture: Capture, early_exit: bool
) -> dict[str, np.ndarray]:
    if bench.link.estimated and capture.err_var is None:
        log.info("the capture has no err_var, so its channel is taken as exact")

    def receive(start: int) -> dict[str, np.ndarray]:
        samples = _samples(capture, slice(start, start + size), bench.link.shape)
        reception = receiver.run(bench.new_engine(), samples, values, early_exit, trace := Trace())
        arrays = {
            "info_llr": np.asarray(reception.info),
            "info_bits": (np.asarray(reception.info) > 0).astype(np.uint8),
        }
        for number, stage in enumerate(trace.history, 1):
            arrays[f"stage{number}.detector_llr"] = stage.extrinsic
            if number < len(trace.history):
                arrays[f"stage{number}.decoder_llr"] = stage.posterior
        return arrays

    size, threads = bench.batching(receiver)
    starts, whole = range(0, len(capture.y), size), dict[str, np.ndarray]()
    with progress("receiving", len(capture.y)) as advance:
        for start, part in zip(starts, thread_map(receive, starts, threads), strict=True):
            for name, array in part.items():
                if name not in whole:
                    whole[name] = np.empty((len(capture.y), *array.shape[1:]), array.dtype)
                whole[name][start : start + size] = array
            advance(size)
    return whole
