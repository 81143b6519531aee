from typing import Any

import numpy as np

from duidd.core import ChannelSource, FrameRandom, InputError, LinkShape


class Awgn(ChannelSource):
    """The textbook channel: user u reaches antenna u alone, at unit gain."""

    name = "awgn"
    power_control = False

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        if link.users > link.antennas:
            raise InputError(
                f"'awgn' gives each user an antenna; {link.users} users need antennas = {link.users}"
            )

    def draw(self, random: FrameRandom) -> np.ndarray:
        identity = np.eye(self.link.users, self.link.antennas, dtype=np.complex64)
        return np.tile(identity[:, :, None, None], (random.frames, 1, 1, 1, 1))

    def frequency_covariance(self) -> np.ndarray:
        return np.ones((self.link.subcarriers,) * 2)
