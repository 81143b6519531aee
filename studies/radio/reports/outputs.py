"""What `receive` writes, a batch at a time, so that memory does not grow with a recording's length.

Only a whole result replaces a file. The part that an interrupted run has decoded goes beside it.
"""

import contextlib
import math
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import write_arrays
from duidd.core.support.files.named_arrays import require_memory
from duidd.core.support.progress import log
from duidd.studies.radio.reports.table import HEADER, rows_of

_IN_MEMORY_BYTES = 2**28  # of payloads and their LLRs; more go to the file alone
_PIECE_BYTES = 2**24


def place_of_part(out: Path) -> Path:
    """Where a result is kept while it is not whole: at `out`, unless that would replace a file."""
    target = out.resolve() if out.is_symlink() else out
    return target.with_name(f"{target.stem}.partial{out.suffix}") if target.is_file() else out


class _Spool:
    """An array that grows along its first axis, in a temporary file."""

    def __init__(self, like: np.ndarray, store: IO[bytes]) -> None:
        self.dtype, self.row, self.store = like.dtype, like.shape[1:], store

    def pieces(self, frames: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each with its first frame."""
        self.store.seek(0)
        size = self.dtype.itemsize * math.prod(self.row)
        for start in range(0, frames, most := max(1, _PIECE_BYTES // size)):
            piece = self.store.read(min(most, frames - start) * size)
            yield start, np.frombuffer(piece, self.dtype).reshape(-1, *self.row)


class Output:
    """A context that takes arrays [frame, …], and is closed by `finish`. After an error it keeps the part.

    Attributes:
        frames: That have been added.
    """

    def __init__(self, out: Path | None, suffix: str | None, name: Path, expected: int) -> None:
        """`suffix` is the format of `out`; `name` and the `expected` frames are the input's."""
        self._out, self._suffix, self._name, self._expected = out, suffix, name, expected
        self._part = place_of_part(out) if out else Path(tempfile.gettempdir())
        self._files, self.frames = contextlib.ExitStack(), 0
        self._kept: dict[str, np.ndarray] = {}  # the arrays that stay in memory, with room for more frames
        self._spools: dict[str, _Spool] = {}  # of all, if the payloads are too large for that
        self._table: IO[str] | None = None
        self._is_finishing = False

    def __enter__(self) -> "Output":
        return self

    def add(self, arrays: Mapping[str, np.ndarray]) -> int:
        """Returns the frames that they have."""
        frames = len(next(iter(arrays.values())))
        with atomic.naming(self._part):
            if not self.frames:
                self._begin(arrays)
            for name, kept in self._kept.items():
                if len(kept) < self.frames + frames:
                    self._kept[name] = np.concatenate([kept, kept[: len(kept) // 8], arrays[name]])
                self._kept[name][self.frames : self.frames + frames] = arrays[name]
            for name, spool in self._spools.items():
                spool.store.write(arrays[name].tobytes())
            if self._table:
                self._write_rows(rows_of(arrays))
        self.frames += frames
        return frames

    def _begin(self, first: Mapping[str, np.ndarray]) -> None:
        sizes = {name: self._expected * array[0].nbytes for name, array in first.items()}
        payloads = {name: size for name, size in sizes.items() if ".payload" in name}
        is_large = bool(self._out) and sum(payloads.values()) > _IN_MEMORY_BYTES
        if is_large and self._suffix == ".mat":
            gib = sum(payloads.values()) / 2**30
            raise InputError(f"{self._out}: the payloads take {gib:.1f} GiB; write them as .h5, .npz or .csv")
        in_memory = {name: size for name, size in sizes.items() if not (is_large and name in payloads)}
        require_memory(self._name, self._expected, 2 * sum(in_memory.values()))
        self._kept = {
            name: np.empty((self._expected, *first[name].shape[1:]), first[name].dtype) for name in in_memory
        }
        if is_large and self._suffix != ".csv":
            for name, array in first.items():
                store = tempfile.TemporaryFile(dir=self._part.resolve().parent)  # noqa: SIM115
                self._spools[name] = _Spool(array, self._files.enter_context(store))
        if self._suffix == ".csv":
            self._table = self._files.enter_context(self._part.open("w", encoding="utf-8", newline=""))
            self._write_rows([HEADER])

    def _write_rows(self, rows: Iterable[Iterable[Any]]) -> None:
        """The file is whole after every batch. No cell needs quotes, and `csv` is slow on long payloads."""
        assert self._table
        self._table.write("".join(",".join(map(str, row)) + "\n" for row in rows))
        self._table.flush()

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """What an array file holds; without the payloads if they are very large."""
        return {name: kept[: self.frames] for name, kept in self._kept.items()}

    def finish(self) -> None:
        """All frames are there, so the result takes its place."""
        self._is_finishing = True
        if self._out and self._table:
            with atomic.naming(self._out):
                self._table.close()
                if self._part != self._out:
                    self._part.replace(self._out.resolve())
        elif self._out:
            self._write_arrays(self._out)

    def __exit__(self, *error: Any) -> None:
        with atomic.naming(self._part), self._files:
            if self._out and self.frames and not self._is_finishing:
                if not self._table:
                    self._write_arrays(self._part)
                earlier = f", and {self._out} is as it was" if self._part != self._out else ""
                log.warning(
                    "%s has the %d frames that were decoded before it stopped%s; another run starts afresh",
                    *(self._part, self.frames, earlier),
                )

    def _write_arrays(self, path: Path) -> None:
        if not self._spools:
            write_arrays(path, self.arrays)
            return
        with atomic.replacing(path) as partial:
            (_write_npz if self._suffix == ".npz" else _write_hdf5)(partial, self._spools, self.frames)


def _write_npz(path: Path, arrays: Mapping[str, _Spool], frames: int) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": (frames, *array.row)}
                np.lib.format.write_array_header_1_0(member, header)
                for _, piece in array.pieces(frames):
                    member.write(piece.tobytes())


def _write_hdf5(path: Path, arrays: Mapping[str, _Spool], frames: int) -> None:
    import h5py

    with h5py.File(path, "w") as tree:
        for name, array in arrays.items():
            dataset = tree.create_dataset(name, (frames, *array.row), array.dtype)
            for start, piece in array.pieces(frames):
                dataset[start : start + len(piece)] = piece
