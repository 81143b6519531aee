"""Telling apart the ports of one CDM group, which share their pilots' elements (TS 38.211 §6.4.1.1.3)."""

import numpy as np

from duidd.core.vectors.compiler import inline, kernel

_LOADING = 1e-6  # ports with other sequences can coincide on a pair of pilots


def separate_group(
    y_pilots: np.ndarray,
    sequences: np.ndarray,
    rotation: np.ndarray,
    members: np.ndarray,
    subcarriers: np.ndarray,
    length: int,
    rows: np.ndarray,
) -> None:
    """Writes the `rows` of `DmrsLayout.separate_turned` for the streams that are `members` of a group.

    Args:
        sequences: Of all streams, [stream, pilot symbol, pilot].
        rotation: With no frames, the ports are taken to be orthogonal.
        subcarriers: Of the group's pilots, as uint32.
        length: The symbols of an occasion.
    """
    arriving = np.empty((len(members), length, len(subcarriers)), np.complex64)
    system = np.empty((len(members), len(members) + y_pilots.shape[1]), complex)
    _separate(y_pilots, sequences, rotation, members, subcarriers, arriving, system, rows)


@inline
def _unmix(arriving: np.ndarray, pair: int, system: np.ndarray) -> None:
    """The ports' mixing on a pair of pilots goes before their sums in `system`, which is then solved."""
    ports, length, _ = arriving.shape
    for i, j in np.ndindex(ports, ports):
        mixing = 0j
        for second, pilot in np.ndindex(length, 2):
            mixing += arriving[i, second, pair + pilot].conjugate() * arriving[j, second, pair + pilot]
        system[i, j] = mixing + _LOADING * (i == j)
    for k in range(ports):
        reciprocal = 1 / system[k, k].real
        for j in range(k + 1, system.shape[1]):
            system[k, j] *= reciprocal
            for i in range(ports):
                if i != k:
                    system[i, j] -= system[i, k] * system[k, j]


@kernel
def _separate(
    y_pilots: np.ndarray,
    sequences: np.ndarray,
    rotation: np.ndarray,
    members: np.ndarray,
    subcarriers: np.ndarray,
    arriving: np.ndarray,
    system: np.ndarray,
    rows: np.ndarray,
) -> None:
    (frames, antennas, symbols, _), (ports, length, pilots) = y_pilots.shape, arriving.shape
    occasions, scale, pairs = symbols // length, np.float32((2 * length) ** -0.5), pilots // 2
    for f, occasion in np.ndindex(frames, occasions):
        for i, second in np.ndindex(ports, length):
            symbol, own = occasion * length + second, arriving[i, second]
            for pilot in range(pilots):
                own[pilot] = sequences[members[i], symbol, pilot] * scale
                if len(rotation):
                    own[pilot] *= rotation[f, members[i], symbol, subcarriers[pilot]]
            for b in range(antennas):
                y, row = y_pilots[f, b, symbol], rows[f, b, members[i] * occasions + occasion]
                for pair in range(pairs):
                    low, high = subcarriers[2 * pair], subcarriers[2 * pair + 1]
                    row[low] += y[low] * own[2 * pair].conjugate() + y[high] * own[2 * pair + 1].conjugate()
                    row[high] = row[low]
        for pair in range(0, pilots if ports > 1 and len(rotation) else 0, 2):
            low, high = subcarriers[pair], subcarriers[pair + 1]
            for i, b in np.ndindex(ports, antennas):
                system[i, ports + b] = rows[f, b, members[i] * occasions + occasion, low]
            _unmix(arriving, pair, system)
            for i, b in np.ndindex(ports, antennas):
                row = rows[f, b, members[i] * occasions + occasion]
                row[low] = row[high] = system[i, ports + b]
