"""An option that is a sequence of indices, written as one word of a pattern: `0-3/7/11-9/0`."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

import pydantic

from duidd.core.support import limits


def _read(value: Any) -> tuple[int, ...] | None:
    if value is None or str(value).lower() == "none":
        return None
    indices: list[int] = []
    for part in map(str, value) if isinstance(value, list | tuple | range) else str(value).split("/"):
        if not (ends := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)):
            raise ValueError("write numbers from 0 and runs with / between them, as in 0-3/7/11-9/0")
        first, last = int(ends[1]), int(ends[2] or ends[1])
        if len(indices) + abs(last - first) >= limits.SEQUENCE_ITEMS:
            raise ValueError(f"it is over the limit of {limits.SEQUENCE_ITEMS:,} items")
        indices += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    if not indices:
        raise ValueError("it is empty")
    return tuple(indices)


def _spelled(indices: Sequence[int]) -> str:
    """Three or more that rise or fall by one are a run."""
    parts, start = [], 0
    while start < len(indices):
        stop = start + 1
        step = -1 if stop < len(indices) and indices[stop] < indices[start] else 1
        while stop < len(indices) and indices[stop] == indices[stop - 1] + step:
            stop += 1
        is_run = stop - start >= 3
        parts.append(f"{indices[start]}-{indices[stop - 1]}" if is_run else str(indices[start]))
        start = stop if is_run else start + 1
    return "/".join(parts)


Indices = Annotated[
    tuple[int, ...] | None,
    pydantic.BeforeValidator(_read),
    pydantic.PlainSerializer(_spelled, when_used="json-unless-none"),
]
"""None, or numbers from 0 in any order. A pattern writes 0, 1, 2, 3, 7, 2, 1, 0 as `0-3/7/2-0`."""
