"""From what a user names as a recording to its time samples or its grids."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.scenario.scenario import Recording
from duidd.core.support.errors import InputError
from duidd.core.support.files.formats import ARRAY_SUFFIXES
from duidd.core.support.files.stored import StoredArray
from duidd.studies.radio.formats.grids import BESIDE, RATE_NAMES, as_waveform, samples_among
from duidd.studies.radio.formats.sigmf import open_sigmf
from duidd.studies.radio.formats.waveforms import Datatype, SideBySide, Waveform, open_raw
from duidd.studies.support.named_arrays import named_arrays

Source = Sequence[Path] | Mapping[str, Any]


class GridFile(NamedTuple):
    """The arrays of a file that holds resource grids."""

    path: Path
    arrays: Mapping[str, StoredArray]


def open_source(source: Source, keys: Recording, antennas: int, width: int) -> Waveform | GridFile:
    """For a carrier of `width` resource blocks. Opening reads no samples."""
    asked = None if keys.datatype is None else Datatype.required(keys.datatype, "the datatype")
    if isinstance(source, Mapping):
        names = ["y", *BESIDE] if "y" in source else [str(name).lower() for name in source]
        return _among_arrays(*named_arrays(source, names), keys, antennas, width)
    if len(source) == 1 and _is_arrays(source[0]):
        return _among_arrays(*named_arrays(source[0], ()), keys, antennas, width)
    if not source or antennas % len(source):
        raise InputError(
            f"{len(source)} files cannot hold the scenario's {antennas} antennas in equal shares"
        )
    parts = [_waveform(path, antennas // len(source), asked) for path in source]
    return parts[0] if len(parts) == 1 else SideBySide(source[0], parts)


def _among_arrays(
    path: Path, arrays: Mapping[str, StoredArray], keys: Recording, antennas: int, width: int
) -> Waveform | GridFile:
    """They are time samples if a sample rate is given, or if they are long and the file states one."""
    if keys.datatype:
        raise InputError(f"{path} holds arrays, which have their own type; leave out the datatype")
    samples, rate = samples_among(arrays, path), _stated_rate(arrays)
    if keys.sample_rate or (rate and max(samples.shape) > 12 * width * SLOT_SYMBOLS):
        waveform = as_waveform(samples, antennas)
        waveform.rate = rate
        return waveform
    if keys.start_sample is not None:
        raise InputError(f"{path} is read as a grid, which has no start_sample; give --sample-rate too")
    return GridFile(path, arrays)


def _stated_rate(arrays: Mapping[str, StoredArray]) -> float | None:
    rates = [
        arrays[name].read().real.item()
        for name in RATE_NAMES
        if name in arrays and np.prod(arrays[name].shape) == 1
    ]
    return rates[0] if rates and 1e3 <= rates[0] <= 1e11 else None


def _is_arrays(path: Path) -> bool:
    return path.suffix.lower() in (*ARRAY_SUFFIXES, ".npy")


def _waveform(path: Path, antennas: int, datatype: Datatype | None) -> Waveform:
    if _is_arrays(path):
        return as_waveform(samples_among(named_arrays(path, ())[1], path), antennas)
    return open_sigmf(path, datatype) or open_raw(path, antennas, datatype)
