"""From the axes of Sionna's OFDM blocks to a capture's."""

from typing import Any

import numpy as np

from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support.errors import InputError
from duidd.core.support.frameworks import is_torch, ops
from duidd.core.support.lazy import Tensor


def _as_numpy(values: Any) -> np.ndarray:
    return np.asarray(values.cpu() if is_torch(values) else values)


class SionnaLayout:
    """Without a resource grid, the symbols are data alone, or a whole frame with this link's pilots."""

    def __init__(self, link: LinkShape, grid: Any) -> None:
        self._link, self._pilots = link, PilotLayout.of(link)
        self._symbols = {
            link.data_symbols: np.arange(link.data_symbols),
            link.symbols: self._pilots.data_symbols,
        }
        self._subcarriers = {link.subcarriers: np.arange(link.subcarriers)}
        if link.dmrs:  # Sionna's grid has the allocated symbols alone
            self._symbols[len(link.dmrs.allocation)] = self._pilots.data_symbols - link.dmrs.allocation.start
        if grid is None or link.dmrs:
            return
        mask = _as_numpy(grid.pilot_pattern.mask).reshape(
            -1, grid.num_ofdm_symbols, grid.num_effective_subcarriers
        )
        data = np.flatnonzero(~mask.any(axis=(0, 2)))
        if (
            mask.shape != (link.users, len(data) + mask.all(axis=(0, 2)).sum(), link.subcarriers)
            or len(data) != link.data_symbols
        ):
            raise InputError(
                f"the resource grid has {len(mask)} streams, {len(data)} symbols of data alone and "
                f"{mask.shape[2]} subcarriers; the scenario needs {link.users}, {link.data_symbols} and "
                f"{link.subcarriers}, with pilots on whole symbols"
            )
        self._symbols = {grid.num_ofdm_symbols: data}
        self._subcarriers[grid.fft_size] = _as_numpy(grid.effective_subcarrier_ind)

    def _data(self, name: str, values: Tensor, axes: str) -> Tensor:
        """The one receiver's data elements, as [batch, symbol, subcarrier, …]."""
        rank, (symbols, subcarriers) = axes.count(",") + 1, [1, 1, *values.shape][-2:]
        if len(values.shape) != rank or values.shape[1] != 1:
            raise InputError(
                f"{name} has the shape {tuple(values.shape)}, but Sionna's is [{axes}] with one rx"
            )
        for axis, size, known in ((-2, symbols, self._symbols), (-1, subcarriers, self._subcarriers)):
            if size not in (1, *known):
                raise InputError(
                    f"{name} has {symbols} symbols and {subcarriers} subcarriers, unlike the scenario; "
                    "give the resource_grid if it has other pilots or guards"
                )
            values = ops.gather(values, known[size], axis=axis) if size in known else values
        return ops.transpose(values[:, 0], [0, rank - 3, rank - 2, *range(1, rank - 3)])

    def __call__(self, y: Tensor, h: Tensor, n0: Tensor, err_var: Tensor | None) -> dict[str, Any]:
        axes = "batch, rx, antenna, tx, stream, symbol, subcarrier"
        given = (
            {"h": h} if err_var is None else {"h": h, "err_var": err_var + ops.zeros_like(ops.math.real(h))}
        )
        found = {name: self._data(name, values, axes) for name, values in given.items()}
        found = {
            name: ops.reshape(each, [-1, *each.shape[1:4], each.shape[4] * each.shape[5]])
            for name, each in found.items()
        }
        if err_var is not None:
            found["err_var"] = ops.reduce_mean(found["err_var"], 3)
        n0 = ops.reduce_mean(n0, list(range(1, len(n0.shape)))) if len(n0.shape) > 1 else n0
        return found | {"y": self._data("y", y, "batch, rx, antenna, symbol, subcarrier"), "n0": n0}
