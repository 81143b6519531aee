"""`ls` on a moving channel, which leaves the line through its pilot symbols to the receiver's kernels."""

import numpy as np

from duidd.core.air.factored import FactoredChannel
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.plugins.estimators.linear import LeastSquares


@kernel
def _interpolate(
    y_pilots: np.ndarray,
    first: int,
    step: int,
    ends: np.ndarray,
    shares: np.ndarray,
    rows: np.ndarray,
    u: int,
) -> None:
    for f, b, k in np.ndindex(len(rows), rows.shape[2], rows.shape[4]):
        raw, real, imag = y_pilots[f, b, first + k * step], rows[f, u, b, 0, k], rows[f, u, b, 1, k]
        for s in range(len(real)):
            left, right = raw[ends[0, s]], raw[ends[1, s]]
            real[s] = left.real + (right.real - left.real) * shares[s]
            imag[s] = left.imag + (right.imag - left.imag) * shares[s]


@stands_in_for(LeastSquares, "estimate_factors")
def least_squares(
    block: LeastSquares, y_pilots: np.ndarray, n0: np.ndarray
) -> tuple[FactoredChannel, np.ndarray]:
    link, pilots, y_pilots = block.link, block.pilots, np.ascontiguousarray(y_pilots, np.complex64)
    shapes, err_var = block._over_time, np.empty((len(n0), 1, 1, link.users), np.float32)
    rows = arrays.empty(len(n0), link.users, link.antennas, 2, shapes.shape[2], link.subcarriers)
    for user, (ends, shares) in enumerate(block._segments):
        slots = range(y_pilots.shape[2])[pilots.slots(user)]
        _interpolate(y_pilots, slots.start, slots.step, ends, shares, rows, user)
    np.divide(n0[:, None, None, None], pilots.value**2, out=err_var)
    return FactoredChannel(rows, shapes), err_var
