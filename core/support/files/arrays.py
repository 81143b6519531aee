"""The numeric arrays in a file of NumPy, MATLAB, Octave or HDF5."""

import functools
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files import hdf5, matlab
from duidd.core.support.files.stored import Index, StoredArray, Tree, in_memory, leaves, loaded_whole, reading

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


def _read_tree(path: Path) -> Tree:
    """The format is told by the content, not by the file's name. None if it is none of them."""
    with path.open("rb") as file:
        head = file.read(520)
    if _HDF5_MARK in (head[:8], head[512:]):
        return hdf5.read_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: _read_npy(path)}
    if head.startswith(b"PK"):
        return _read_npz(path)
    if head.startswith(b"Octave-1-") or (head.startswith(b"\x1f\x8b") and path.suffix.lower() != ".npz"):
        raise InputError(f"{path} is gzipped or in Octave's own binary format; unpack it, or use save -v7")
    if re.search(rb"# name: \w+\s+# type: ", head):
        return matlab.read_octave_text(path)
    is_v4 = path.suffix.lower() == ".mat" and len(head) > 20 and head[1:4] == bytes(3)
    return matlab.read_mat(path) if is_v4 or head[126:128] in (b"IM", b"MI") else None


def find_arrays(path: Path) -> dict[str, StoredArray] | None:
    """By name, with real and imaginary parts also joined. None for a file of another kind."""
    with reading(path):
        if (tree := _read_tree(path)) is None:
            return None
        arrays = {array.name: array for array in leaves(tree)}
    return arrays | {array.name: array for array in _joined(arrays) if array.name not in arrays}


def list_arrays(path: Path) -> dict[str, StoredArray]:
    if (arrays := find_arrays(path)) is None:
        raise InputError(f"{path} is not a MATLAB, Octave, .npy, .npz or HDF5 file")
    return arrays


def named_array(arrays: dict[str, StoredArray], name: str, path: Path) -> StoredArray:
    """In any letter case, and with `/` or `.` between a group and its member."""

    def spelling(text: str) -> str:
        return re.sub(r"\{[:,]+\}|\([:,]+\)", "", text).strip().lstrip("/").replace("/", ".")

    matches = [key for key in arrays if spelling(key) == spelling(name)] or [
        key for key in arrays if spelling(key).lower() == spelling(name).lower()
    ]
    inside = [key for key in arrays if key.lower().startswith(spelling(name).lower() + ".")]
    matches = matches or [key for key in inside if len(inside) == 1 or arrays[key].is_complex()]
    if len(matches) != 1:
        raise InputError(f"{path}: {unknown('variable', name, inside or arrays)}")
    return arrays[matches[0]]


def _joined(arrays: dict[str, StoredArray]) -> Iterator[StoredArray]:
    """`H_real` with `H_imag` as `H`, and likewise `Hr`, `realH` or `H.re`."""
    lowered = {name.lower(): array for name, array in arrays.items()}
    for real in arrays.values():
        for partner, whole in _partner_names(real.name):
            imag = lowered.get(partner.lower())
            if imag and imag.shape == real.shape and not (real.is_complex() or imag.is_complex()):
                read = functools.partial(_read_parts, real, imag)
                attributes = real.attributes | {"parts": (real.name, imag.name)}
                yield replace(
                    real, name=whole, item_bytes=2 * real.item_bytes, _read=read, attributes=attributes
                )


def _partner_names(name: str) -> Iterator[tuple[str, str]]:
    """If `name` is that of a real part: those of the imaginary part and of the whole."""
    for word, partner in _PARTS:
        for found in re.finditer(word, name.lower()):
            before, after = name[: found.start()], name[found.end() :]
            if len(word) > 1 or not (before[-1:].isalpha() and after[:1].isalpha()):
                yield (
                    before + partner + after,
                    re.sub(r"([_.])[_.]", r"\1", before + after).strip("_.") or "h",
                )


def _read_parts(real: StoredArray, imag: StoredArray, index: Index) -> np.ndarray:
    return real.read(index) + np.complex64(1j) * imag.read(index)


def parts_along(array: StoredArray, axis: int) -> StoredArray:
    """A real array whose `axis` holds the real and the imaginary part, as a complex one."""

    def read(index: Index) -> np.ndarray:
        real, imag = np.moveaxis(array.read((*index[:axis], slice(2), *index[axis:])), axis, 0)
        return real + np.complex64(1j) * imag

    shape = array.shape[:axis] + array.shape[axis + 1 :]
    return replace(array, shape=shape, item_bytes=2 * array.item_bytes, _read=read)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _read_npy(path: Path) -> StoredArray:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "biufc":
        content = "Python objects, which only pickle could load" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{path} holds {content}; save an array of numbers")

    def read(index: Index) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    return StoredArray(path, shape, dtype.itemsize, read, in_pieces=True)


def _read_npz(path: Path) -> Tree:
    def load(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    with zipfile.ZipFile(path) as archive:
        members = (member for member in archive.namelist() if member.endswith(".npy"))
        headers = {member.removesuffix(".npy"): _npy_header(archive.open(member)) for member in members}
    if {"format", "shape", "data"} <= headers.keys():
        import scipy.sparse

        return {path.stem: in_memory(path, scipy.sparse.load_npz(path))}
    sizes = {
        name: (shape, dtype.itemsize) for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"
    }
    return loaded_whole(path, sizes, load)
