"""A channel estimate as kernels hold it."""

import functools
from typing import Any

import numpy as np

from duidd.core.air import layout
from duidd.core.air.factored import FactoredChannel
from duidd.core.engines.kernels.batch import Batch, rows_of
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.interfaces.grid import ChannelEstimate


class KernelEstimate:
    """It is made from planes, factors or a definition's array, and gives another form only if that is read.

    Attributes:
        grid: The symbols and subcarriers in which it differs.
        err_var: As in `ChannelEstimate`.
        is_first: No refiner has replaced it.
    """

    def __init__(self, tape: Tape, values: Any, grid: layout.Grid, err_var: np.ndarray) -> None:
        """`values` are planes [frame, stream, antenna, 2, channel place], factors or `ChannelEstimate.h`."""
        self._tape, self._all_values, self.grid, self.err_var = tape, values, grid, err_var
        self._rows = np.arange(len(values.rows if isinstance(values, FactoredChannel) else values))
        self.is_first = False

    @classmethod
    def of(cls, tape: Tape, estimate: ChannelEstimate) -> "KernelEstimate":
        return cls(tape, estimate.h, estimate.h.shape[1:3], estimate.err_var)

    @classmethod
    def first(cls, tape: Tape, batch: Batch) -> "KernelEstimate":
        """The estimator's."""
        h = batch.samples.h
        grid = h.grid if isinstance(h, FactoredChannel) else h.shape[1:3]
        first = cls(tape, batch.all_h, grid, batch.samples.error_variance)
        first.is_first = True
        return first.keep(batch.frames)

    def keep(self, rows: np.ndarray) -> "KernelEstimate":
        """For these of its frames. Nothing large is copied until it is read."""
        kept = KernelEstimate(self._tape, self._all_values, self.grid, rows_of(self.err_var, rows))
        kept._rows, kept.is_first = self._rows[rows], self.is_first
        return kept

    @functools.cached_property
    def factors(self) -> FactoredChannel | None:
        """None unless it was made from them. No gradient flows through them."""
        return self._all_values.keep(self._rows) if isinstance(self._all_values, FactoredChannel) else None

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return self.factors.planes() if self.factors else rows_of(self._all_values, self._rows)

    def at(self, symbols: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
        """On some elements: complex64 [frame, element, antenna, stream]."""
        if self.factors:
            return self.factors.at(symbols, subcarriers)
        times, width = self.grid
        picked = self.planes_on(self.grid).take(symbols % times * width + subcarriers % width, axis=-1)
        return layout.natural_complex(picked, (1, len(symbols)))[:, 0].swapaxes(2, 3)

    @functools.cached_property
    def natural(self) -> ChannelEstimate:
        if np.iscomplexobj(planes := self._values):
            return ChannelEstimate(planes, self.err_var)
        h = layout.natural_complex(planes, self.grid).swapaxes(3, 4)

        def pullback(d_h: np.ndarray) -> Arrays:
            d_planes = layout.channel_planes(d_h)
            d_planes[..., self.grid[0] * self.grid[1] :] = 0  # the repeats were not read
            return [d_planes]

        self._tape.record([planes], [h], pullback)
        return ChannelEstimate(h, self.err_var)

    def planes_on(self, grid: layout.Grid) -> np.ndarray:
        """`grid` is its own, or a finer one."""
        if grid == self.grid and not np.iscomplexobj(self._values):
            return self._values
        h = self.natural.h
        planes = layout.channel_planes(np.broadcast_to(h, (len(h), *grid, *h.shape[3:])))

        def pullback(d_planes: np.ndarray) -> Arrays:
            d_h = layout.natural_complex(layout.folded(d_planes, grid[0] * grid[1]), grid).swapaxes(3, 4)
            spread = tuple(axis for axis in (1, 2) if h.shape[axis] < d_h.shape[axis])
            return [d_h.sum(axis=spread, keepdims=True) if spread else d_h]

        self._tape.record([h], [planes], pullback)
        return planes
