"""`refine` on vector kernels and BLAS. Arrays are [frame, user, antenna, 2, time or curve, subcarrier]."""

import functools

import numpy as np

from duidd.core import ChannelEstimate, Params
from duidd.core.engines.kernels import frontend, layout, qam
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.engines.kernels.batch import Batch, rows_of
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.engines.kernels.transmit import propagate
from duidd.core.vectors import arrays
from duidd.plugins.refiners.refine import TINY, Refine, cosines, curves, delays


def _across(values: Taped, back: bool = False, power: int = 1) -> Taped:
    def apply(back: bool, x: np.ndarray) -> np.ndarray:
        rows, result = x.reshape(-1, x.shape[-1]), np.empty(x.shape, np.float32)
        for band, matrix in cosines(x.shape[-1]):
            np.matmul(
                rows[:, band],
                (matrix if back else matrix.T) ** power,
                out=result.reshape(rows.shape)[:, band],
            )
        return result

    return values.linear(functools.partial(apply, back), functools.partial(apply, not back))


def _over_time(matrix: np.ndarray, values: Taped) -> Taped:
    if matrix.size == 1:  # ±1, and applied an even number of times
        return values
    return values.linear(lambda x: matrix @ x, lambda d: matrix.T @ d)


class _Air:
    """Between these arrays and the planes of `layout.py`, and the two products over all elements."""

    def __init__(self, batch: Batch, times: int) -> None:
        link = batch.samples.link
        self._y, self._elements, self._grid = (
            batch.y,
            (link.data_symbols, link.subcarriers),
            (times, link.subcarriers),
        )
        self._period = times * link.subcarriers

    def _symbols(self, planes: np.ndarray) -> np.ndarray:
        used = planes[..., : self._elements[0] * self._elements[1]]
        return used.reshape(*planes.shape[:2], 1, -1, *self._elements)

    def _symbol_planes(self, values: np.ndarray) -> np.ndarray:
        planes = arrays.zeros(*values.shape[:2], values.shape[3], self._y.shape[-1])
        self._symbols(planes)[:] = values
        return planes

    def symbols_of(self, planes: Taped) -> Taped:
        return planes.linear(self._symbols, lambda d: self._symbol_planes(d).reshape(planes.value.shape))

    def _apply(self, h: np.ndarray, x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        """h·x, or h·x − y."""
        start = arrays.zeros(*self._y.shape) if y is None else y.copy()
        return propagate(
            self._symbol_planes(x), self._planes(h), self._period, np.full(len(h), -1, np.float32), start
        )

    def _planes(self, h: np.ndarray) -> np.ndarray:
        places = np.arange(layout.period_width(self._period)) % self._period
        return np.take(h.reshape(*h.shape[:4], -1), places, axis=-1)

    def _match(self, h: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._symbols(frontend.match(self._planes(h), self._period, y))

    def _correlate(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        sums = layout.folded(frontend.correlate(y, self._symbol_planes(x), self._period), self._period)
        return sums.reshape(*sums.shape[:4], *self._grid)

    def excess(self, h: Taped, x: Taped) -> Taped:
        """h·x − y, as planes."""
        by_h, by_x = (h, lambda d: self._correlate(d, x.value)), (x, lambda d: self._match(h.value, d))
        return h.derive(self._apply(h.value, x.value, self._y), by_h, by_x)

    def correlation(self, y: Taped, x: Taped) -> Taped:
        """Σ y·xᴴ over the elements that share a channel."""
        by_y, by_x = (y, lambda d: self._apply(d, x.value)), (x, lambda d: self._match(d, y.value))
        return y.derive(self._correlate(y.value, x.value), by_y, by_x)


def _power(values: np.ndarray) -> np.ndarray:
    """The mean |·|² over the antennas."""
    return np.einsum("fubpts,fubpts->futs", values, values)[:, :, None, None] / values.shape[2]


def _over_bands(power: np.ndarray) -> np.ndarray:
    """Each mode's mean over the bands."""
    places = delays(power.shape[-1])
    members = np.eye(places.max() + 1, dtype=np.float32)[places]
    return np.asarray((power @ (members / members.sum(axis=0)))[..., places])


def _natural(h: Taped, error: Taped) -> ChannelEstimate:
    def joined(parts: np.ndarray) -> np.ndarray:
        values = np.empty(parts[:, :, :, 0].shape, np.complex64)
        values.real, values.imag = parts[:, :, :, 0], parts[:, :, :, 1]
        return values.transpose(0, 3, 4, 2, 1)

    error = error + np.zeros(h.value.shape[-2:], np.float32)
    return ChannelEstimate(
        h.linear(joined, lambda d: np.stack([d.real, d.imag], 3).transpose(0, 5, 4, 3, 1, 2)).value,
        error.linear(
            lambda x: np.moveaxis(x[:, :, 0, 0], 1, 3), lambda d: np.moveaxis(d, 3, 1)[:, :, None, None]
        ).value,
    )


@stands_in_for(Refine, "refine")
def refine(
    block: Refine, tape: Tape, batch: Batch, prior: np.ndarray | None, params: Params
) -> ChannelEstimate:
    if batch.samples.err_var is None:
        return batch.first_estimate
    grid, subcarriers, weights = (
        batch.samples.h.shape[1:3],
        block.link.subcarriers,
        {name: Taped(tape, value) for name, value in params.items()},
    )
    first = rows_of(batch.all_h, batch.frames)[..., : grid[0] * grid[1]]
    first = np.ascontiguousarray(
        np.broadcast_to(first.reshape(*first.shape[:4], *grid), (*first.shape[:4], grid[0], subcarriers))
    )
    noise = rows_of(batch.samples.err_var, batch.frames).mean(axis=(1, 2))[:, :, None, None, None, None]
    noise *= block.pilots.density
    basis = curves(block.pilots.data_symbols[: grid[0]])
    modes = _across(_over_time(basis.T / grid[0], Taped(tape, first)))
    kept = (1 - weights["threshold"] * (noise / (_over_bands(_power(modes.value)) + TINY))).relu()
    h = first - _over_time(basis, _across(modes * (1 - kept), back=True))
    kept = _over_time(np.eye(basis.shape[1], dtype=np.float32)[np.minimum(range(basis.shape[1]), 1)], kept)
    error = kept.sum(5) * (noise / subcarriers)
    if block.aided and prior is not None:
        air = _Air(batch, grid[0])
        mean, variance = (
            air.symbols_of(Taped(tape, planes)) for planes in qam.moments(tape, block.link, prior)
        )
        weighted = mean * (
            1 / ((variance * _power(first)).sum(1) + (batch.n0.reshape(-1, 1, 1, 1, 1, 1) + TINY))
        )
        push = _over_time(basis.T, air.correlation(air.excess(h, mean), weighted))
        push = _across(_across(push) * kept, back=True) - push * _across(kept, back=True, power=2)
        energy = (weighted * mean).sum(3, 4)
        others = (energy.sum(5) - energy) * (1 / max(subcarriers - 1, 1))
        level, step = (kept * kept).sum(5) * (1 / (kept.sum(5) + 1e-3)), weights["trust"] * noise
        left = 1 / (1 + step * level * others)
        h, error = h - _over_time(basis, push * (step * left)), error * left
    return _natural(h, weights["error"] * error.sum(4))
