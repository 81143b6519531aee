import functools
import math

import numpy as np
import pydantic
import scipy.fft
from scipy import optimize, special

from duidd import core
from duidd.core import Bussgang, FrameRandom

LEAST_POWER = 1e-30  # of a silent antenna


@functools.cache
def best_step(bits: int) -> tuple[float, float]:
    """The uniform step with the least mean squared error for a Gaussian of variance 1, and that error.

    At that step the error is uncorrelated with the output q (Max, 1960): E[q·x] = E[q²]. From one level to
    the next, q rises by the step and q² by twice the step times the threshold, which gives both as sums.
    """
    upper = np.arange(1, 2 ** (bits - 1))  # the thresholds above zero, in steps

    def correlation(step: float) -> float:
        return float(step * (1 + 2 * np.exp(-((step * upper) ** 2) / 2).sum()) / math.sqrt(2 * math.pi))

    def power(step: float) -> float:
        return float(step**2 * (1 / 4 + 4 * np.sum(upper * special.ndtr(-step * upper))))

    step = optimize.brentq(lambda step: correlation(step) - power(step), 2.0**-bits, 2, xtol=1e-14)
    return step, 1 - power(step)


class Converter(core.Impairment):
    """Analogue-to-digital converters for each antenna's real and imaginary part, one sample a subcarrier.

    Its 2^bits levels lie at ±0.5, ±1.5, … steps. The step is the best for a Gaussian of the power that the
    antenna has in this frame, as behind an ideal gain control.
    """

    name = "converter"

    class Options(core.Options):
        bits: int = pydantic.Field(2, ge=1, le=16, description="of the real part, and of the imaginary")

    @property
    def step(self) -> float:
        """In deviations of the real or the imaginary part."""
        return best_step(self.options.bits)[0]

    @property
    def error(self) -> float:
        """The mean squared error ρ, as a share of the input's power. Bussgang's gain is 1 − ρ."""
        return best_step(self.options.bits)[1]

    @functools.cached_property
    def allocated(self) -> np.ndarray:
        """The symbols that set the step. A slot's others hold only noise."""
        return np.union1d(self.pilots.data_symbols, self.pilots.pilot_symbols)

    def apply(self, samples: np.ndarray, random: FrameRandom) -> np.ndarray:
        power = np.mean(np.abs(samples[:, :, self.allocated]) ** 2, axis=(2, 3), keepdims=True) + LEAST_POWER
        step, half = self.step * np.sqrt(power / 2), 2 ** (self.options.bits - 1)
        parts = scipy.fft.ifft(samples, norm="ortho").view(np.float32)
        levels = (np.floor(parts / step).clip(-half, half - 1) + 0.5) * step
        return np.asarray(scipy.fft.fft(levels.view(np.complex64), norm="ortho"))

    def bussgang(self, power: np.ndarray) -> Bussgang:
        gain = 1 - self.error
        return Bussgang(np.full(power.shape, gain), power * self.error / gain)
