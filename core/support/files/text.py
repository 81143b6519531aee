"""Text files, and the TOML and JSON tables in them."""

import json
import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten

_PREFIXED_INTEGER = re.compile(r"\b0[box][0-9A-Fa-f_]+")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‑", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
)


def plain(text: str) -> str:
    """Undo what word processors do to minus signs, spaces and quotes."""
    return text.translate(_TYPOGRAPHY)


def fold(name: str) -> str:
    """The one spelling of a key or a plugin's name."""
    return plain(name).strip().lower().replace("-", "_")


def decode(data: bytes, source: str) -> str:
    """UTF-8 text, with Unix line ends."""
    try:
        return re.sub(r"\r*\n|\r", "\n", data.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None


def read_text(path: Path, most: int = limits.TEXT_FILE_BYTES) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(min(most, path.stat().st_size or most) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > most:
        raise InputError(f"{path} is over the limit of {most >> 20} MB for a text file")
    return decode(data, str(path))


def unique_keys(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A table with folded keys. A key given twice is refused, since one of its values would be lost."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if fold(key) in table:
            raise InputError(f"the key {shorten(fold(key))} is given twice")
        table[fold(key)] = unique_keys(value.items()) if isinstance(value, dict) else value
    return table


def _read_table(
    path: Path, language: str, parse: Callable[[str], Any], most: int = limits.TEXT_FILE_BYTES
) -> dict[str, Any]:
    text = read_text(path, most)
    try:
        try:
            table = parse(text)
        except ValueError:
            table = parse(plain(text))  # only now, so that a valid file's paths keep their characters
    except (ValueError, RecursionError) as error:
        hint = "; write paths with / or in single quotes" if "\\" in text and language == "TOML" else ""
        raise InputError(f"{path} is not valid {language}: {error}{hint}") from None
    if not isinstance(table, dict):
        raise InputError(f"{path} must hold a {language} object")
    if not table:
        raise InputError(f"{path} is empty")
    return table


class WrittenInteger(int):
    """An integer of a TOML file. Its `spelling` tells 0o53 from 43, for an option to which that matters."""

    spelling: str


def _parse_toml(text: str) -> Any:
    """`tomllib` forgets spellings. So it also reads a twin, with each prefixed integer's place as a float."""

    def spelled(value: Any, twin: Any) -> Any:
        if isinstance(value, dict):
            return dict(zip(value, map(spelled, value.values(), twin.values()), strict=True))
        if isinstance(value, list):
            return list(map(spelled, value, twin))
        if type(value) is int:
            value = WrittenInteger(value)
            value.spelling = prefixed[int(twin)] if isinstance(twin, float) else str(value)
        return value

    prefixed = {found.start(): found[0] for found in _PREFIXED_INTEGER.finditer(text)}
    twin_text = _PREFIXED_INTEGER.sub(lambda found: f"{found.start()}e0", text)
    return unique_keys(spelled(tomllib.loads(text), tomllib.loads(twin_text)).items())


def read_toml(path: Path) -> dict[str, Any]:
    return _read_table(path, "TOML", _parse_toml)


def read_json(path: Path, most: int = limits.TEXT_FILE_BYTES, verbatim: str = "") -> dict[str, Any]:
    """The keys of the table `verbatim` keep their spelling."""

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return dict(pairs) if len(dict(pairs)) == len(pairs) else unique_keys(pairs)

    def parse(text: str) -> Any:
        if not isinstance(table := json.loads(text, object_pairs_hook=distinct), dict):
            return table
        kept = {fold(key): table[key] for key in table if fold(key) == verbatim}
        return unique_keys((key, None if fold(key) in kept else value) for key, value in table.items()) | kept

    return _read_table(path, "JSON", parse, most)


def require_format(found: object, newest: int, source: object) -> None:
    """Refuse a stored file whose version this release does not know."""
    if isinstance(found, bool) or found not in range(1, newest + 1):
        raise InputError(
            f"{source}: format is {shorten(found)}, but this release reads format {newest} (a number)"
        )
