"""The graph on which a decoder works."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class TannerGraph:
    """A parity-check matrix made of Z × Z shifted identities. With Z = 1 it is any matrix.

    Check `r·Z + z` meets variable `c·Z + (z + s) mod Z` for each pair (c, s) of `rows[r]`.
    """

    rows: Sequence[Sequence[tuple[int, int]]]
    columns: int
    sent: np.ndarray  # [n] the variable behind each transmitted bit
    info: np.ndarray  # [k] the variable behind each information bit
    lifting: int = 1
    dropped_checks: int = 0  # checks missing from the end of the last row
    known_zero: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # filler variables

    @property
    def variable_count(self) -> int:
        return self.columns * self.lifting

    @functools.cached_property
    def edge_count(self) -> int:
        return sum(map(self.edges_in, range(len(self.rows))))

    @functools.cached_property
    def base_edges(self) -> np.ndarray:
        """[edge, 3]: the row, the column and the shift of each edge of the base graph, row by row."""
        return np.array([(index, *entry) for index, row in enumerate(self.rows) for entry in row])

    def checks_in(self, row: int) -> int:
        return self.lifting - (self.dropped_checks if row == len(self.rows) - 1 else 0)

    def edges_in(self, row: int) -> int:
        return len(self.rows[row]) * self.checks_in(row)

    def neighbours(self, row: int) -> np.ndarray:
        """[check, degree]: the variables of each check of a row."""
        columns, shifts = np.array(self.rows[row]).T
        return columns * self.lifting + (np.arange(self.checks_in(row))[:, None] + shifts) % self.lifting
