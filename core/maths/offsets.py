"""Frequency and timing offsets.

*Offsets* are float32 [frame, stream, 2]: the turns that a stream's phase gains from symbol to symbol, and
those that it loses from subcarrier to subcarrier.
"""

import numpy as np
import scipy.fft

PREFIX = 9 / 128  # the normal cyclic prefix, in units of 1 / (subcarrier spacing)
SYMBOL = 15 / 14  # with its mean prefix, likewise


def phasors(turns: np.ndarray) -> np.ndarray:
    """exp(2πj·turns), as complex64."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    values = np.empty(angles.shape, np.complex64)
    values.real, values.imag = np.cos(angles), np.sin(angles)
    return values


def turns_of(offsets: np.ndarray, symbols: np.ndarray, subcarriers: int) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of their rotation: [frame, stream, symbol] and [frame, stream, subcarrier]."""
    return phasors(offsets[..., :1] * symbols), phasors(-offsets[..., 1:] * np.arange(subcarriers))


def rotation(offsets: np.ndarray, symbols: np.ndarray, subcarriers: int) -> np.ndarray:
    """With the axes of a channel source: [frame, stream, 1, symbol, subcarrier]."""
    along, across = turns_of(offsets, symbols, subcarriers)
    return np.asarray(along[:, :, None, :, None] * across[:, :, None, None])


def as_offsets(frequency_hz: np.ndarray, timing_s: np.ndarray, spacing_hz: float) -> np.ndarray:
    return np.stack([frequency_hz * SYMBOL / spacing_hz, timing_s * spacing_hz], -1).astype(np.float32)


def in_hz_and_s(offsets: np.ndarray, spacing_hz: float) -> tuple[np.ndarray, np.ndarray]:
    return offsets[..., 0] * (spacing_hz / SYMBOL), offsets[..., 1] / spacing_hz


def leaked(arriving: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The sum of the streams' grids [frame, stream, antenna, symbol, subcarrier] behind the receiver's FFT.

    A frequency offset goes on turning the phase within a symbol, so the sum is taken in the time domain.
    """
    subcarriers = arriving.shape[-1]
    size = scipy.fft.next_fast_len(subcarriers * 3 // 2 + 32)
    ramps = phasors(offsets[..., :1] / SYMBOL * (np.arange(size) / size - 0.5))[:, :, None, None]
    ramps[..., 0] = ramps[..., 0].real  # the mean of both ends, so that the size hardly matters
    samples = sum(scipy.fft.ifft(arriving[:, u], size) * ramps[:, u] for u in range(arriving.shape[1]))
    return np.asarray(scipy.fft.fft(samples, overwrite_x=True)[..., :subcarriers])
