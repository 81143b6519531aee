"""From time samples to the resource grid (TS 38.211 §5.3.1 and §5.4)."""

from fractions import Fraction

import numpy as np

from duidd.core.interfaces.shape import SLOT_SYMBOLS, LinkShape
from duidd.core.link.pusch.config import User
from duidd.core.support.errors import InputError


class Demodulator:
    def __init__(self, user: User, link: LinkShape, sample_rate: float) -> None:
        carrier, spacing = user.carrier, link.subcarrier_spacing_hz
        self._size, self._slots = (
            round(sample_rate / spacing),
            round(spacing / 15e3),
        )  # the FFT's; a subframe's
        first = user.n_start_bwp - carrier.n_start_grid
        width = carrier.n_size_grid or first + user.prbs
        if not 0 <= first <= width - user.prbs:
            raise InputError(
                f"n_start_bwp = {user.n_start_bwp} and {user.prbs} resource blocks do not lie within the "
                "carrier; set pusch.carrier.n_size_grid and n_start_grid"
            )
        if self._size % 128 or abs(self._size * spacing / sample_rate - 1) > 1e-6 or self._size < 12 * width:
            least = 2 ** max(7, (12 * width - 1).bit_length())
            raise InputError(
                f"the sample rate of {sample_rate:,.0f} Hz does not fit {width} resource blocks at "
                f"{spacing / 1e3:g} kHz; it must be a multiple of 128 subcarrier spacings that covers them, "
                f"such as {least * spacing:,.0f}"
            )
        self._bins = np.arange(link.subcarriers) + 12 * first - 6 * width
        self._turns = Fraction(link.carrier_hz) / (self._size * Fraction(spacing))  # of the carrier, a sample
        symbols = np.arange(SLOT_SYMBOLS * self._slots)
        self._prefixes = self._size * (9 + self._slots * (symbols % (7 * self._slots) == 0)) // 128
        self._ends = np.cumsum(self._prefixes + self._size)  # from the start of the subframe

    def _symbols(self, slot: int) -> slice:
        return slice(first := slot % self._slots * SLOT_SYMBOLS, first + SLOT_SYMBOLS)

    def length(self, slot: int) -> int:
        return int((self._prefixes + self._size)[self._symbols(slot)].sum())

    def grid(self, samples: np.ndarray, slot: int) -> np.ndarray:
        """A slot's [sample, antenna] → [symbol, subcarrier, antenna]."""
        starts = self._ends[self._symbols(slot)] - self._size  # after each prefix
        early = self._size // 64  # into the prefix, which forgives a slot that was cut a little late
        windows = starts - starts[0] + self._prefixes[self._symbols(slot)][0] - early
        spectra = np.fft.fft(samples[windows[:, None] + np.arange(self._size)], axis=1, norm="ortho")[
            :, self._bins
        ]
        turns = np.array([float(self._turns * int(start) % 1) for start in starts])[:, None]
        return np.asarray(spectra * np.exp(2j * np.pi * (turns + self._bins * early / self._size))[..., None])
