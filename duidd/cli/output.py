"""Printing results."""

import dataclasses
import json
import shutil
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from duidd.studies.reports.tables import Cell, show

if TYPE_CHECKING:
    from duidd.studies.results import Performance


def _plain(value: Any) -> Any:
    fields = [field.name for field in dataclasses.fields(value) if field.metadata.get("json", True)]
    return {name: getattr(value, name) for name in fields}


def print_json(result: Any) -> None:
    print(json.dumps(result, default=_plain, indent=1, allow_nan=False))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(header):
        numeric = any(isinstance(row[index], int | float) for row in rows)
        table.add_column(Text(name), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(show(cell)) for cell in row))
    Console(width=shutil.get_terminal_size().columns if sys.stdout.isatty() else 400).print(table)


def print_lines(**lines: object) -> None:
    for name, value in lines.items():
        if value is not None:
            print(
                f"{name.replace('_', ' ')}: {value:,}"
                if type(value) is int
                else f"{name.replace('_', ' ')}: {value}"
            )


def print_performances(receivers: Sequence["Performance"], target: float, against: int | None = None) -> None:
    """`against` is the index of the receiver that gains are taken over."""
    from duidd.studies.results import gain

    header = [
        "receiver",
        "pattern",
        f"Eb/N0 at {100 * target:g}% BLER (dB)",
        "mults",
        "iterations",
        "latency",
    ]
    rows: list[list[Cell]] = [
        [
            each.label,
            each.pattern,
            str(each.threshold or "not reached"),
            each.detector_mults,
            each.decoder_iterations,
            each.latency_iterations,
        ]
        for each in receivers
    ]
    if any(each.gain for each in receivers):
        header += [
            "gain on the baseline (dB)",
            *(f"on {name} (dB)" for name in [*receivers[0].thresholds][1:]),
        ]
        for row, each in zip(rows, receivers, strict=True):
            row += [str(each.gain), *map(str, [*each.thresholds.values()][1:])]
    if against is not None:
        header.append(f"gain on {receivers[against].label} (dB)")
        for row, each in zip(rows, receivers, strict=True):
            row.append(None if each is receivers[against] else str(gain(each, receivers[against]) or "–"))
    print_table(header, rows)
