"""SigMF recordings, archives and collections (https://sigmf.org).

They are read here and not by the `sigmf` package, which takes the headers of later segments for samples.
"""

import hashlib
import json
import tarfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import read_number
from duidd.core.support.files.stored import reading
from duidd.core.support.files.text import decode, read_text
from duidd.core.support.progress import log, progress
from duidd.studies.radio.formats.waveforms import Datatype, RawFile, SideBySide, Waveform, whole_samples

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_PIECE = 2**24


class _Bytes(NamedTuple):
    """A file, or a member of an archive."""

    path: Path
    offset: int
    size: int


class _Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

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
                    PurePosixPath(each.name).name: _Bytes(path, each.offset_data, each.size)
                    for each in archive
                    if each.isfile() and not PurePosixPath(each.name).name.startswith("._")
                }

    def find(self, name: str) -> _Bytes:
        if PurePosixPath(name).name not in self.members:
            raise InputError(f"{self._path} has no member {name}")
        return self.members[PurePosixPath(name).name]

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


def _layout(
    head: dict[str, Any],
    captures: list[dict[str, Any]],
    data: _Bytes,
    datatype: Datatype,
    antennas: int,
    where: Path,
) -> tuple[list[range], list[int]]:
    """Each segment's place in time, and its first byte.

    `core:global_index` tells of the samples that were lost.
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
    for number, (start, stop) in enumerate(zip(starts, [*starts[1:], total], strict=True)):
        lost = max(lost, _number(captures[number], "core:global_index", where, 0) - first_index - start)
        if start < min(stop, total):
            runs.append(range(start + lost, min(stop, total) + lost))
            offsets.append(data.offset + sum(headers[: number + 1]) + start * width)
    return runs, offsets


def _recording(place: _Folder, stem: str, asked: Datatype | None) -> Waveform:
    content, where = _json(place, stem + META, "global"), place.label(stem + META)
    head, captures = content["global"], content.get("captures") or [{}]
    if not (isinstance(captures, list) and all(isinstance(each, dict) for each in captures)):
        raise InputError(f"{where}: 'captures' must be a list of tables")
    datatype = Datatype.required(head.get("core:datatype"), f"{where}: core:datatype")
    if asked and asked != datatype:
        raise InputError(f"{where} states the datatype {datatype.name}, not {asked.name}")
    dataset = PurePosixPath(str(head.get("core:dataset") or stem + DATA).replace("\\", "/")).name
    data, antennas = place.find(dataset), _number(head, "core:num_channels", where, 1, least=1)
    if head.get("core:sha512"):
        _require_checksum(data, head["core:sha512"], where)
    waveform = RawFile(
        data.path, datatype, antennas, *_layout(head, captures, data, datatype, antennas, where)
    )
    waveform.name, waveform.files = where, place.files(stem + META, dataset)
    waveform.rate = _number(head, "core:sample_rate", where, least=1)
    frequencies = dict.fromkeys(filter(None, (_number(each, "core:frequency", where) for each in captures)))
    if len(frequencies) > 1:
        log.warning("%s has captures at several frequencies; all are taken to be at the first", where)
    waveform.frequency_hz = next(iter(frequencies), None)
    return waveform


def _collection(place: _Folder, name: str, asked: Datatype | None) -> Waveform:
    """Its streams are the antennas, in their order.

    Each is a table with a name, or a list that starts with one.
    """
    streams = _json(place, name, "collection")["collection"].get("core:streams")
    try:
        names = [str(each["name"] if isinstance(each, dict) else each[0]) for each in streams]
    except (TypeError, LookupError):
        names = []
    if not names:
        raise InputError(f"{place.label(name)}: core:streams must list the recordings by name")
    whole = SideBySide(
        place.label(name), [_recording(place, each.removesuffix(META), asked) for each in names]
    )
    whole.files += place.files(name)
    return whole


def open_sigmf(path: Path, asked: Datatype | None) -> Waveform | None:
    """None if `path` is no SigMF file, and has none beside it."""
    suffix, beside = path.suffix.lower(), _Folder(path.parent)
    if suffix == COLLECTION:
        return _collection(beside, path.name, asked)
    if suffix in (META, DATA):
        return _recording(beside, path.stem, asked)
    if ".sigmf" in (each.lower() for each in path.suffixes[-2:]):
        archive = _Archive(path)
        collections, metas = (
            [name for name in archive.members if name.endswith(each)] for each in (COLLECTION, META)
        )
        if collections:
            return _collection(archive, collections[0], asked)
        if len(metas) != 1:
            raise InputError(
                f"{path} holds {len(metas)} recordings and no collection; unpack it, and name the files"
            )
        return _recording(archive, metas[0].removesuffix(META), asked)
    return _recording(beside, path.name, asked) if Path(f"{path}{META}").is_file() else None
