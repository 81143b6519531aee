"""How far the eigenvalues of a sample covariance spread, and which of them stand out from white noise.

Eigenvalues are [frame, antenna, block], and `snapshots` broadcasts to them.
"""

from typing import Any

import numpy as np

from duidd.core import tf
from duidd.plugins.refiners.modes import TINY

ROUNDS = 6
ROOM = 1.1  # for the luck of the largest one
A_BLOCK = 0.1  # nats, so that the widest wins in white noise


def edge(antennas: int, snapshots: Any) -> Any:
    """The largest eigenvalue that white noise of variance 1 gives (Marchenko and Pastur, 1967)."""
    return (1 + (antennas / snapshots) ** 0.5) ** 2


def noise_floor(eigenvalues: Any, snapshots: Any, least: Any) -> Any:
    """[frame, 1, 1]: the mean of those below the edge, found from above.

    Each that stands out has used up one of its block's snapshots. The result is at `least` [frame] times
    the median eigenvalue.
    """
    antennas, xp = eigenvalues.shape[1], tf.experimental.numpy

    def total(values: Any) -> Any:
        return xp.sum(values, axis=(1, 2), keepdims=True)

    floor = xp.mean(eigenvalues, axis=(1, 2), keepdims=True)
    for _ in range(ROUNDS):
        is_noise = xp.where(eigenvalues <= floor * ROOM * edge(antennas, snapshots), 1 + 0 * floor, 0 * floor)
        snapshots_left = xp.maximum(snapshots - xp.sum(1 - is_noise, axis=1, keepdims=True), 1 + 0 * floor)
        floor = total(is_noise * eigenvalues * snapshots) / (total(is_noise * snapshots_left) + TINY)
    median = xp.mean(xp.sort(eigenvalues, axis=1)[:, (antennas - 1) // 2, None], axis=2, keepdims=True)
    return xp.maximum(floor, least[:, None, None] * median) + TINY


def misfit(eigenvalues: Any, snapshots: np.ndarray, least: Any) -> Any:
    """[frame]: how badly a covariance for each block would predict fresh snapshots (Akaike, 1974)."""
    antennas, floor = eigenvalues.shape[1], noise_floor(eigenvalues, snapshots, least)
    relative, xp = eigenvalues / floor, tf.experimental.numpy
    fitted = 1 + xp.maximum(relative - edge(antennas, snapshots), 0 * floor)
    interferers = xp.sum(1 - 1 / fitted, axis=1, keepdims=True)
    parameters = interferers * (2 * antennas - interferers)
    small_sample = snapshots / xp.maximum(snapshots - interferers - 1, 1 + 0 * floor)
    fit = xp.sum(snapshots * (xp.log(fitted * floor) + relative / fitted), axis=(1, 2))
    return fit + xp.sum(parameters * small_sample + A_BLOCK, axis=(1, 2))
