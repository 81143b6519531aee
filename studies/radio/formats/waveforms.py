"""Time samples, wherever they are stored. They are read a piece at a time."""

import bisect
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.stored import StoredArray, reading
from duidd.core.support.progress import log

_FORMS = "a complex type of SigMF, such as cf32_le, ci16_le, ci8 or cu8"
_OTHER_NAMES = {"complex64": "cf32", "cfile": "cf32", "complex128": "cf64", "complex": "cf32"}


class Datatype(NamedTuple):
    name: str  # as SigMF spells it
    part: np.dtype  # of the real part, and of the imaginary

    @classmethod
    def named(cls, name: str) -> "Datatype | None":
        """By SigMF's name, or by those of UHD and SoapySDR, such as sc16, cs16 and fc32."""
        word = name.strip().lower().lstrip(".").replace("-", "_")
        found = re.fullmatch(r"(?:c([fisu])|([fs])c)(8|16|32|64)(?:_([lb])e)?", _OTHER_NAMES.get(word, word))
        if not found:
            return None
        kind, bits, order = (found[1] or found[2]).replace("s", "i"), int(found[3]), found[4] or "l"
        if bits not in ((32, 64) if kind == "f" else (8, 16, 32)):
            return None
        part = np.dtype(f"{'<' if order == 'l' else '>'}{kind}{bits // 8}")
        return cls(f"c{kind}{bits}" + f"_{order}e" * (bits > 8), part)

    @classmethod
    def required(cls, name: object, where: str) -> "Datatype":
        if not (found := cls.named(str(name))):
            raise InputError(f"{where} is {shorten(name)}, but it must be {_FORMS}")
        return found

    def as_complex(self, parts: np.ndarray) -> np.ndarray:
        """Integers have a full scale of 1."""
        if self.part.kind == "f":
            return parts.astype(f"f{self.part.itemsize}", copy=False).view(f"c{2 * self.part.itemsize}")
        half, values = 2.0 ** (8 * self.part.itemsize - 1), parts.astype(np.float32)
        if self.part.kind == "u":
            values -= np.float32(half - 0.5)
        values *= np.float32(1 / half)
        return values.view(np.complex64)


class Waveform(ABC):
    """Samples count from the first, on a time line that includes any gaps.

    Attributes:
        runs: The stretches of that line that hold samples, in order.
        rate, frequency_hz: What the file states, or None.
        files: All that it is read from.
        advice: What to check if it holds nothing that makes sense.
    """

    rate: float | None = None
    frequency_hz: float | None = None
    advice = ""

    def __init__(self, name: Path, antennas: int, runs: Sequence[range], files: Sequence[Path]) -> None:
        self.name, self.antennas, self.runs, self.files = name, antennas, list(runs), list(files)

    @property
    def length(self) -> int:
        return self.runs[-1].stop

    @abstractmethod
    def _read(self, run: int, first: int, count: int) -> np.ndarray:
        """[antenna, sample], from within one run."""

    def read(self, start: int, count: int) -> np.ndarray:
        """complex64 [antenna, sample], and zero where there are none."""
        samples = np.zeros((self.antennas, count), np.complex64)
        for number in range(bisect.bisect_right(self.runs, start, key=lambda run: run.stop), len(self.runs)):
            run = self.runs[number]
            first, stop = max(start, run.start), min(start + count, run.stop)
            if first >= stop:
                break
            with np.errstate(over="ignore", invalid="ignore"):
                samples[:, first - start : stop - start] = self._read(number, first - run.start, stop - first)
        return samples

    def first_fault(self, samples: np.ndarray, start: int) -> InputError:
        """For samples that are not all finite."""
        place = start + int(np.argmin(np.isfinite(samples).all(axis=0)))
        return InputError(f"{self.name} holds NaN or infinity, first at sample {place:,}{self.advice}")


class RawFile(Waveform):
    """The antennas are interleaved. `offsets` has the byte at which each run begins."""

    def __init__(
        self, path: Path, datatype: Datatype, antennas: int, runs: Sequence[range], offsets: Sequence[int]
    ) -> None:
        super().__init__(path, antennas, runs, [path])
        self._path, self._datatype, self._offsets = path, datatype, offsets

    def _read(self, run: int, first: int, count: int) -> np.ndarray:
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


def open_raw(path: Path, antennas: int, asked: Datatype | None) -> Waveform:
    """Its ending names the type, unless one is `asked` for. Any other ending is taken as complex64."""
    named = Datatype.named(path.suffix)
    datatype = asked or named or Datatype.required("cf32", "")
    with reading(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the files in it")
        size = path.stat().st_size
    waveform = RawFile(path, datatype, antennas, [range(whole_samples(path, size, datatype, antennas))], [0])
    waveform.advice = f"; it was read as {datatype.name} on {antennas} antennas, which --datatype can change"
    return waveform


class ArrayWaveform(Waveform):
    """An array with an axis of samples, maybe one of antennas, and maybe one of pieces that follow each
    other.
    """

    def __init__(
        self, array: StoredArray, sample_axis: int, antenna_axis: int | None, piece_axis: int | None
    ) -> None:
        size, pieces = array.shape[sample_axis], 1 if piece_axis is None else array.shape[piece_axis]
        runs = [range(piece * size, (piece + 1) * size) for piece in range(pieces)]
        super().__init__(
            array.path, 1 if antenna_axis is None else array.shape[antenna_axis], runs, [array.path]
        )
        self._array, self._sample_axis, self._piece_axis = array, sample_axis, piece_axis

    def _read(self, run: int, first: int, count: int) -> np.ndarray:
        index = [slice(None)] * len(self._array.shape)
        index[self._sample_axis] = slice(first, first + count)
        if self._piece_axis is not None:
            index[self._piece_axis] = slice(run, run + 1)
        return np.moveaxis(self._array.read(tuple(index)), self._sample_axis, -1).reshape(
            self.antennas, count
        )


class SideBySide(Waveform):
    """Several files that began at one instant, each with some of the antennas."""

    def __init__(self, name: Path, parts: Sequence[Waveform]) -> None:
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

    def _read(self, run: int, first: int, count: int) -> np.ndarray:
        return np.concatenate([part.read(self.runs[run].start + first, count) for part in self._parts])


class Conjugated(Waveform):
    """With I and Q exchanged, but for a constant phase."""

    def __init__(self, original: Waveform) -> None:
        super().__init__(original.name, original.antennas, original.runs, original.files)
        self._original = original

    def _read(self, run: int, first: int, count: int) -> np.ndarray:
        return self._original.read(self.runs[run].start + first, count).conj()
