"""Channel codes."""

from abc import abstractmethod

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.maths.tanner import TannerGraph


class Code(Block):
    """A binary code of `link.n` transmitted bits. The constructor sets `k` and `graph`."""

    kind = "code"
    k: int
    graph: TannerGraph

    @abstractmethod
    def encode(self, info_bits: np.ndarray) -> np.ndarray:
        """uint8 [word, k] → uint8 [word, n], in the order of transmission."""
