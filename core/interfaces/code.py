"""Channel codes."""

from abc import abstractmethod

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.maths.tanner import TannerGraph


class Code(Block):
    """A binary code of `self.link.n` transmitted bits.

    Attributes:
        k: The number of information bits. The constructor sets it.
        graph: Its parity checks, for decoders that pass messages. A code that has none leaves it None.
    """

    kind = "code"
    k: int
    graph: TannerGraph | None = None

    @abstractmethod
    def encode(self, info_bits: np.ndarray) -> np.ndarray:
        """uint8 [word, k] → uint8 [word, n], in the order of transmission."""
