"""An output file has the format that its name says."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic

ARRAY_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_TEXT = {".json", ".csv", ".tsv", ".tex", ".md"}
_FORMATS = {
    *ARRAY_SUFFIXES,
    *_TEXT,
    *(".toml", ".yaml", ".yml", ".xml", ".html", ".xlsx", ".xls", ".npy", ".parquet", ".zip", ".gz"),
    *(".pkl", ".pickle", ".pt", ".pth", ".keras", ".onnx", ".png", ".pdf", ".svg"),
}


def output_format(path: Path, *suffixes: str) -> str:
    """Which of `suffixes` the name asks for. One that names no format gets the first."""
    suffix = path.suffix.lower()
    if suffix in suffixes:
        return suffix
    if suffix in _FORMATS or (suffix == ".txt" and suffixes[0] not in _TEXT):
        raise InputError(
            f"{path}: this output cannot be a {suffix} file; end its name in {' or '.join(suffixes)}"
        )
    return suffixes[0]


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """MATLAB's names hold no dots, so there `stage1.detector_llr` is a field of the struct `stage1`."""
    suffix = output_format(path, *ARRAY_SUFFIXES)
    with atomic.replacing(path) as partial, partial.open("w+b") as file:
        if suffix == ".npz":
            np.savez(file, allow_pickle=False, **arrays)
        elif suffix == ".mat":
            import scipy.io

            variables: dict[str, Any] = {}
            for name, array in arrays.items():
                struct, _, member = name.rpartition(".")
                (variables.setdefault(struct, {}) if struct else variables)[member] = array
            scipy.io.savemat(file, variables)
        else:
            import h5py

            with h5py.File(file, "w") as tree:
                tree.update(arrays)
