"""Checks of the formats of recordings and logs. They run on the format's example, or on `--set path=FILE`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.interfaces.log import LogFormat
from duidd.core.interfaces.recording import Grids, Request, TimeSamples
from duidd.core.support.errors import DuiddError, InputError
from duidd.registry.conformance.subject import Breach, Subject


def _claims(block: Any, given: Any) -> bool:
    made = block(given)
    return bool(made.recognises() if isinstance(made, LogFormat) else made.recognises(given.paths[0]))


def _example(block: Any, folder: Path) -> Any:
    (folder := folder / block.name).mkdir(exist_ok=True)
    return block.example(folder)


def _given(subject: Subject) -> Any:
    if subject.overrides.keys() - {"path"} or subject.word.options:
        raise InputError("a format is checked with no options, and no key but --set path=FILE")
    if named := subject.overrides.get("path"):
        return Path(named) if subject.block.kind == "log" else Request((Path(named),))
    if not (example := _example(subject.block, subject.folder)):
        raise Breach("it has no file to be tried on; define example(), or give --set path=FILE")
    return example


def shapes(subject: Subject) -> None:
    block, given = subject.block, _given(subject)
    if not _claims(block, given):
        raise Breach("recognises() is false for its own file")
    made: Any = block(given)  # type: ignore[call-arg]
    if isinstance(made, LogFormat):
        rows = list(made.rows())
        if not rows or not all(any("slot" in name.lower() for name in cells) for _, cells in rows):
            raise Breach("rows() must give a LogRow for each block, with a cell 'slot'")
    elif not isinstance(opened := made.open(), Grids | TimeSamples):
        raise Breach("open() must return Grids or TimeSamples")
    elif not np.iscomplexobj(_part(opened, 0)):
        raise Breach("the samples must be complex")
    elif isinstance(opened, Grids) and opened.times and len(opened.times) != opened.frames:
        raise Breach("`times` needs one SlotTime for each grid")


def _part(opened: Grids | TimeSamples, place: int) -> np.ndarray:
    """The first for 0, and the last for -1."""
    try:
        if isinstance(opened, Grids):
            return opened.read(place % opened.frames)
    except DuiddError as error:
        raise Breach(str(error)) from None
    run = place % len(opened.runs)
    if (piece := opened.piece(run, place % len(opened.runs[run]), 1)).shape != (opened.antennas, 1):
        raise Breach(f"piece() gave the shape {piece.shape} for one sample, and not [antenna, 1]")
    return piece


def any_order(subject: Subject) -> None:
    made: Any = subject.block(_given(subject))  # type: ignore[call-arg]
    forwards, backwards = made.open(), made.open()
    parts = [np.copy(_part(forwards, place)) for place in (0, -1)]
    if not all(np.array_equal(_part(backwards, place), parts[place]) for place in (-1, 0, 0)):
        raise Breach("what it reads depends on what it has read before; seek to the place each time")


def leaves_others(subject: Subject) -> str | None:
    """It is asked before the formats that were loaded earlier, so it must leave their files to them."""
    blocks = [block for block in subject.catalog if block.kind == subject.block.kind][1:]
    for other in blocks[: blocks.index(subject.block)] if subject.block in blocks else blocks:
        if (example := _example(other, subject.folder)) and _claims(subject.block, example):
            raise Breach(f"recognises() is true for a file of the format '{other.name}', and would take it")
    return None


CHECKS: dict[str, list[Callable[[Subject], str | None]]] = {
    "recording": [shapes, any_order, leaves_others],
    "log": [shapes, leaves_others],
}
