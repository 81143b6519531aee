"""A recording's slots, from a resource grid or from time samples."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.link.pusch.link import PuschLink
from duidd.core.link.pusch.ofdm import Demodulator
from duidd.core.support.errors import InputError
from duidd.core.support.files.formats import ARRAY_SUFFIXES
from duidd.core.support.progress import log
from duidd.studies.recordings.capture import named_arrays, require_memory, shaped

_AXES: dict[str, list[tuple[str, ...]]] = {
    "y": [
        ("frame", "symbol", "subcarrier", "antenna"),
        ("frame", "allocated symbol", "subcarrier", "antenna"),
    ],
    "h": [("frame", "symbol", "subcarrier", "antenna", "layer"), ("frame", "subcarrier", "antenna", "layer")],
    "n0": [("frame",)],
    "slot": [("frame",)],
}


class Recording(NamedTuple):
    slots: np.ndarray  # [frame]: each one's number
    grid: Callable[[int], np.ndarray]  # of a frame: [symbol, subcarrier, antenna]
    n0: np.ndarray | None = None
    h: np.ndarray | None = None  # [frame, symbol or 1, subcarrier, antenna, layer]


def _slots_a_frame(link: PuschLink) -> int:
    return round(link.shape.subcarrier_spacing_hz / 1500)


def _from_grid(source: Path | Mapping[str, Any], link: PuschLink) -> Recording:
    (path, arrays), shape, user = named_arrays(source, _AXES), link.shape, link.users[0]
    if "y" not in arrays:
        raise InputError(f"{path} has no array of numbers 'y'; it has: {', '.join(arrays) or 'none'}")
    frames = (
        arrays["y"].shape[0]
        if arrays["y"].shape[1:2] != (shape.subcarriers,) or len(arrays["y"].shape) > 3
        else 1
    )
    if frames == 0:
        raise InputError(f"{path}: 'y' has no frames")
    require_memory(
        path,
        frames,
        5 * frames * sum(link.payloads) + sum(2 * arrays[name].bytes for name in _AXES if name in arrays),
    )
    sizes = {"frame": frames, "symbol": SLOT_SYMBOLS, "allocated symbol": len(user.symbols)}
    sizes |= {"subcarrier": shape.subcarriers, "antenna": shape.antennas, "layer": shape.users}
    given = {name: shaped(name, arrays[name], sizes, _AXES[name]) for name in _AXES if name in arrays}
    slots, y, h = given.get("slot", np.full(frames, user.carrier.slot_number)), given["y"], given.get("h")
    if not np.isin(slots, range(_slots_a_frame(link))).all():
        raise InputError(f"{path}: 'slot' must hold whole numbers from 0 to {_slots_a_frame(link) - 1}")
    around = (0, 0) if y.shape[1] == SLOT_SYMBOLS else (user.symbols.start, SLOT_SYMBOLS - user.symbols.stop)
    return Recording(
        slots.real.astype(int),
        lambda frame: np.pad(y[frame], (around, (0, 0), (0, 0))),
        given.get("n0"),
        h if h is None or h.ndim == 5 else h[:, None],
    )


def _open_sigmf(
    path: Path, link: PuschLink, sample_rate: float | None
) -> tuple[int, Callable[[int, int], Any], Any]:
    import sigmf

    try:
        with warnings.catch_warnings(action="ignore"):
            file = sigmf.sigmffile.fromfile(str(path))
        channels, stated = (
            file.get_global_field("core:num_channels", 1),
            file.get_global_field("core:sample_rate"),
        )
        kind, carriers = (
            file.get_global_field("core:datatype"),
            {each.get("core:frequency") for each in file.get_captures()},
        )
        file.read_samples(0, 1)
    except Exception as error:  # the package raises many kinds
        raise InputError(f"{path} is not a readable SigMF recording: {error}") from None
    if channels != link.shape.antennas or not kind.startswith("c"):
        raise InputError(
            f"{path} has {channels} channels of {kind}, but the scenario needs {link.shape.antennas} "
            "complex ones, its antennas"
        )
    if stated and sample_rate and abs(stated / sample_rate - 1) > 1e-6:
        raise InputError(f"{path} states a sample rate of {stated:,.0f} Hz, not {sample_rate:,.0f}")
    for other in carriers - {None, 0, link.shape.carrier_hz}:
        log.warning(
            "%s was recorded at %.0f Hz, but the symbols' phases follow carrier_hz = %.0f",
            path,
            other,
            link.shape.carrier_hz,
        )
    return file.sample_count, file.read_samples, stated or sample_rate


def _open_samples(source: Path | Mapping[str, Any], is_array: bool, antennas: int) -> np.ndarray:
    """[sample, antenna], from an array `y` or from raw complex64 with the antennas interleaved."""
    if is_array:
        path, arrays = named_arrays(source, _AXES)
        if "y" not in arrays:
            raise InputError(f"{path} has no array of numbers 'y'; it has: {', '.join(arrays) or 'none'}")
        sizes = {"sample": max(arrays["y"].shape, default=1), "antenna": antennas}
        y = shaped("y", arrays["y"], sizes, [("sample", "antenna"), ("antenna", "sample")])
        return y if y.shape[1] == antennas else y.T
    assert isinstance(source, Path)
    if not source.is_file() or not (size := source.stat().st_size) or size % (8 * antennas):
        raise InputError(
            f"{source} must be a file of complex64 samples, with {antennas} antennas interleaved"
        )
    return np.memmap(source, "<c8", "r").reshape(-1, antennas)


def read_recording(source: Path | Mapping[str, Any], link: PuschLink, sample_rate: float | None) -> Recording:
    name = source if isinstance(source, Path) else Path("the capture")
    is_array = not isinstance(source, Path) or source.suffix.lower() in (*ARRAY_SUFFIXES, ".npy")
    if is_array and sample_rate is None:
        return _from_grid(source, link)
    if ".sigmf" in name.name.lower() or (not is_array and Path(f"{name}.sigmf-meta").is_file()):
        total, read, sample_rate = _open_sigmf(name, link, sample_rate)
    else:
        samples = _open_samples(source, is_array, link.shape.antennas)
        total, read = len(samples), lambda start, count: samples[start : start + count]
    if sample_rate is None:
        raise InputError(f"{name}: give the rate of its time samples (--sample-rate)")
    demodulator, starts, slots = Demodulator(link.users[0], link.shape, sample_rate), [0], []
    for slot in itertools.count(link.users[0].carrier.slot_number):
        if starts[-1] + demodulator.length(slot) > total:
            break
        starts.append(starts[-1] + demodulator.length(slot))
        slots.append(slot % _slots_a_frame(link))
    if not slots:
        raise InputError(f"{name} has {total:,} samples, but a slot has {demodulator.length(slot):,}")
    if total > starts[-1]:
        log.info("the last %d samples are less than a slot, and are left out", total - starts[-1])
    require_memory(name, len(slots), 5 * len(slots) * sum(link.payloads))

    def grid(frame: int) -> np.ndarray:
        own = np.reshape(read(starts[frame], starts[frame + 1] - starts[frame]), (-1, link.shape.antennas))
        if not np.isfinite(own).all():
            raise InputError(f"{name} holds NaN or infinity, first in frame {frame}; is it complex64?")
        return demodulator.grid(own.astype(complex), slots[frame])

    return Recording(np.array(slots), grid)
