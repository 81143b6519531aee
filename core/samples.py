"""A batch of frames as it reaches a receiver."""

from dataclasses import dataclass

import numpy as np

from duidd.core.kernels import layout
from duidd.core.shape import LinkShape

_ALL = slice(None)


@dataclass(frozen=True)
class Samples:
    """Arrays are in the kernels' layout (`kernels/layout.py`); the `natural_` methods undo it."""

    link: LinkShape
    y: np.ndarray  # [frame, antenna, 2, element]
    h: np.ndarray  # [frame, user, antenna, 2, channel place]: what the receiver believes
    channel_grid: tuple[int, int]  # (symbols or 1, subcarriers or 1) of h
    n0: np.ndarray  # [frame]
    estimation_error: np.ndarray | None = None  # [frame, channel place], summed over the users
    info_bits: np.ndarray | None = None  # uint8 [frame, user, k]
    code_bits: np.ndarray | None = None  # uint8 [frame, user, n]

    @property
    def frames(self) -> int:
        return len(self.y)

    @property
    def period(self) -> int:
        return self.channel_grid[0] * self.channel_grid[1]

    def natural_y(self, rows: np.ndarray | slice = _ALL) -> np.ndarray:
        """[frame, symbol, subcarrier, antenna]."""
        return _natural(self.y[rows], (self.link.data_symbols, self.link.subcarriers)).transpose(0, 2, 3, 1)

    def natural_h(self, rows: np.ndarray | slice = _ALL) -> np.ndarray:
        """[frame, symbol or 1, subcarrier or 1, antenna, user]."""
        return _natural(self.h[rows], self.channel_grid).transpose(0, 3, 4, 2, 1)

    def on_channel_grid(self, values: np.ndarray) -> np.ndarray:
        """[frame, channel place] → [frame, symbol or 1, subcarrier or 1]."""
        return values[:, : self.period].reshape(-1, *self.channel_grid)


def _natural(planes: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    used = planes[..., : grid[0] * grid[1]]
    return (used[..., 0, :] + np.complex64(1j) * used[..., 1, :]).reshape(*planes.shape[:-2], *grid)


def channel_planes(h: np.ndarray, link: LinkShape) -> tuple[np.ndarray, tuple[int, int]]:
    """complex [frame, user, antenna, data symbol or 1, subcarrier or 1] → its planes and its grid."""
    if h.shape[3] > 1:
        h = np.broadcast_to(h, (*h.shape[:4], link.subcarriers))
    grid = h.shape[3], h.shape[4]
    return layout.complex_planes(h.reshape(*h.shape[:3], -1), layout.period_width(grid[0] * grid[1])), grid


def error_planes(err_var: np.ndarray, width: int) -> np.ndarray:
    """[frame, user, subcarrier] → `Samples.estimation_error`."""
    summed = err_var.sum(axis=1, dtype=np.float32)
    return np.ascontiguousarray(summed[:, np.arange(width) % summed.shape[1]])
