"""A format of recordings, and the two things that it can open: time samples and resource grids."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.log import LogRow
from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.support.errors import DuiddError, InputError


class SlotTime(NamedTuple):
    """When a slot was on the air.

    Attributes:
        number: In the radio frame.
        frame: The system frame number, which may wrap at 1,024.
        seconds: On any clock. It only tells how often the frames have wrapped, so it may be a second off.
    """

    number: int
    frame: int | None = None
    seconds: float | None = None


class TimeSamples(ABC):
    """Samples that are read a piece at a time. They count from the first, on a line that includes any gaps.

    Attributes:
        name: The file that messages name.
        runs: The stretches of that line that hold samples, in order.
        files: All that they are read from.
        rate, frequency_hz: The sample rate and the radio's frequency in Hz, if the file states them.
        advice: What to check if they make no sense.
    """

    rate: float | None = None
    frequency_hz: float | None = None
    advice = ""

    def __init__(self, name: Path, antennas: int, runs: Sequence[range], files: Sequence[Path] = ()) -> None:
        self.name, self.antennas, self.runs, self.files = name, antennas, list(runs), list(files) or [name]

    @abstractmethod
    def piece(self, run: int, first: int, count: int) -> np.ndarray:
        """[antenna, sample], complex and of any scale. `first` counts from the start of `runs[run]`."""

    @property
    def length(self) -> int:
        return self.runs[-1].stop

    def read(self, start: int, count: int) -> np.ndarray:
        """complex64 [antenna, sample], and zero where there are none."""
        samples = np.zeros((self.antennas, count), np.complex64)
        for number in range(bisect.bisect_right(self.runs, start, key=lambda run: run.stop), len(self.runs)):
            run = self.runs[number]
            first, stop = max(start, run.start), min(start + count, run.stop)
            if first >= stop:
                break
            with np.errstate(over="ignore", invalid="ignore"):
                samples[:, first - start : stop - start] = self.piece(number, first - run.start, stop - first)
        return samples

    def first_fault(self, samples: np.ndarray, start: int) -> InputError:
        """For samples that are not all finite."""
        place = start + int(np.argmin(np.isfinite(samples).all(axis=0)))
        return InputError(f"{self.name} holds NaN or infinity, first at sample {place:,}{self.advice}")


class Grids(ABC):
    """The resource grids of `frames` slots, which are read one at a time.

    Attributes:
        name: The file that messages name.
        subcarriers: Those of the whole carrier. With no log, they may be the allocation's alone.
        files: All that they are read from.
        times: Each grid's `SlotTime`, if the file states it. With frames, slots may be missing or unsorted.
        spacing_hz: Of the subcarriers, if the file states it.
        grants: The `LogRow` of each transport block, if the file is its own log.
        n0: [grid]: the noise's power on one antenna and element, if the file states it.
        h: [grid, symbol or 1, subcarrier, antenna, layer]: the true channel, if the request asks for it.
    """

    times: Sequence[SlotTime] | None = None
    spacing_hz: float | None = None
    grants: Sequence[LogRow] | None = None
    n0: np.ndarray | None = None
    h: np.ndarray | None = None
    # What `times` come to, once the cell is known: the numbers in the radio frame, and the count from 0.
    numbers: np.ndarray | None = None
    indices: np.ndarray | None = None

    def __init__(
        self, name: Path, frames: int, antennas: int, subcarriers: int, files: Sequence[Path] = ()
    ) -> None:
        self.name, self.frames, self.antennas, self.subcarriers = name, frames, antennas, subcarriers
        self.files = list(files) or [name]

    @abstractmethod
    def grid(self, row: int) -> np.ndarray:
        """[antenna, 14 symbols, subcarrier], complex and of any scale. The lowest subcarrier comes first."""

    def read(self, row: int) -> np.ndarray:
        """`grid`, held to its contract."""
        grid, shape = np.asarray(self.grid(row)), (self.antennas, SLOT_SYMBOLS, self.subcarriers)
        if grid.shape != shape:
            raise DuiddError(f"{type(self).__name__}.grid gave the shape {grid.shape}, and not {shape}")
        if not np.isfinite(grid).all():
            raise InputError(f"{self.name} holds NaN or infinity, first in frame {row}")
        return grid


@dataclass(frozen=True)
class Request:
    """What the user has given. Whatever was left out is None or empty.

    Attributes:
        paths: The recording's files.
        arrays: A dictionary of arrays, in place of files.
        log: The file of the grants.
        cell: The one whose grants are decoded.
        sample_rate, datatype, radios: As `receive` takes them.
        antennas, resource_blocks: Of the scenario's carrier.
        subcarriers: Of its users' allocation, unless a log takes their place.
        symbols: Of that allocation.
        layers: Of those users, if the receiver is to be told the true channel.
    """

    paths: tuple[Path, ...]
    arrays: Mapping[str, Any] | None = None
    log: Path | None = None
    cell: int | None = None
    sample_rate: float | None = None
    datatype: str | None = None
    radios: tuple[int, ...] = ()
    antennas: int | None = None
    resource_blocks: int | None = None
    subcarriers: int | None = None
    symbols: range = range(SLOT_SYMBOLS)
    layers: int | None = None


class RecordingFormat(Block):
    """Opens the files of `self.request`. The format that was loaded last is asked first.

    Attributes:
        takes: Those of "datatype" and "radios" that it heeds. The others are refused.
    """

    kind = "recording"
    takes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, request: Request) -> None:
        self.request = request

    @abstractmethod
    def recognises(self, path: Path) -> bool:
        """Whether the request's first file has this format. It is asked of every recording."""

    @abstractmethod
    def open(self) -> TimeSamples | Grids:
        """Reads what describes the samples, and not the samples. Raise `InputError` for a fault."""

    @classmethod
    def example(cls, folder: Path) -> Request | None:
        """Writes a small recording in `folder`, for `duidd plugins check`."""
        return None
