"""What a cheap radio does to a waveform, worked out on its samples; and what becomes of its blocks."""

import csv
from pathlib import Path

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


def _blocks(path):
    with Path(path).open(newline="") as file:
        return {(int(each["slot"]), int(each["n_rnti"])): each for each in csv.DictReader(file)}


def signs_of_blocks(received, payloads, missed=()):
    """By slot and RNTI: `.` right, `x` failed, `_` absent, `W` good but not what was sent."""
    sent = {key: each["payload"] for key, each in _blocks(payloads).items() if key[0] not in missed}
    return {
        key: "_x"[int(each["present"])] if each["crc_ok"] == "0" else "W."[each["payload"] == sent.get(key)]
        for key, each in _blocks(received).items()
    }
