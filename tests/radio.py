"""What a cheap radio does to a waveform, worked out on its samples."""

import numpy as np
import scipy.ndimage
import scipy.signal

_OVERSAMPLING = 4


def through_a_radio(samples, rate, offset_hz=8e3, drift_ppm=20, spur=0.3, bits=12):
    """[sample, antenna] → int16 [sample, antenna, (I, Q)]. The spur's size is in units of the RMS."""
    fine = scipy.signal.resample(samples, _OVERSAMPLING * len(samples))
    times = np.arange(int(len(samples) * (1 + drift_ppm * 1e-6)) - 1) / (1 + drift_ppm * 1e-6)
    taken = np.stack([scipy.ndimage.map_coordinates(each, [_OVERSAMPLING * times]) for each in fine.T], 1)
    taken = taken / taken.std() * np.exp(2j * np.pi * offset_hz / rate * times)[:, None] + spur * (0.6 + 0.8j)
    parts, full_scale = np.stack([taken.real, taken.imag], 2), 2 ** (bits - 1)
    return np.rint(parts * full_scale / 5).clip(-full_scale, full_scale - 1).astype("<i2")
