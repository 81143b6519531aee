"""How the kernels lay out a batch: resource elements last, padded to whole vectors.

- LLRs are bit planes, [frame, user, bit, element]. That is also the order of a 5G codeword before
  its interleaver, so nothing is permuted between detector and decoder.
- Complex data has its real and imaginary parts on the axis before the last.
- A channel repeats along the elements with a *period*: 1 if flat, the subcarrier count if constant
  in time, otherwise the element count. It is stored for one period and a vector more, so the channel
  of the vector of elements from r on is one load at r mod period.
"""

import math

import numpy as np

from duidd.core.interfaces.shape import LinkShape
from duidd.core.vectors.arrays import empty, padded, zeros
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.vector_types import LANES

Grid = tuple[int, int]  # symbols and subcarriers; a channel's may each be 1


def period_width(period: int) -> int:
    return padded(period - math.gcd(period, LANES) + LANES)


@kernel
def _repeat_planes(pairs: np.ndarray, planes: np.ndarray) -> None:
    period = pairs.shape[1] // 2
    for row in range(len(pairs)):
        source, real, imag = pairs[row], planes[row, 0], planes[row, 1]
        if period == 1:
            real[:], imag[:] = source[0], source[1]
            continue
        for start in range(0, len(real), period):
            real_run, imag_run = real[start:], imag[start:]
            for place in range(min(period, len(real) - start)):
                real_run[place] = source[2 * place]
                imag_run[place] = source[2 * place + 1]


def complex_planes(values: np.ndarray, width: int) -> np.ndarray:
    """complex […, period] → […, 2, width], repeating."""
    pairs = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(-1, 2 * values.shape[-1])
    planes = empty(len(pairs), 2, width)
    _repeat_planes(pairs, planes)
    return planes.reshape(*values.shape[:-1], 2, width)


@kernel
def _interleave(planes: np.ndarray, pairs: np.ndarray) -> None:
    for row in range(len(pairs)):
        target, real, imag = pairs[row], planes[row, 0], planes[row, 1]
        for place in range(len(target) // 2):
            target[2 * place], target[2 * place + 1] = real[place], imag[place]


def interleaved(planes: np.ndarray, period: int) -> np.ndarray:
    """The inverse of `complex_planes`."""
    values = np.empty((*planes.shape[:-2], period), np.complex64)
    _interleave(planes.reshape(-1, *planes.shape[-2:]), values.view(np.float32).reshape(-1, 2 * period))
    return values


def llr_planes(llr: np.ndarray, link: LinkShape, dtype: type = np.float32) -> np.ndarray:
    """[frame, user, n] → bit planes."""
    shape = *llr.shape[:2], link.bits_per_symbol, padded(link.resource_elements)
    planes: np.ndarray = zeros(*shape).view(dtype)
    planes[..., : link.resource_elements] = llr.reshape(*llr.shape[:2], -1, link.bits_per_symbol).swapaxes(
        2, 3
    )
    return planes


def natural_llr(planes: np.ndarray, link: LinkShape) -> np.ndarray:
    """Bit planes → [frame, user, n]."""
    return planes[..., : link.resource_elements].swapaxes(2, 3).reshape(*planes.shape[:2], link.n)


def natural_complex(planes: np.ndarray, grid: Grid) -> np.ndarray:
    """[frame, …, 2, place] → complex [frame, symbol, subcarrier, …]."""
    used = natural_real(planes, grid)
    values = np.empty(used.shape[:-1], np.complex64)
    values.real, values.imag = used[..., 0], used[..., 1]
    return values


def natural_real(planes: np.ndarray, grid: Grid) -> np.ndarray:
    """[frame, …, place] → a view [frame, symbol, subcarrier, …]."""
    used = planes[..., : grid[0] * grid[1]].transpose(0, -1, *range(1, planes.ndim - 1))
    return used.reshape(len(planes), *grid, *used.shape[2:])


def channel_planes(h: np.ndarray) -> np.ndarray:
    """[frame, symbol*, subcarrier*, antenna, user] → [frame, user, antenna, 2, channel place]."""
    period = h.shape[1] * h.shape[2]
    by_user = h.transpose(0, 4, 3, 1, 2).reshape(len(h), h.shape[4], h.shape[3], period)
    return complex_planes(by_user, period_width(period))


def folded(planes: np.ndarray, period: int) -> np.ndarray:
    """The adjoint of repeating a period along the last axis."""
    total = planes[..., :period].copy()
    for start in range(period, planes.shape[-1], period):
        repeat = planes[..., start : start + period]
        total[..., : repeat.shape[-1]] += repeat
    return total
