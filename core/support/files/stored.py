"""An array in a file: its shape first, its values only when they are asked for."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support import limits
from duidd.core.support.errors import InputError

Index = tuple[slice, ...]
# A StoredArray, a struct as a dict of trees, a cell as an array of trees, or None for anything else.
Tree = Any


@dataclass(frozen=True)
class StoredArray:
    """Axes are as the program that saved it showed them: MATLAB v7.3's reversal is undone."""

    path: Path
    shape: tuple[int, ...]
    item_bytes: int
    _read: Callable[[Index], np.ndarray]
    name: str = ""  # `leaves` gives it
    in_pieces: bool = False  # a part can be read without loading the whole
    attributes: dict[str, Any] = field(default_factory=dict)
    holder: str = ""  # "cell" or "struct", if it comes out of one
    stacked: int = 0  # leading axes that run over a cell's or a struct array's members
    sparse: Callable[[], Any] | None = None  # gives it as a SciPy matrix, if that is how it is stored

    def __str__(self) -> str:
        return f"'{self.name}' of shape {self.shape}" + (f" (from a {self.holder})" if self.holder else "")

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.item_bytes

    def require_within(self, most: int) -> None:
        if self.bytes > most:
            hint = "" if self.in_pieces else "; a larger set can be saved as HDF5, .npy or MATLAB v7.3"
            raise InputError(
                f"{self.path}: {self} takes {self.bytes / 2**30:,.1f} GiB, over the limit of "
                f"{most / 2**30:g} GiB{hint}"
            )

    def read(self, index: Index = ()) -> np.ndarray:
        self.require_within(
            limits.ARRAY_ON_DISK_BYTES if index and self.in_pieces else limits.ARRAY_IN_MEMORY_BYTES
        )
        with reading(self.path):
            return self._read((*index, *[slice(None)] * (len(self.shape) - len(index))))

    def is_complex(self) -> bool:
        return np.iscomplexobj(self.read((slice(1),) * len(self.shape)))


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {path}: {reason}") from None


def in_memory(path: Path, values: Any) -> StoredArray:
    """Of a NumPy array or a SciPy sparse matrix."""
    if hasattr(values, "tocsr"):
        rows = values.tocsr
        return StoredArray(path, values.shape, 8, lambda index: rows()[index].toarray(), sparse=rows)
    return StoredArray(path, values.shape, values.itemsize, values.__getitem__)


def loaded_whole(
    path: Path, sizes: Mapping[str, tuple[tuple[int, ...], int]], load: Callable[[str], Any]
) -> dict[str, Tree]:
    """Of a format that loads only whole arrays. `sizes` has each one's shape, and the bytes of an entry."""
    recent = functools.lru_cache(maxsize=2)(load)  # a real and an imaginary part

    def read(name: str, index: Index) -> np.ndarray:
        return np.asarray(recent(name)[index])

    return {name: StoredArray(path, *size, functools.partial(read, name)) for name, size in sizes.items()}


def leaves(tree: Tree, name: str = "") -> Iterator[StoredArray]:
    """A struct's fields get dotted names.

    A cell's members are stacked if they are alike, else numbered from 1.
    """
    if isinstance(tree, StoredArray):
        yield replace(tree, name=name)
    elif isinstance(tree, Mapping):
        for key, member in tree.items():
            for leaf in leaves(member, f"{name}.{key}" if name else key):
                yield replace(leaf, holder=leaf.holder or ("struct" if name else ""))
    elif isinstance(tree, np.ndarray):
        members = [{leaf.name: leaf for leaf in leaves(member, name)} for member in tree.flat]
        for key in dict.fromkeys(key for member in members for key in member):
            found = {number: member[key] for number, member in enumerate(members, 1) if key in member}
            shapes = {leaf.shape for leaf in found.values() if 0 not in leaf.shape}
            if len(shapes) == 1:
                yield _stack([member.get(key) for member in members], tree.squeeze().shape)
                continue
            for number, leaf in found.items():
                yield replace(leaf, name=f"{name}{{{number}}}{key.removeprefix(name)}", holder="cell")


def _stack(members: Sequence[StoredArray | None], grid: tuple[int, ...]) -> StoredArray:
    """An empty member reads as NaN."""
    filled = [member if member and 0 not in member.shape else None for member in members]
    first, numbers = next(filter(None, filled)), np.arange(len(members)).reshape(grid)

    def read(index: Index) -> np.ndarray:
        chosen, inner = numbers[index[: len(grid)]], index[len(grid) :]
        blank = np.full_like(first.read(inner), np.nan, np.float32)
        parts = [member.read(inner) if (member := filled[number]) else blank for number in np.ravel(chosen)]
        return np.array(parts).reshape(*np.shape(chosen), *blank.shape)

    holder = first.holder or "cell"
    if not grid:
        return replace(first, holder=holder)
    stacked = len(grid) + first.stacked
    return replace(
        first, shape=(*grid, *first.shape), _read=read, holder=holder, stacked=stacked, sparse=None
    )
