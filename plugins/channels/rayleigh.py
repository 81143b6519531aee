import numpy as np

from duidd.core import ChannelSource, FrameRandom


class Rayleigh(ChannelSource):
    """Flat Rayleigh fading, with each user scaled to a mean |h|² of 1 in each frame.

    That power control is the paper's. It removes deep fades, so a plain Rayleigh link, such as Sionna's,
    needs `power_control = false`. Antennas and users are independent, and constant over a frame.
    """

    name = "rayleigh"

    def draw(self, random: FrameRandom) -> np.ndarray:
        return random.complex_normal(self.link.users, self.link.antennas, 1, 1)

    def frequency_covariance(self) -> np.ndarray:
        return np.ones((self.link.subcarriers,) * 2)

    def _pool(self) -> None:
        return None
