"""The modes of a channel: cosines across the subcarriers, times a few curves over the symbols.

A cosine of k half-periods stands for a delay, so a channel fills the first few and noise fills all.
"""

import functools
import math

import numpy as np
import scipy.fft

from duidd.core import Tensor, abs2, tf

TINY = 1e-12
WIDEST_BAND = 96  # subcarriers that are smoothed together
CURVES = 3  # a level, a slope and a bend


@functools.cache
def _transform(size: int) -> np.ndarray:
    return np.asarray(scipy.fft.dct(np.eye(size, dtype=np.float32), axis=0, norm="ortho"))


@functools.cache
def cosines(subcarriers: int) -> list[tuple[slice, np.ndarray]]:
    """Each band with its orthonormal transform [delay, subcarrier]."""
    bands = np.array_split(np.arange(subcarriers), math.ceil(subcarriers / WIDEST_BAND))
    return [(slice(band[0], band[-1] + 1), _transform(len(band))) for band in bands]


@functools.cache
def delays(subcarriers: int) -> np.ndarray:
    """Each mode's place in its band."""
    return np.concatenate([np.arange(len(matrix)) for _, matrix in cosines(subcarriers)])


def curves(times: np.ndarray) -> np.ndarray:
    """[time, curve]: orthogonal polynomials of mean square 1."""
    powers = np.vander(times - times.mean(), min(CURVES, len(times)), increasing=True)
    return (np.linalg.qr(powers)[0] * math.sqrt(len(times))).astype(np.float32)


def _by_band(values: Tensor, matrix_axes: str, power: int) -> Tensor:
    products = [
        tf.einsum(
            f"{matrix_axes},fms...->fmk...", tf.constant(matrix**power, values.dtype), values[:, :, band]
        )
        for band, matrix in cosines(values.shape[2])
    ]
    return tf.concat(products, 2)


def to_delays(values: Tensor) -> Tensor:
    """Along axis 2."""
    return _by_band(values, "ks", 1)


def to_subcarriers(modes: Tensor) -> Tensor:
    return _by_band(modes, "sk", 1)


def own_share(gains: Tensor) -> Tensor:
    """How much of a subcarrier's own value comes back to it, when its modes are weighed by `gains`."""
    return _by_band(gains, "sk", 2)


def wiener_gains(modes: Tensor, noise: Tensor) -> Tensor:
    """max(1 − noise/power, 0), where a delay's power is its mean over the antennas and the bands.

    [frame, curve, delay, antenna, stream] → [frame, curve, delay, 1, stream].
    """
    places = delays(modes.shape[2])
    by_delay = tf.transpose(tf.reduce_mean(abs2(modes), 3, keepdims=True), [2, 0, 1, 3, 4])
    power = tf.gather(tf.math.unsorted_segment_mean(by_delay, places, places.max() + 1), places)
    return tf.nn.relu(1 - noise / (tf.transpose(power, [1, 2, 0, 3, 4]) + TINY))
