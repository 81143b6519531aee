"""`ls` on a moving channel, which leaves the line through its pilot symbols to the receiver's kernels."""

import numpy as np

from duidd.core.air.factored import FactoredChannel
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.plugins.estimators.linear import LeastSquares


@kernel
def _interpolate(
    y_pilots: np.ndarray, slots: np.ndarray, ends: np.ndarray, shares: np.ndarray, rows: np.ndarray, u: int
) -> None:
    for f, b, k in np.ndindex(len(rows), rows.shape[2], len(slots)):
        raw, real, imag = y_pilots[f, b, slots[k]], rows[f, u, b, 0, k], rows[f, u, b, 1, k]
        for s in range(len(real)):
            left, right = raw[ends[0, s]], raw[ends[1, s]]
            real[s] = left.real + (right.real - left.real) * shares[s]
            imag[s] = left.imag + (right.imag - left.imag) * shares[s]


@stands_in_for(LeastSquares, "estimate_factors")
def least_squares(
    block: LeastSquares, y_pilots: np.ndarray, n0: np.ndarray
) -> tuple[FactoredChannel, np.ndarray]:
    link, pilots, y_pilots = block.link, block.pilots, np.ascontiguousarray(y_pilots, np.complex64)
    shapes = np.array([pilots.time_weights(user) for user in range(link.users)]) / np.float32(pilots.value)
    rows = arrays.empty(len(n0), link.users, link.antennas, 2, shapes.shape[2], link.subcarriers)
    for user, (ends, shares) in enumerate(block._segments):
        slots = np.array(range(y_pilots.shape[2])[pilots.slots(user)])
        _interpolate(y_pilots, slots, ends, shares, rows, user)
    err_var = np.repeat(n0 / pilots.value**2, link.users).astype(np.float32)
    return FactoredChannel(rows, shapes), err_var.reshape(len(n0), 1, 1, -1)
