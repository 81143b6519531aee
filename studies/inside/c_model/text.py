"""Pieces of C source."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_WIDTH = 120
_NO_BREAK = "\N{NO-BREAK SPACE}"


def statement(text: str, depth: int = 0) -> str:
    """It is wrapped after a comma, or before an operator or a comment."""
    indent, glued = "    " * depth, re.sub(r"(?<!,) (?![-+?:] |/\*)", _NO_BREAK, text)
    lines = textwrap.wrap(
        glued,
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + "    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace(_NO_BREAK, " ")


def header(guard: str, text: str) -> str:
    return f"#ifndef {guard}\n#define {guard}\n\n{text}\n#endif\n"


def literal(value: Any) -> str:
    """A mapping is a structure, and any other collection an array. Text stands as it is."""
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f".{name} = {literal(each)}" for name, each in value.items()) + "}"
    if isinstance(value, Iterable) and not isinstance(value, str):
        return "{" + ", ".join(map(literal, value)) + "}"
    return str(value)


class Arrays:
    """Constant arrays, of which equal ones are written once."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, str], str] = {}

    def add(self, kind: str, name: str, values: Any) -> str | None:
        """Returns the name to refer to, or None if there are no values."""
        values = values.tolist() if isinstance(values, np.ndarray) else values
        return self._names.setdefault((kind, literal(values)), name) if len(values) else None

    def __str__(self) -> str:
        arrays = (f"static const {kind} {name}[] = {text};" for (kind, text), name in self._names.items())
        return "".join(f"{statement(each)}\n\n" for each in arrays)

    def __len__(self) -> int:
        return len(self._names)
