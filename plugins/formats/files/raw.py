"""Time samples in files of nothing else, and in several files side by side."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from duidd.core import InputError, Request, TimeSamples
from duidd.core.support.files.datatypes import Datatype
from duidd.core.support.files.stored import reading
from duidd.core.support.progress import log


class RawFile(TimeSamples):
    """The antennas are interleaved. `offsets` has the byte at which each run begins."""

    def __init__(
        self, path: Path, datatype: Datatype, antennas: int, runs: Sequence[range], offsets: Sequence[int]
    ) -> None:
        super().__init__(path, antennas, runs, [path])
        self._path, self._datatype, self._offsets = path, datatype, offsets

    def piece(self, run: int, first: int, count: int) -> np.ndarray:
        parts, part = 2 * self.antennas, self._datatype.part
        with reading(self._path):
            values = np.fromfile(
                self._path, part, count * parts, offset=self._offsets[run] + first * parts * part.itemsize
            )
            return self._datatype.as_complex(values).reshape(count, self.antennas).T


def whole_samples(path: Path, size: int, datatype: Datatype, antennas: int) -> int:
    """In `size` bytes."""
    count, rest = divmod(max(size, 0), 2 * datatype.part.itemsize * antennas)
    if not count:
        raise InputError(f"{path} holds no samples of {datatype.name} on {antennas} antennas")
    if rest:
        log.warning(
            "%s is cut off within sample %s, which is left out; or it is not %s on %d antennas",
            *(path, f"{count:,}", datatype.name, antennas),
        )
    return count


class SideBySide(TimeSamples):
    """Several files that began at one instant, each with some of the antennas."""

    def __init__(self, name: Path, parts: Sequence[TimeSamples]) -> None:
        shortest = min(parts, key=lambda part: part.length)
        files = [path for part in parts for path in part.files]
        super().__init__(name, sum(part.antennas for part in parts), shortest.runs, files)
        self._parts, self.advice = parts, shortest.advice
        if len({part.rate for part in parts}) > 1 or len({part.frequency_hz for part in parts}) > 1:
            raise InputError(f"{name}: the antennas' files state different sample rates or frequencies")
        self.rate, self.frequency_hz = shortest.rate, shortest.frequency_hz
        if any(part.length > shortest.length for part in parts):
            log.warning(
                "%s is the shortest file, so all end at its sample %s", shortest.name, f"{self.length:,}"
            )

    def piece(self, run: int, first: int, count: int) -> np.ndarray:
        return np.concatenate([part.read(self.runs[run].start + first, count) for part in self._parts])


def asked_datatype(request: Request) -> Datatype | None:
    return None if request.datatype is None else Datatype.required(request.datatype, "the datatype")


def antennas_in_each(request: Request) -> int:
    """For files that do not state them."""
    if not request.antennas:
        raise InputError(
            f"{request.paths[0]} does not state the cell; it needs a scenario with a [pusch] table"
        )
    if request.antennas % len(request.paths):
        raise InputError(
            f"{len(request.paths)} files cannot hold the scenario's {request.antennas} antennas in equal "
            "shares"
        )
    return request.antennas // len(request.paths)


def side_by_side(request: Request, open_one: Callable[[Path], TimeSamples]) -> TimeSamples:
    parts = list(map(open_one, request.paths))
    return parts[0] if len(parts) == 1 else SideBySide(request.paths[0], parts)


def open_raw(request: Request, path: Path) -> TimeSamples:
    """Its ending names the type, unless one is asked for. Any other ending is taken as complex64."""
    datatype = asked_datatype(request) or Datatype.named(path.suffix) or Datatype.required("cf32", "")
    with reading(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the files in it")
        size = path.stat().st_size
    antennas = antennas_in_each(request)
    samples = RawFile(path, datatype, antennas, [range(whole_samples(path, size, datatype, antennas))], [0])
    samples.advice = f"; it was read as {datatype.name} on {antennas} antennas, which --datatype can change"
    return samples
