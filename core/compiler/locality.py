"""The proof that a graph treats all resource elements alike, and each apart from the others.

The graph is that of the real grid, but a tensor is held for one element alone, with a note of where in its
axes the frames, symbols and subcarriers lie. An operation is refused if it works along one of those, or if it
brings in anything that changes along them. So the proof is exact, and as quick on any grid.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.compiler.formula import NotTraceableError

_MIXES = "it combines different resource elements"


class GridAxis(NamedTuple):
    name: str
    size: int


Span = tuple[GridAxis, ...]  # those that lie in one axis of a tensor, from the slowest; none has size 1


def _size(span: Span) -> int:
    return math.prod(axis.size for axis in span)


class Local(NamedTuple):
    """A tensor as one element sees it. Along each axis, `entries` repeat for every place in that axis's span.

    So [frame·symbol·subcarrier·user, bit] has entries [user, bit], and all of the grid in its first span.
    """

    entries: np.ndarray  # plain numbers, or a formula's `Real` or `Complex`
    spans: tuple[Span, ...]

    @classmethod
    def plain(cls, entries: np.ndarray) -> "Local":
        """One that is the same for all elements."""
        return cls(entries, ((),) * entries.ndim)

    @classmethod
    def leading(cls, entries: np.ndarray, grid: Sequence[int]) -> "Local":
        """`entries` [1, 1, 1, …] on a grid of so many frames, symbols and subcarriers."""
        axes = map(GridAxis, ("frame", "symbol", "subcarrier"), grid)
        return cls(entries, (*((axis,) * (axis.size > 1) for axis in axes), *[()] * (entries.ndim - 3)))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the whole tensor."""
        return tuple(own * _size(span) for own, span in zip(self.entries.shape, self.spans, strict=True))


def _one_repeat(entries: np.ndarray, axis: int, repeats: int) -> np.ndarray:
    split = entries.reshape(*entries.shape[:axis], repeats, -1, *entries.shape[axis + 1 :])
    first = split[(slice(None),) * axis + (0,)]
    if entries.strides[axis] and not np.all(split == np.expand_dims(first, axis)):
        raise NotTraceableError("it treats resource elements differently")
    return first


def aligned(
    operands: Sequence[Local], labels: Sequence[Sequence[int]], along: Collection[int] = ()
) -> tuple[list[np.ndarray], list[Span]]:
    """The operands' entries for one and the same element, and the result's spans in their order.

    Args:
        operands: Of one operation.
        labels: A number for each axis of each. Axes with one number meet, in the result's order.
        along: The numbers of the axes that the operation works along.
    """
    spans: dict[int, Span] = {}
    for operand, own in zip(operands, labels, strict=True):
        for label, span in zip(own, operand.spans, strict=True):
            if span and (label in along or spans.setdefault(label, span) != span):
                raise NotTraceableError(_MIXES)
    axes = [axis for span in spans.values() for axis in span]
    if len(set(axes)) < len(axes):
        raise NotTraceableError(_MIXES)
    found = []
    for (entries, own_spans), own in zip(operands, labels, strict=True):
        for axis, label in enumerate(own):
            if label in spans and not own_spans[axis] and entries.shape[axis] > 1:
                entries = _one_repeat(entries, axis, _size(spans[label]))
        found.append(entries)
    return found, [spans[label] for label in sorted(spans)]


def placed(entries: np.ndarray, spans: Iterable[Span], shape: Sequence[int]) -> Local:
    """A result of the whole `shape`. The spans lie in the axes where the entries fall short of it."""
    remaining = iter(spans)
    pairs = zip(entries.shape, shape, strict=True)
    return Local(entries, tuple(() if own == whole else next(remaining) for own, whole in pairs))


def on_grid(tensor: Local) -> Local:
    """A tensor [frame, symbol*, subcarrier*, …] in which each element has its own place."""
    elements = Local.leading(np.zeros((1, 1, 1)), tensor.shape[:3])
    (entries, _), _ = aligned([tensor, elements], [range(len(tensor.spans)), range(3)])
    return Local(entries, elements.spans + tensor.spans[3:])


def reshaped(tensor: Local, shape: Sequence[int]) -> Local:
    """No axis of the grid may be split, or come to lie within an element's own entries."""
    if tensor.shape == tuple(shape):
        return tensor
    factors: list[GridAxis | int] = []  # of the flat index; a number counts an element's own entries
    for span, own in zip(tensor.spans, tensor.entries.shape, strict=True):
        factors += span
        if factors and isinstance(factors[-1], int):
            factors[-1] *= own
        elif own != 1:
            factors.append(own)
    spans, sizes = [], []
    for size in shape:
        span = ()
        while size > 1 and isinstance(axis := factors[0], GridAxis) and size % axis.size == 0:
            span, size, factors = (*span, axis), size // axis.size, factors[1:]
        if size != 1:
            if not size or isinstance(factors[0], GridAxis) or not factors[0] or factors[0] % size:
                raise NotTraceableError("it regroups the resource elements")
            factors[:1] = [factors[0] // size] * (factors[0] > size)
        spans.append(span)
        sizes.append(size)
    return Local(tensor.entries.reshape(sizes), tuple(spans))
