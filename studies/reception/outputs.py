"""What `receive` writes of a recording, a slot at a time, so that memory does not grow with its length."""

import contextlib
import csv
import math
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import ARRAY_SUFFIXES, output_format, write_arrays
from duidd.core.support.progress import log
from duidd.studies.recordings.decoding import Block, Decoded
from duidd.studies.recordings.grants import Schedule
from duidd.studies.support.named_arrays import require_memory

SUFFIXES = (*ARRAY_SUFFIXES, ".csv")
MEASUREMENTS = ("sinr_db", "evm", "frequency_offset_hz", "timing_offset_s")
_IN_MEMORY_BYTES = 2**28  # of payloads and their LLRs; more go to the file alone
_PIECE_BYTES = 2**24


def hexadecimal(bits: np.ndarray) -> str:
    """The first bit is highest, and zeros fill up the last octet."""
    return np.packbits(bits).tobytes().hex()


class _Rows:
    """A CSV file that is whole after every slot. An earlier file stays until this one is closed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._growing = path.with_suffix(f".partial{path.suffix}") if path.is_file() else path
        self._file: IO[str] | None = None

    def add(self, decoded: Decoded) -> None:
        with atomic.naming(self._growing):
            if self._file is None:
                self._file = self._growing.open("w", encoding="utf-8", newline="")
                self._write(
                    [["slot", "n_rnti", "crc_ok", "present", *MEASUREMENTS, "slot_number", "payload"]]
                )
            self._write([self._row(decoded, block) for block in decoded.blocks])

    def _write(self, rows: list[list[Any]]) -> None:
        assert self._file
        csv.writer(self._file, lineterminator="\n").writerows(rows)
        self._file.flush()

    def _row(self, decoded: Decoded, block: Block) -> list[Any]:
        measured = [f"{getattr(block, name):.5g}" if block.present else "" for name in MEASUREMENTS]
        payload = "" if block.payload_llr is None else hexadecimal(block.payload_llr > 0)
        verdict = int(block.crc_ok), int(block.present)
        return [
            decoded.slot.index,
            block.grant.user.n_rnti,
            *verdict,
            *measured,
            decoded.slot.number,
            payload,
        ]

    def close(self) -> None:
        if self._file:
            with atomic.naming(self._path):
                self._file.close()
                self._growing.replace(self._path.resolve() if self._growing != self._path else self._path)


class _Spool:
    """An array that grows along its first axis, in a temporary file."""

    def __init__(self, folder: Path | None, like: np.ndarray) -> None:
        self.file, self.like, self.frames = tempfile.TemporaryFile(dir=folder), like, 0  # noqa: SIM115

    def pieces(self) -> Iterator[np.ndarray]:
        self.file.seek(0)
        rows = max(1, _PIECE_BYTES // max(self.like.nbytes, 1))
        for start in range(0, self.frames, rows):
            count = min(rows, self.frames - start)
            yield np.frombuffer(self.file.read(count * self.like.nbytes), self.like.dtype).reshape(
                count, *self.like.shape
            )


class Results:
    """Use it as a context: on the way out, even by an error, the file gets all that was added.

    Attributes:
        arrays: Afterwards, what an array file holds; without the payloads if they are very large.
    """

    def __init__(self, schedule: Schedule, frames: int, out: Path | None) -> None:
        self._schedule, self._out, self.arrays = schedule, out, dict[str, np.ndarray]()
        self._suffix = output_format(out, *SUFFIXES) if out else None
        self._rows = _Rows(out) if out and self._suffix == ".csv" else None
        self._spools: dict[str, _Spool] = {}
        needed = 5 * frames * sum(schedule.largest_payloads)
        self._is_large = bool(out) and needed > _IN_MEMORY_BYTES
        if self._is_large and self._suffix == ".mat":
            raise InputError(
                f"{out}: the payloads take {needed / 2**30:.1f} GiB; write them as .h5, .npz or .csv"
            )
        if not out:
            require_memory(Path("the recording"), frames, 2 * needed)
        self.frames = 0

    def __enter__(self) -> "Results":
        return self

    def add(self, decoded: Decoded) -> None:
        if self._rows:
            self._rows.add(decoded)
        folder = self._out.resolve().parent if self._out and self._is_large else None
        with atomic.naming(self._out or Path(tempfile.gettempdir())):
            for name, row in self._arrays_of(decoded):
                spool = self._spools.get(name) or self._spools.setdefault(name, _Spool(folder, row))
                spool.file.write(row.tobytes())
        self.frames += 1

    def _arrays_of(self, decoded: Decoded) -> Iterator[tuple[str, np.ndarray]]:
        blocks, missing = decoded.blocks, self._schedule.columns - len(decoded.blocks)

        def by_user(values: list[Any], filling: Any) -> np.ndarray:
            return np.array(values + [filling] * missing, type(filling))

        for name in ("crc_ok", "present", *MEASUREMENTS):
            yield (
                name,
                by_user(
                    [getattr(block, name) for block in blocks], math.nan if name in MEASUREMENTS else False
                ),
            )
        yield "n_rnti", by_user([block.grant.user.n_rnti for block in blocks], 0)
        yield "payload_bits", by_user([block.size for block in blocks], 0)
        yield "n0", np.array(np.mean([block.n0 for block in blocks]))
        yield "slot", np.array(decoded.slot.number)
        yield "slot_index", np.array(decoded.slot.index)
        for column, size in enumerate(
            () if self._is_large and self._rows else self._schedule.largest_payloads
        ):
            llr = np.zeros(size, np.float32)
            if column < len(blocks) and (own := blocks[column].payload_llr) is not None:
                llr[: len(own)] = own
            yield f"user{column + 1}.payload_llr", llr
            yield f"user{column + 1}.payload", (llr > 0).view(np.uint8)

    def __exit__(self, kind: type[BaseException] | None, *rest: Any) -> None:
        with contextlib.ExitStack() as stack:
            for spool in self._spools.values():
                stack.enter_context(spool.file)
                spool.frames = self.frames
            if not self.frames:
                return
            kept = {name: each for name, each in self._spools.items() if not (self._is_large and "." in name)}
            self.arrays = {name: np.concatenate(list(spool.pieces())) for name, spool in kept.items()}
            if self._rows:
                self._rows.close()
            elif self._out and self._is_large:
                self._write_in_pieces(self._out)
            elif self._out:
                write_arrays(self._out, self.arrays)
        if kind and self._out:
            log.warning("%s has the %d slots that were decoded before it stopped", self._out, self.frames)

    def _write_in_pieces(self, path: Path) -> None:
        import h5py

        with atomic.replacing(path) as partial:
            if self._suffix == ".npz":
                with zipfile.ZipFile(partial, "w") as archive:
                    for name, spool in self._spools.items():
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            header = {"descr": spool.like.dtype.str, "fortran_order": False}
                            np.lib.format.write_array_header_1_0(
                                member, header | {"shape": (self.frames, *spool.like.shape)}
                            )
                            for piece in spool.pieces():
                                member.write(piece.tobytes())
                return
            with h5py.File(partial, "w") as tree:
                for name, spool in self._spools.items():
                    dataset, start = (
                        tree.create_dataset(name, (self.frames, *spool.like.shape), spool.like.dtype),
                        0,
                    )
                    for piece in spool.pieces():
                        dataset[start : start + len(piece)] = piece
                        start += len(piece)
