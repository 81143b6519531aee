"""Between planes [frame, row, (2,) element] and [frame, symbol, subcarrier, row], on a tape."""

import numpy as np

from duidd.core.air import layout
from duidd.core.engines.kernels.tape import Tape
from duidd.core.interfaces.shape import LinkShape
from duidd.core.vectors import arrays


def _natural(planes: np.ndarray, grid: layout.Grid) -> np.ndarray:
    return (layout.natural_complex if planes.ndim == 4 else layout.natural_real)(planes, grid)


def _planes(values: np.ndarray) -> np.ndarray:
    rows = np.moveaxis(values, 3, 1).reshape(len(values), values.shape[3], -1)
    parts = np.stack([rows.real, rows.imag], 2) if np.iscomplexobj(rows) else rows
    planes = arrays.zeros(*parts.shape[:-1], arrays.padded(parts.shape[-1]))
    planes[..., : parts.shape[-1]] = parts
    return planes


def as_natural(tape: Tape, planes: np.ndarray, link: LinkShape) -> np.ndarray:
    values = _natural(planes, (link.data_symbols, link.subcarriers))
    tape.record([planes], [values], lambda gradient: [_planes(gradient)])
    return values


def as_planes(tape: Tape, values: np.ndarray) -> np.ndarray:
    planes = _planes(values)
    tape.record([values], [planes], lambda gradient: [_natural(gradient, values.shape[1:3])])
    return planes
