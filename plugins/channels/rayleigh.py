import numpy as np

from duidd.core import ChannelSource, FrameRandom


class Rayleigh(ChannelSource):
    """Independent Rayleigh fading, flat and constant over a frame."""

    name = "rayleigh"

    def draw(self, random: FrameRandom) -> np.ndarray:
        return random.complex_normal(self.link.users, self.link.antennas, 1, 1)

    def frequency_covariance(self) -> np.ndarray:
        return np.ones((self.link.subcarriers,) * 2)
