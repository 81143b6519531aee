"""The HDF5 file in which computed channels are kept."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core import LinkShape
from duidd.core.support.files import atomic

FORMAT = 1
FORMAT_KEY = "duidd_format"
VARIABLE = "h"
# Names that say their axes, for formats without attributes. The first is that of the paper's authors.
NAMED_AXES = {
    "H_Freq_set": "position,antenna,subcarrier",
    "H_Time_Freq_set": "position,antenna,symbol,subcarrier",
}


def frequencies(link: LinkShape) -> np.ndarray:
    """Of the subcarriers, from the carrier."""
    return (np.arange(link.subcarriers) - link.subcarriers // 2) * link.subcarrier_spacing_hz


def write_set(path: Path, h: np.ndarray, origin: Mapping[str, Any], **extras: np.ndarray) -> None:
    """`h` is [position, antenna, subcarrier], or [position, antenna, symbol, subcarrier]."""
    import h5py

    with atomic.replacing(path) as partial, h5py.File(partial, "w") as file:
        file.attrs[FORMAT_KEY], file.attrs["origin"] = FORMAT, json.dumps(origin)
        file[VARIABLE] = h.astype(np.complex64)
        file[VARIABLE].attrs["axes"] = f"position,antenna,{'symbol,' if h.ndim == 4 else ''}subcarrier"
        file.update(extras)
