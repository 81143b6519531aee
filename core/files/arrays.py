"""The numeric arrays in a .mat, .npy, .npz or HDF5 file: shapes first, values only when asked for."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from duidd.core import limits
from duidd.core.errors import InputError

Index = tuple[slice, ...]
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class StoredArray:
    """Axes are as the program that saved it showed them: MATLAB v7.3's reversal is undone."""

    path: Path
    name: str
    shape: tuple[int, ...]
    item_bytes: int
    in_pieces: bool  # a part can be read without loading the whole
    _read: Callable[[Index], np.ndarray]
    attributes: dict[str, Any] = field(default_factory=dict)

    def require_within(self, most: int) -> None:
        if (size := math.prod(self.shape) * self.item_bytes) > most:
            hint = (
                "" if self.in_pieces else "; a larger channel set can be saved as HDF5, .npy or MATLAB v7.3"
            )
            raise InputError(
                f"{self.path}: '{self.name}' of shape {self.shape} takes {size / 2**30:,.1f} GiB, "
                f"over the limit of {most / 2**30:g} GiB{hint}"
            )

    def read(self, index: Index = ()) -> np.ndarray:
        self.require_within(
            limits.ARRAY_ON_DISK_BYTES if index and self.in_pieces else limits.ARRAY_IN_MEMORY_BYTES
        )
        with _reading(self.path):
            return self._read(index)

    def is_complex(self) -> bool:
        return np.iscomplexobj(self.read((slice(1),) * len(self.shape)))


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {path}: {reason}") from None


def list_arrays(path: Path) -> dict[str, StoredArray]:
    """The format is told by the content, not by the file's name."""
    with _reading(path):
        with path.open("rb") as file:
            head = file.read(520)
        if _HDF5_MARK in (head[:8], head[512:]):
            found = list(_in_hdf5(path, matlab=head.startswith(b"MATLAB")))
        elif head.startswith(b"\x93NUMPY"):
            found = list(_in_npy(path))
        elif head.startswith(b"PK"):
            found = list(_in_npz(path))
        elif head[126:128] in (b"IM", b"MI"):
            found = list(_in_mat(path))
        else:
            raise InputError(f"{path} is not a MATLAB (v5 to v7.3), .npy, .npz or HDF5 file")
    return {array.name: array for array in found}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        file
    )
    return shape, dtype


def _in_npy(path: Path) -> Iterator[StoredArray]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "iufc":
        content = (
            "Python objects, which only pickle could load" if dtype.hasobject else f"values of type {dtype}"
        )
        raise InputError(f"{path} holds {content}; save an array of numbers")

    def read(index: Index) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    yield StoredArray(path, path.stem, shape, dtype.itemsize, True, read)


def _whole(load: Callable[[str], np.ndarray], name: str) -> Callable[[Index], np.ndarray]:
    return lambda index: np.asarray(load(name)[index])


def _in_npz(path: Path) -> Iterator[StoredArray]:
    @functools.lru_cache(maxsize=1)
    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            if dtype.kind in "iufc":
                yield StoredArray(path, member[:-4], shape, dtype.itemsize, False, _whole(load, member[:-4]))


def _in_mat(path: Path) -> Iterator[StoredArray]:
    import scipy.io

    @functools.lru_cache(maxsize=1)
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind in _MATLAB_NUMBERS:
            yield StoredArray(path, name, shape, 8 if kind == "single" else 16, False, _whole(load, name))


def _in_hdf5(path: Path, matlab: bool) -> Iterator[StoredArray]:
    import h5py

    def read(name: str, reverse: bool, index: Index) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            values = np.asarray(file[name][index[::-1] if reverse else index])
        if values.dtype.names:
            real, imag = sorted(values.dtype.names, key=lambda part: not part.lower().startswith("r"))
            joined = np.empty(values.shape, np.result_type(values.dtype[real], np.complex64))
            joined.real, joined.imag = values[real], values[imag]
            values = joined
        return values.T if reverse else values

    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if (
                not isinstance(item, h5py.Dataset)
                or name.startswith("#")
                or item.shape is None
                or item.external
            ):
                continue
            attributes = {key: _text(value) for key, value in (*file.attrs.items(), *item.attrs.items())}
            is_pair = sorted(part[0].lower() for part in item.dtype.names or ()) == ["i", "r"]
            if (is_pair or item.dtype.kind in "iufc") and attributes.get(
                "MATLAB_class", "double"
            ) in _MATLAB_NUMBERS:
                reverse = matlab or "MATLAB_class" in attributes
                reader, shape = functools.partial(read, name, reverse), item.shape[:: -1 if reverse else 1]
                yield StoredArray(path, name, shape, item.dtype.itemsize, True, reader, attributes)


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value
