"""The arrays that a detector's program reads and writes. Each has a row for every real number."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from duidd.core.vectors import arrays


class Port(enum.IntEnum):
    """A program reads *sources* and adds to *sinks*. The observation's are not whitened."""

    Y = 0
    H = 1  # transposed: [user, antenna]
    GRAM = 2
    MATCHED = 3
    NOISE = 4
    N0 = 5
    PRIOR = 6
    STATE = 7
    LLR = 8
    NEW_STATE = 9
    PARAMETERS = 10  # only as a sink, for their gradient


class Planes(NamedTuple):
    """`values` are [frame, …, place], and repeat along the resource elements with `period`."""

    values: np.ndarray
    period: int


@dataclass(frozen=True)
class Part:
    """One frame of a tensor, [symbol, subcarrier, …]."""

    shape: tuple[int, ...]
    dtype: str

    @classmethod
    def of(cls, tensor: np.ndarray) -> "Part":
        return cls(tuple(tensor.shape[1:]), tensor.dtype.name)

    @property
    def rows(self) -> int:
        return math.prod(self.shape[2:]) * (2 if self.dtype == "complex64" else 1)


def to_planes(tensors: Sequence[np.ndarray], grid: tuple[int, int]) -> np.ndarray:
    """Tensors [frame, symbol*, subcarrier*, …] → the rows of them all, [frame, row, element]."""
    frames, elements = len(tensors[0]), math.prod(grid)
    whole = (np.broadcast_to(each, (frames, *grid, *each.shape[3:])) for each in tensors)
    reals = [np.ascontiguousarray(each).reshape(frames, elements, -1).view(np.float32) for each in whole]
    planes = arrays.zeros(frames, sum(each.shape[2] for each in reals), arrays.padded(elements))
    np.concatenate([each.swapaxes(1, 2) for each in reals], axis=1, out=planes[..., :elements])
    return planes


def from_planes(planes: np.ndarray, parts: Sequence[Part]) -> list[np.ndarray]:
    """The inverse of `to_planes` for tensors on the whole grid, and its adjoint."""
    pieces = np.split(planes.swapaxes(1, 2), np.cumsum([part.rows for part in parts], dtype=int), axis=2)
    return [
        piece[:, : math.prod(part.shape[:2])].copy().view(part.dtype).reshape(len(planes), *part.shape)
        for piece, part in zip(pieces, parts, strict=False)
    ]
