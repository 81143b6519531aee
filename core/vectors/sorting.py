"""Sorting networks: a fixed list of comparisons, so that every lane sorts its own values."""

import functools
from collections.abc import Iterator

import numpy as np


def _batcher(size: int) -> Iterator[tuple[int, int]]:
    """The odd-even merge sort. After each pair, the first place holds the smaller value."""
    run = 1
    while run < size:
        gap = run
        while gap:
            for start in range(gap % run, size - gap, 2 * gap):
                for low in range(start, min(start + gap, size - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        yield low, low + gap
            gap //= 2
        run *= 2


@functools.lru_cache(maxsize=64)
def smallest_first(size: int, count: int) -> np.ndarray:
    """The pairs [comparison, 2] that bring the `count` smallest of `size` values to the front, in order."""
    needed, pairs = set(range(count)), []
    for pair in reversed(list(_batcher(size))):
        if not needed.isdisjoint(pair):
            needed.update(pair)
            pairs.append(pair)
    return np.array(pairs[::-1], np.uint32).reshape(-1, 2)
