"""Printing results."""

import dataclasses
import json
import os
import shutil
import sys
from typing import Any

from duidd.studies.reports.tables import Table, wrapped


def _plain(value: Any) -> Any:
    fields = [field.name for field in dataclasses.fields(value) if field.metadata.get("json", True)]
    return {name: getattr(value, name) for name in fields}


def print_json(result: Any) -> None:
    print(json.dumps(result, default=_plain, indent=1, allow_nan=False))


def _width() -> int:
    """A pipe has none."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() or "COLUMNS" in os.environ else 10_000


def print_table(table: Table) -> None:
    print(table.text(_width()))


def print_text(text: str) -> None:
    for line in text.split("\n"):
        print("\n".join(wrapped(line, _width())) if len(line) > _width() else line)


def print_lines(**lines: object) -> None:
    for name, value in lines.items():
        if value is not None:
            shown = f"{value:,}" if type(value) is int else str(value)
            (print if os.path.exists(shown) else print_text)(f"{name.replace('_', ' ')}: {shown}")
