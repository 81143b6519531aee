"""Commands where the locale is not UTF-8."""

import codecs
import io
import os
import sys
import unicodedata
from typing import Any

_SPELLED = dict.fromkeys("─—–−⁻", "-") | {"…": "...", "→": "->", "←": "<-", "§": "section "}
_SPELLED |= {"×": "x", "·": "*", "±": "+/-", "≤": "<=", "≥": ">=", "\N{COMBINING MACRON}": "_bar"}


def restart_for_utf8_names() -> None:
    """In an ASCII locale, only a Python in UTF-8 mode can open or store a name with an accent."""
    if sys.getfilesystemencoding() == "ascii":
        variables = os.environ | {"PYTHONUTF8": "1", "PYTHONIOENCODING": sys.stdout.encoding}
        os.execve(sys.executable, [sys.executable, "-P", "-m", "duidd", *sys.argv[1:]], variables)


def _spell(error: Any) -> tuple[str | bytes, int]:
    """Any other character is taken for part of a file's name, and keeps the bytes that it has there."""
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if character in _SPELLED:
        spelled: str | bytes = _SPELLED[character]
    elif name.startswith("GREEK"):
        spelled = name.split()[-1].lower()
    elif (level := unicodedata.normalize("NFKC", character)).isascii():  # an index or an exponent
        spelled = ("_" if "SUBSCRIPT" in name else "^") + level
    else:
        spelled = character.encode(errors="surrogateescape")
    return spelled, error.start + 1


def spell_out_missing_signs() -> None:
    """Write a dash for a table's rule, and so on, where the output's encoding lacks the sign."""
    codecs.register_error("duidd-spelled", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="duidd-spelled")
