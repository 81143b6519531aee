"""Between time samples and the resource grid (TS 38.211 §5.3.1 and §5.4). Times count in samples."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.fft

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.maths.offsets import PREFIX, phasors
from duidd.core.vectors.fft import spectra

_EARLY = 0.4  # the share of the prefix by which a window starts early, for users who are
_TAPER = 0.2  # of the prefix: each flank of a window that is no whole number of samples long
_NEGLIGIBLE = 0.004  # of a subcarrier: an offset at the carrier's edge whose leak lies 43 dB down


@dataclass(frozen=True)
class Framing:
    """How a carrier of `width` resource blocks lies in a stream of samples."""

    spacing_hz: float
    rate: float
    carrier_hz: float  # each symbol's phase is turned back by it; 0 leaves the phases alone
    width: int
    equal_prefixes: bool = False  # as Sionna makes them: all as long as the longest, in whole samples

    @property
    def size(self) -> float:
        """Of a symbol without its prefix."""
        return self.rate / self.spacing_hz

    @property
    def prefix(self) -> float:
        return PREFIX * self.size

    @property
    def slots_a_frame(self) -> int:
        return 10 * self._slots_a_subframe

    @functools.cached_property
    def _slots_a_subframe(self) -> int:
        return round(self.spacing_hz / 15e3)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """Of each symbol of a subframe, after a 0, in 128ths of `size`."""
        slots = self._slots_a_subframe
        prefixes = 9.0 + slots * (np.arange(SLOT_SYMBOLS * slots) % (7 * slots) == 0)
        if self.equal_prefixes:
            prefixes[:] = math.ceil(prefixes[0] * self.size / 128 - 1e-6) * 128 / self.size
        return np.append(0, np.cumsum(prefixes + 128))

    @functools.cached_property
    def _slot_starts(self) -> list[float]:
        return list(self._ends[::SLOT_SYMBOLS].tolist())

    @functools.cached_property
    def _carrier_turns(self) -> np.ndarray:
        """[slot of a subframe, symbol]."""
        each = Fraction(self.carrier_hz) / (128 * Fraction(self.spacing_hz))
        return np.reshape(
            [float(each * Fraction(end - 128) % 1) for end in self._ends[1:]], (-1, SLOT_SYMBOLS)
        )

    def elapsed(self, number: int, slots: int = 1) -> float:
        """From the start of the slot of this `number` to that of the slot so many later."""
        subframes, last = divmod(number + slots, self._slots_a_subframe)
        earlier, first = divmod(number, self._slots_a_subframe)
        starts = self._slot_starts
        return float((subframes - earlier) * starts[-1] + starts[last] - starts[first]) * self.size / 128

    def bodies(self, number: int | np.ndarray) -> np.ndarray:
        """Where each symbol starts after its prefix, from the slot's start: […, symbol]."""
        ends = self._ends[1:].reshape(-1, SLOT_SYMBOLS) - self._ends[:-1:SLOT_SYMBOLS, None]
        return np.asarray((ends[number % self._slots_a_subframe] - 128) * self.size / 128)

    @property
    def bins(self) -> np.ndarray:
        return np.arange(12 * self.width) - 6 * self.width

    def modulate(self, grid: np.ndarray, number: int) -> np.ndarray:
        """A slot's [antenna, symbol, subcarrier] → [antenna, sample]. `size` must be a multiple of 128."""
        size, bodies = round(self.size), np.rint(self.bodies(number)).astype(int)
        wide = np.zeros((*grid.shape[:2], size), np.complex64)
        wide[..., self.bins] = grid * phasors(-self._carrier_turns[number % self._slots_a_subframe, :, None])
        symbols, prefixes = scipy.fft.ifft(wide, norm="ortho"), np.diff(bodies, prepend=-size) - size
        return np.concatenate(
            [symbols[:, row, np.arange(-prefix, size)] for row, prefix in enumerate(prefixes)], 1
        )

    def demodulate(
        self,
        samples: np.ndarray,
        starts: np.ndarray,
        numbers: np.ndarray,
        stretch: float = 1,
        shift: float = 0,
        spur: np.ndarray | None = None,
    ) -> np.ndarray:
        """[sample, antenna] → the grids [slot, antenna, symbol, subcarrier] of the slots at these `starts`.

        A sample clock that runs fast has a `stretch` above 1. `shift` is the frequency offset in turns a
        sample, and `spur` a constant on each antenna. The samples go on for half a prefix on either side.
        """
        size, half = self.size * stretch, 6 * self.width
        is_whole = abs(size - round(size)) * half / size < _NEGLIGIBLE
        taper = (
            np.ones(round(size), np.float32) if is_whole else _tapered(round(size, 3), _TAPER * self.prefix)
        )
        window = taper * phasors(-shift * np.arange(len(taper))) * np.float32(size**-0.5)
        bodies = starts[:, None] + self.bodies(numbers) * stretch
        firsts = np.rint(bodies - _EARLY * self.prefix - (len(window) - size) / 2).astype(int)
        carrier = self._carrier_turns[numbers % self._slots_a_subframe]
        turn, slope = (carrier - shift * (firsts - starts[:, None])) % 1, (bodies - firsts) / size
        if is_whole:
            return spectra(samples, firsts, window, len(window), range(-half, half), (turn, slope), spur)
        transform = _any_transform(len(window), 2 * half, round(size, 3))
        clean = samples.T if spur is None else samples.T - spur[:, None]
        grids = np.empty((len(starts), len(clean), SLOT_SYMBOLS, 2 * half), np.complex64)
        for slot, own in enumerate(firsts):
            windows = np.stack([clean[:, first : first + len(window)] for first in own], 1) * window
            grids[slot] = transform(windows) * phasors(turn[slot, :, None] + slope[slot, :, None] * self.bins)
        return grids


@functools.lru_cache(maxsize=8)
def _tapered(size: float, flank: float) -> np.ndarray:
    """Its flanks lie `size` apart and add up to 1, which keeps subcarriers orthogonal at any sample rate."""
    length = math.ceil(size + flank)
    inside = size / 2 - np.abs(np.arange(length) - (length - 1) / 2)
    return np.asarray(0.5 + 0.5 * np.sin(np.pi * (inside / flank).clip(-0.5, 0.5)), np.float32)


@functools.lru_cache(maxsize=8)
def _any_transform(length: int, subcarriers: int, size: float) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.signal import ZoomFFT

    return ZoomFFT(length, [-subcarriers / 2, subcarriers / 2], subcarriers, fs=size)
