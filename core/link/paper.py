"""The paper's link: each user sends one codeword on one stream."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.air.channels import Sender
from duidd.core.air.samples import Harq, Samples
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.link.axis import EBNO, Axis
from duidd.core.link.counting import bit_errors
from duidd.core.link.link import Link, encoded
from duidd.core.scenario.scenario import Scenario


class PaperLink(Link):
    def __init__(self, scenario: Scenario, cache_dir: Path) -> None:
        shape = scenario.shape(cache_dir)
        everybody = Sender(scenario.channel, list(range(shape.users)))
        super().__init__(scenario, shape, [everybody], np.ones(shape.users))

    def _build_maps(self) -> Sequence[BlockMap]:
        users = range(self.shape.users)
        return [BlockMap(users, users, self.scenario.code.build(self.shape), crc=None)]

    def _encode(self, random: FrameRandom, harq: Harq | None) -> tuple[np.ndarray, np.ndarray]:
        info_bits = random.bits(self.shape.users, self.code.k)
        return info_bits, encoded(self.code, info_bits)

    @property
    def payloads(self) -> Sequence[int]:
        return [self.code.k] * self.shape.users

    @property
    def _info_bits_a_symbol(self) -> float:
        return self.shape.bits_per_symbol * self.code.k / self.shape.n

    @property
    def axis(self) -> Axis:
        load = sum(self.payloads) / (self.shape.symbols * self.shape.subcarriers)
        return Axis(EBNO, 10 * math.log10(self._info_bits_a_symbol), load=load)

    def noise_variance(self, level: np.ndarray) -> np.ndarray:
        """N0 = 1 / (Eb/N0 · Q · R), with no overhead for pilots or prefix."""
        return (10 ** (-level / 10) / self._info_bits_a_symbol).astype(np.float32)

    def bit_errors(self, info_llr: np.ndarray, samples: Samples) -> np.ndarray:
        assert samples.info_bits is not None
        return bit_errors(info_llr, samples.info_bits)

    def frequency_covariance(self) -> np.ndarray:
        """The source's own, if it states one."""
        stated = self.channel.frequency_covariance()
        return super().frequency_covariance() if stated is None else stated
