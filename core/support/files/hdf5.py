"""HDF5 files, with the conventions of MATLAB v7.3 and of Octave."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support.files.matlab import NUMBERS, cell
from duidd.core.support.files.stored import Index, StoredArray, Tree, in_memory

_DEEPEST = 20  # links and references can form a loop


def read_hdf5(path: Path, matlab: bool) -> Tree:
    import h5py

    def read(name: str, reverse: bool, index: Index) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            return _values(file[name], reverse, index)

    def convert(item: Any, depth: int, reverse: bool) -> Tree:
        attributes = {key: _text(value) for key, value in (*item.file.attrs.items(), *item.attrs.items())}
        reverse = reverse or "MATLAB_class" in attributes or "OCTAVE_NEW_FORMAT" in attributes
        if depth > _DEEPEST or attributes.get("MATLAB_empty"):
            return None
        if isinstance(item, h5py.Group):
            return group(item, attributes, depth, reverse)
        if not isinstance(item, h5py.Dataset) or item.shape is None or item.external:
            return None
        if h5py.check_ref_dtype(item.dtype):
            references = item[()].T
            return cell(
                [convert(item.file[each], depth + 1, reverse) for each in references.flat], references.shape
            )
        is_pair = sorted(part[0].lower() for part in item.dtype.names or ()) == ["i", "r"]
        if (
            not (is_pair or item.dtype.kind in "biufc")
            or attributes.get("MATLAB_class", "double") not in NUMBERS
        ):
            return None
        shape = item.shape[:: -1 if reverse else 1]
        reader: Any = functools.partial(read, item.name, reverse)
        if item.nbytes < 2**16 and depth > 1:  # a cell may have very many small members
            reader = _values(item, reverse, ()).__getitem__
        return StoredArray(path, "", shape, item.dtype.itemsize, True, reader, attributes)

    def group(item: Any, attributes: dict[str, Any], depth: int, reverse: bool) -> Tree:
        import scipy.sparse

        if "MATLAB_sparse" in attributes and "ir" in item:
            shape = int(attributes["MATLAB_sparse"]), len(item["jc"]) - 1
            return in_memory(
                path, scipy.sparse.csc_array((item["data"][()], item["ir"][()], item["jc"][()]), shape)
            )
        links = {key: item.get(key, getlink=True) for key in item if not key.startswith("#")}
        members = {
            key: convert(item[key], depth + 1, reverse)
            for key, link in links.items()
            if isinstance(link, h5py.HardLink)
        }
        if "OCTAVE_NEW_FORMAT" not in attributes or "type" not in item:
            return members
        kind = _text(item["type"][()])
        value: Any = members.get("value")
        if kind == "cell":
            shape = tuple(item["value/dims"][()][::-1])
            return cell([value[key] for key in sorted(value) if key.startswith("_")], shape, "F")
        if "sparse" in kind:
            data, rows, starts, height, width = (
                item[f"value/{key}"][()] for key in ("data", "ridx", "cidx", "nr", "nc")
            )
            return in_memory(
                path, scipy.sparse.csc_array((data.ravel(), rows.ravel(), starts.ravel()), (height, width))
            )
        return None if "string" in kind else value

    with h5py.File(path, "r", locking=False) as file:
        return convert(file, 0, matlab)


def _values(dataset: Any, reverse: bool, index: Index) -> np.ndarray:
    values = np.asarray(dataset[index[::-1] if reverse else index])
    if values.dtype.names:
        real, imag = sorted(values.dtype.names, key=lambda part: not part.lower().startswith("r"))
        joined = np.empty(values.shape, np.result_type(values.dtype[real], np.complex64))
        joined.real, joined.imag = values[real], values[imag]
        values = joined
    return values.T if reverse else values


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value
