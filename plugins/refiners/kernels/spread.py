"""`spread.py` as loops over the blocks of one frame. Eigenvalues are [frame, antenna, block]."""

import math

import numpy as np

from duidd.core.vectors.compiler import helper, inline, kernel
from duidd.plugins.refiners.modes import TINY
from duidd.plugins.refiners.spread import A_BLOCK, ROOM, ROUNDS


@inline
def _edge(antennas: int, snapshots: float) -> float:
    return (1 + math.sqrt(antennas / snapshots)) ** 2


@inline
def _median(values: np.ndarray, block: int) -> float:
    """The largest value that has at most half of the others below it."""
    median = -math.inf
    for i in range(len(values)):
        below = 0
        for j in range(len(values)):
            below += values[j, block] < values[i, block]
        if below <= (len(values) - 1) // 2:
            median = max(median, values[i, block])
    return median


@helper
def _floor_of(values: np.ndarray, snapshots: np.ndarray, least: float, first: int, stop: int) -> float:
    antennas, floor, median = len(values), 0.0, 0.0
    for block in range(first, stop):
        median += _median(values, block) / (stop - first)
        for i in range(antennas):
            floor += values[i, block] / (antennas * (stop - first))
    for _ in range(ROUNDS):
        energy = samples = 0.0
        for block in range(first, stop):
            limit, of_noise = floor * ROOM * _edge(antennas, snapshots[block]), 0
            for i in range(antennas):
                if values[i, block] <= limit:
                    energy += values[i, block] * snapshots[block]
                    of_noise += 1
            samples += of_noise * max(snapshots[block] - (antennas - of_noise), 1.0)
        floor = energy / (samples + TINY)
    return max(floor, least * median) + TINY


@kernel
def _floors(eigenvalues: np.ndarray, snapshots: np.ndarray, least: np.ndarray, floors: np.ndarray) -> None:
    for f in range(len(eigenvalues)):
        floors[f] = _floor_of(eigenvalues[f], snapshots[f], least[f], np.int64(0), snapshots.shape[1])


def noise_floor(eigenvalues: np.ndarray, snapshots: np.ndarray, least: np.ndarray) -> np.ndarray:
    """[frame, 1, 1], for snapshots [frame, 1, block]."""
    floors = np.empty(len(eigenvalues), np.float32)
    given = (np.ascontiguousarray(each, np.float32) for each in (eigenvalues, snapshots[:, 0]))
    _floors(*given, least, floors)
    return floors[:, None, None]


@kernel
def _misfits(
    eigenvalues: np.ndarray, snapshots: np.ndarray, least: np.ndarray, edges: np.ndarray, misfits: np.ndarray
) -> None:
    antennas = eigenvalues.shape[1]
    for split, f in np.ndindex(misfits.shape):
        floor, misfit = _floor_of(eigenvalues[f], snapshots, least[f], edges[split], edges[split + 1]), 0.0
        for block in range(edges[split], edges[split + 1]):
            count, interferers = snapshots[block], 0.0
            for i in range(antennas):
                relative = eigenvalues[f, i, block] / floor
                fitted = 1 + max(relative - _edge(antennas, count), 0.0)
                interferers += 1 - 1 / fitted
                misfit += count * (math.log(fitted * floor) + relative / fitted)
            parameters = interferers * (2 * antennas - interferers)
            misfit += parameters * count / max(count - interferers - 1, 1.0) + A_BLOCK
        misfits[split, f] = misfit


def misfits(
    eigenvalues: np.ndarray, snapshots: np.ndarray, least: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """[split, frame]. Each split of the band has its blocks between two `edges`. Snapshots are [block]."""
    result = np.empty((len(edges) - 1, len(eigenvalues)))
    given = (np.ascontiguousarray(each, np.float32) for each in (eigenvalues, snapshots))
    _misfits(*given, least, edges, result)
    return result
