"""The covariances of a link's channels, measured on those that are kept for tuning."""

from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.interfaces.shape import LinkShape

_ROWS = 2**16  # that a covariance is averaged over, roughly

DrawChannels = Callable[[int, int], np.ndarray]  # first frame, frames → as a channel source gives them


def across_subcarriers(draw: DrawChannels, shape: LinkShape) -> np.ndarray:
    """E[h hᴴ] as [subcarrier, subcarrier], over all streams and antennas."""
    rows_a_frame = shape.users * shape.antennas
    starts = range(0, max(_ROWS // rows_a_frame, 1024), 8)
    covariance = np.zeros((shape.subcarriers,) * 2, complex)
    for start in starts:
        h = draw(start, 8)[:, :, :, 0].reshape(8 * rows_a_frame, -1)
        covariance += h.T.astype(complex) @ h.conj() / len(h)
    return covariance / len(starts)


def of_each_stream(draw: DrawChannels, shape: LinkShape, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each stream, E[h hᴴ] across `width` adjacent subcarriers, and across the symbols."""
    windows = shape.subcarriers // width
    starts = range(0, max(_ROWS // (8 * shape.antennas * windows), 256), 4)
    in_frequency: Any = 0
    in_time: Any = 0
    for start in starts:
        h = draw(start, 4).swapaxes(0, 1)  # [stream, frame, antenna, symbol, subcarrier]
        h = np.broadcast_to(h, (*h.shape[:3], shape.symbols, shape.subcarriers))
        first_symbol = h[:, :, :, 0, : windows * width]
        in_frequency += _outer_mean(first_symbol.reshape(shape.users, -1, width))
        some_subcarriers = h[..., :: 1 + shape.subcarriers // 24].swapaxes(3, 4)
        in_time += _outer_mean(some_subcarriers.reshape(shape.users, -1, shape.symbols))
    return list(zip(in_frequency / len(starts), in_time / len(starts), strict=True))


def _outer_mean(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.swapaxes(1, 2).astype(complex) @ rows.conj() / rows.shape[1])
