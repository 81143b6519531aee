"""SigMF recordings, archives and collections (https://sigmf.org).

They are read here and not by the `sigmf` package, which takes the headers of later segments for samples.
"""

import hashlib
import json
import re
import tarfile
import zipfile
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from duidd.core import InputError, Request, TimeSamples
from duidd.core.support import limits
from duidd.core.support.files.datatypes import DATA, META, Datatype
from duidd.core.support.files.numbers import read_number
from duidd.core.support.files.stored import reading
from duidd.core.support.files.text import decode, read_text
from duidd.core.support.progress import log, progress
from duidd.plugins.formats.files.raw import RawFile, SideBySide, asked_datatype, whole_samples

COLLECTION = ".sigmf-collection"
_JITTER_S = 4e-4  # of a host's clock: a shorter gap between two captures' times is not believed
_PIECE = 2**24


class _Bytes(NamedTuple):
    """A file, or a member of an archive."""

    path: Path
    offset: int
    size: int


class _Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def beside(self, owner: str, name: str) -> str:
        """A file that another one names, maybe by its path on the machine that recorded it."""
        return str(PurePosixPath(owner).parent / PurePosixPath(name.replace("\\", "/")).name)

    def text(self, name: str) -> str:
        return read_text(self._path / name)

    def find(self, name: str) -> _Bytes:
        with reading(path := self._path / name):
            return _Bytes(path, 0, path.stat().st_size)

    def label(self, name: str) -> Path:
        return self._path / name

    def files(self, *names: str) -> list[Path]:
        return [self._path / name for name in names]


class _Archive(_Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with reading(path):
            with path.open("rb") as file:
                is_compressed = file.read(6).startswith((b"\x1f\x8b", b"\xfd7zXZ", b"BZh"))
            if is_compressed or zipfile.is_zipfile(path):
                raise InputError(f"{path} is compressed, so it cannot be read in pieces; unpack it first")
            with tarfile.open(path, "r:") as archive:
                self.members = {
                    str(PurePosixPath(each.name)): _Bytes(path, each.offset_data, each.size)
                    for each in archive
                    if each.isfile() and not PurePosixPath(each.name).name.startswith("._")
                }

    def beside(self, owner: str, name: str) -> str:
        """Or in a folder of its own, which its name must tell from all others."""
        near, path = super().beside(owner, name), PurePosixPath(name)
        stated = [
            each for each in self.members if PurePosixPath(each).parts[-len(path.parts) :] == path.parts
        ]
        alike = [each for each in self.members if PurePosixPath(each).name == PurePosixPath(near).name]
        return next((each[0] for each in (stated, alike) if len(each) == 1), near)

    def find(self, name: str) -> _Bytes:
        if name not in self.members:
            raise InputError(f"{self._path} has no member {name}")
        return self.members[name]

    def text(self, name: str) -> str:
        member = self.find(name)
        with self._path.open("rb") as file:
            file.seek(member.offset)
            return decode(file.read(min(member.size, limits.TEXT_FILE_BYTES)), str(self.label(name)))

    def files(self, *names: str) -> list[Path]:
        return [self._path]


def _json(place: _Folder, name: str, table: str) -> dict[str, Any]:
    try:
        content = json.loads(place.text(name))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{place.label(name)} is not a readable SigMF file: {error}") from None
    if not (isinstance(content, dict) and isinstance(content.get(table), dict)):
        raise InputError(f"{place.label(name)} is not a readable SigMF file: it has no table '{table}'")
    return content


def _number(table: dict[str, Any], key: str, where: Path, default: Any = None, least: float = 0) -> Any:
    is_count = key not in ("core:sample_rate", "core:frequency")
    if table.get(key) is None:
        return default
    try:
        if (value := read_number(table[key], is_count, None if is_count else "Hz")) < least:
            raise ValueError(f"it must be at least {least:g}")
    except ValueError as error:
        raise InputError(f"{where}: {key} = {str(table[key])[:60]}: {error}") from None
    return value


def _require_checksum(data: _Bytes, stated: Any, where: Path) -> None:
    found = hashlib.sha512()
    with data.path.open("rb") as file, progress("checking", data.size) as advance:
        file.seek(data.offset)
        for done in range(0, data.size, _PIECE):
            found.update(file.read(min(_PIECE, data.size - done)))
            advance(_PIECE)
    if found.hexdigest() != str(stated).lower():
        raise InputError(
            f"{data.path} does not match core:sha512 of {where}, so it is corrupt, or cut off at byte "
            f"{data.size:,}; remove that field to read it as it is"
        )


def captured_at(capture: dict[str, Any]) -> tuple[datetime, float] | None:
    """Its `core:datetime`, and that time's last digit in seconds."""
    text = str(capture.get("core:datetime")).replace("_", "-")  # as OpenAirInterface writes it
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return None
    digits = re.search(r"\.(\d+)", text)
    return time.replace(tzinfo=time.tzinfo or UTC), 10.0 ** -len(digits[1] if digits else "")


def _lost_between(earlier: dict[str, Any], later: dict[str, Any], kept: int, rate: float | None) -> int:
    """The samples that two captures' times show to be missing, if `kept` lie between their starts."""
    first, second = captured_at(earlier), captured_at(later)
    if not (first and second and rate):
        return 0
    lost = round((second[0] - first[0]).total_seconds() * rate) - kept
    return lost if lost > rate * (_JITTER_S + max(first[1], second[1])) else 0


def _layout(
    head: dict[str, Any],
    captures: list[dict[str, Any]],
    data: _Bytes,
    datatype: Datatype,
    antennas: int,
    where: Path,
) -> tuple[list[range], list[int]]:
    """Each segment's place in time, and its first byte.

    `core:global_index` tells of the samples that were lost, or else `core:datetime`.
    """
    width = 2 * datatype.part.itemsize * antennas
    starts = [_number(each, "core:sample_start", where, 0) for each in captures]
    if starts != sorted(starts):
        raise InputError(f"{where}: the captures' core:sample_start must rise")
    origin = offset if (offset := _number(head, "core:offset", where, 0)) <= starts[0] else 0
    starts = [0, *(start - origin for start in starts[1:])]
    headers = [_number(each, "core:header_bytes", where, 0) for each in captures]
    total = whole_samples(
        data.path,
        data.size - sum(headers) - _number(head, "core:trailing_bytes", where, 0),
        datatype,
        antennas,
    )
    if starts[-1] >= total:
        log.warning(
            "%s is cut off at sample %s, before the last capture of %s", data.path, f"{total:,}", where
        )
    runs, offsets, lost, first_index = [], [], 0, _number(captures[0], "core:global_index", where, origin)
    rate = _number(head, "core:sample_rate", where, least=1)
    for number, (start, stop) in enumerate(zip(starts, [*starts[1:], total], strict=True)):
        if number and "core:global_index" not in captures[number]:
            lost += _lost_between(captures[number - 1], captures[number], start - starts[number - 1], rate)
        lost = max(lost, _number(captures[number], "core:global_index", where, 0) - first_index - start)
        if start < min(stop, total):
            runs.append(range(start + lost, min(stop, total) + lost))
            offsets.append(data.offset + sum(headers[: number + 1]) + start * width)
    return runs, offsets


class Stream(NamedTuple):
    """One recording, of which only the description has been read."""

    place: _Folder
    name: str  # of its description
    content: dict[str, Any]

    @classmethod
    def at(cls, place: _Folder, name: str) -> "Stream":
        stream = cls(place, name, _json(place, name, "global"))
        if not (
            isinstance(stream.captures, list) and all(isinstance(each, dict) for each in stream.captures)
        ):
            raise InputError(f"{stream.label}: 'captures' must be a list of tables")
        return stream

    @property
    def label(self) -> Path:
        return self.place.label(self.name)

    @property
    def captures(self) -> list[dict[str, Any]]:
        return self.content.get("captures") or [{}]

    @property
    def dataset(self) -> str:
        stated = self.content["global"].get("core:dataset")
        return self.place.beside(self.name, str(stated or self.name.removesuffix(META) + DATA))

    def files(self) -> list[Path]:
        return self.place.files(self.name, self.dataset)

    def open(self, asked: Datatype | None = None) -> TimeSamples:
        place, head, captures, where = self.place, self.content["global"], self.captures, self.label
        datatype = Datatype.required(head.get("core:datatype"), f"{where}: core:datatype")
        if asked and asked != datatype:
            raise InputError(f"{where} states the datatype {datatype.name}, not {asked.name}")
        data, antennas = place.find(self.dataset), _number(head, "core:num_channels", where, 1, least=1)
        if head.get("core:sha512"):
            _require_checksum(data, head["core:sha512"], where)
        samples = RawFile(
            data.path, datatype, antennas, *_layout(head, captures, data, datatype, antennas, where)
        )
        samples.name, samples.files = where, self.files()
        samples.rate = _number(head, "core:sample_rate", where, least=1)
        frequencies = dict.fromkeys(
            filter(None, (_number(each, "core:frequency", where) for each in captures))
        )
        if len(frequencies) > 1:
            log.warning("%s has captures at several frequencies; all are taken to be at the first", where)
        samples.frequency_hz = next(iter(frequencies), None)
        return samples


def _collected(place: _Folder, name: str) -> list[str]:
    """A collection's streams. Each is a table with a name, or a list that starts with one."""
    streams = _json(place, name, "collection")["collection"].get("core:streams")
    try:
        names = [str(each["name"] if isinstance(each, dict) else each[0]) for each in streams]
    except (TypeError, LookupError):
        names = []
    if not names:
        raise InputError(f"{place.label(name)}: core:streams must list the recordings by name")
    return [place.beside(name, each.removesuffix(META) + META) for each in names]


def _is_archive(path: Path) -> bool:
    return ".sigmf" in (each.lower() for each in path.suffixes[-2:])


def is_sigmf(path: Path) -> bool:
    """Or has a description beside it."""
    return (
        path.suffix.lower() in (META, DATA, COLLECTION)
        or _is_archive(path)
        or Path(f"{path}{META}").is_file()
    )


def streams_of(path: Path) -> list[Stream]:
    """The recordings of a collection, an archive or a folder, or the one that `path` belongs to."""
    suffix, place = path.suffix.lower(), _Folder(path.parent)
    if path.is_dir():
        place, names = _Folder(path), sorted(each.name for each in path.glob(f"[!.]*{META}"))
    elif suffix == COLLECTION:
        names = _collected(place, path.name)
    elif suffix not in (META, DATA) and _is_archive(path):
        place = _Archive(path)
        collections = [name for name in place.members if name.endswith(COLLECTION)]
        names = [name for each in collections for name in _collected(place, each)]
        names = names or sorted(name for name in place.members if name.endswith(META))
    else:
        names = [(path.stem if suffix in (META, DATA) else path.name) + META]
    return [Stream.at(place, name) for name in names]


class _OneAfterAnother(TimeSamples):
    """Recordings of the same antennas, with the gaps that their times show."""

    def __init__(self, name: Path, streams: Sequence[Stream], parts: Sequence[TimeSamples]) -> None:
        if len({(part.antennas, part.rate, part.frequency_hz) for part in parts}) > 1:
            raise InputError(
                f"{name} holds {len(parts)} recordings that differ in channels, sample rate or frequency; "
                "unpack it, and name one"
            )
        self.rate, self.frequency_hz = parts[0].rate, parts[0].frequency_hz
        self._pieces, runs = list[tuple[TimeSamples, int]](), list[range]()
        times = [captured_at(stream.captures[0]) for stream in streams]
        order = sorted(range(len(parts)), key=lambda each: times[each] if all(times) else 0)  # type: ignore[arg-type, return-value]
        start = 0
        for before, now in zip([None, *order], order, strict=False):
            if before is not None:
                kept, firsts = parts[before].length, (streams[before].captures[0], streams[now].captures[0])
                start += kept + _lost_between(*firsts, kept, self.rate)
            self._pieces += [(parts[now], run) for run in range(len(parts[now].runs))]
            runs += [range(start + run.start, start + run.stop) for run in parts[now].runs]
        super().__init__(name, parts[0].antennas, runs)
        log.info("%s holds %d recordings, which are read one after another", name, len(parts))

    def piece(self, run: int, first: int, count: int) -> np.ndarray:
        part, own = self._pieces[run]
        return part.piece(own, first, count)


def open_sigmf(request: Request, path: Path) -> TimeSamples:
    """Several recordings are the antennas in their order, unless each has them all."""
    streams = streams_of(path)
    parts = [stream.open(asked_datatype(request)) for stream in streams]
    if not parts:
        raise InputError(f"{path} holds no recording")
    if len(parts) == 1:
        return parts[0]
    if parts[0].antennas == request.antennas and _is_archive(path):
        return _OneAfterAnother(path, streams, parts)
    whole = SideBySide(path, parts)
    whole.files.append(path)
    return whole
