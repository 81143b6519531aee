import functools
import math

import numpy as np
import pydantic
import scipy.fft

from duidd import core

OVERSAMPLING = 2


class Amplifier(core.Waveform):
    """A power amplifier on each stream, by Rapp's model: u / (1 + (|u|/A)^(2p))^(1/2p).

    It acts on the time samples u at twice the rate. The part in band is kept, and scaled by one constant so
    that the data have a mean power of 1.
    """

    name = "amplifier"

    class Options(core.Options):
        backoff_db: float = pydantic.Field(4.0, ge=-30, le=100, description="A² over the mean input power")
        smoothness: float = pydantic.Field(2.0, ge=0.1, le=1000, description="p; a large one clips hard")

    @property
    def log_saturation(self) -> float:
        """The natural logarithm of A²."""
        return float(self.options.backoff_db) * math.log(10) / 10

    def compression(self, power: np.ndarray) -> np.ndarray:
        """The factor on a time sample of this |u|². In logarithms, so that no p overflows."""
        p = self.options.smoothness
        return np.asarray(
            np.exp(np.logaddexp(0, p * (np.log(power + 1e-30) - self.log_saturation)) / (-2 * p))
        )

    @functools.cached_property
    def scale(self) -> float:
        """It makes up for the compression and for what falls out of band, which depend on the input."""
        given, pilots = self.example(), self.pilots
        before, after = (
            np.mean(np.abs(grid[:, :, pilots.data_symbols][:, :, pilots.carries_data]) ** 2, dtype=float)
            for grid in (given, self._compressed(given))
        )
        return math.sqrt(before / after)

    def send(self, grid: np.ndarray) -> np.ndarray:
        return self._compressed(grid) * self.scale

    def _compressed(self, grid: np.ndarray) -> np.ndarray:
        subcarriers = self.link.subcarriers
        samples = scipy.fft.ifft(grid, OVERSAMPLING * subcarriers, norm="forward")
        samples *= self.compression(np.abs(samples) ** 2 / subcarriers)
        return np.asarray(scipy.fft.fft(samples, norm="forward")[..., :subcarriers])
