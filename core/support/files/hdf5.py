"""HDF5 files, with the conventions of MATLAB v7.3 and of Octave.

Both store an array's axes in reverse. MATLAB's cell is a dataset of references, and Octave's variable is a
group with a `type` and a `value`. h5py's objects are typed as `Any`, since it is imported only on use.
"""

from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support.files.matlab import NUMBERS, cell
from duidd.core.support.files.stored import Index, StoredArray, Tree, in_memory

_DEEPEST = 20  # links and references can form a loop
_SMALL_BYTES = 2**16  # such members are read at once, since a cell may have very many


def read_hdf5(path: Path, matlab: bool) -> Tree:
    with _open(path) as file:
        return _tree(file, 0, reverse=matlab)


def _open(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking=False)


def _tree(item: Any, depth: int, reverse: bool) -> Tree:
    import h5py

    attributes = {key: _text(value) for key, value in (*item.file.attrs.items(), *item.attrs.items())}
    reverse = reverse or "MATLAB_class" in attributes or "OCTAVE_NEW_FORMAT" in attributes
    if depth > _DEEPEST or attributes.get("MATLAB_empty"):
        return None
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in attributes and "ir" in item:
            return _sparse(item, ("data", "ir", "jc"), int(attributes["MATLAB_sparse"]))
        own = [key for key in item if isinstance(item.get(key, getlink=True), h5py.HardLink)]
        members = {key: _tree(item[key], depth + 1, reverse) for key in own if not key.startswith("#")}
        is_variable = "OCTAVE_NEW_FORMAT" in attributes and "type" in item
        return _octave_variable(item, members.get("value")) if is_variable else members
    if not isinstance(item, h5py.Dataset) or item.shape is None or item.external:
        return None
    if h5py.check_ref_dtype(item.dtype):
        references = item[()].T
        return cell(
            [_tree(item.file[each], depth + 1, reverse) for each in references.flat], references.shape
        )
    return _numbers(item, attributes, reverse, at_once=depth > 1 and item.nbytes < _SMALL_BYTES)


def _octave_variable(group: Any, value: Tree) -> Tree:
    kind = _text(group["type"][()])
    if kind == "cell":
        shape = tuple(group["value/dims"][()][::-1])
        return cell([value[key] for key in sorted(value) if key.startswith("_")], shape, "F")
    if "sparse" in kind:
        return _sparse(group["value"], ("data", "ridx", "cidx"), int(group["value/nr"][()]))
    return None if "string" in kind else value


def _sparse(group: Any, names: tuple[str, str, str], height: int) -> StoredArray:
    """`names` are those of the entries, of their rows, and of where each column starts."""
    import scipy.sparse

    entries, rows, starts = (group[name][()].ravel() for name in names)
    matrix = scipy.sparse.csc_array((entries, rows, starts), (height, len(starts) - 1))
    return in_memory(Path(group.file.filename), matrix)


def _numbers(dataset: Any, attributes: dict[str, Any], reverse: bool, at_once: bool) -> StoredArray | None:
    """None for a dataset of anything else."""
    is_pair = sorted(part[0].lower() for part in dataset.dtype.names or ()) == ["i", "r"]
    if (
        not (is_pair or dataset.dtype.kind in "biufc")
        or attributes.get("MATLAB_class", "double") not in NUMBERS
    ):
        return None
    path, name = Path(dataset.file.filename), dataset.name

    def read(index: Index) -> np.ndarray:
        with _open(path) as file:
            return _values(file[name], reverse, index)

    shape = dataset.shape[::-1] if reverse else dataset.shape
    reader: Any = _values(dataset, reverse, ()).__getitem__ if at_once else read
    return StoredArray(path, shape, dataset.dtype.itemsize, reader, in_pieces=True, attributes=attributes)


def _values(dataset: Any, reverse: bool, index: Index) -> np.ndarray:
    values = np.asarray(dataset[index[::-1] if reverse else index])
    if values.dtype.names:
        imag, real = sorted(values.dtype.names, key=str.lower)
        joined = np.empty(values.shape, np.result_type(values.dtype[real], np.complex64))
        joined.real, joined.imag = values[real], values[imag]
        values = joined
    return values.T if reverse else values


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value
