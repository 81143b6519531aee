"""Training objectives."""

from abc import abstractmethod

from duidd.core.interfaces.block import Block
from duidd.core.support.lazy import Tensor


class Loss(Block):
    """A training objective."""

    kind = "loss"

    @abstractmethod
    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        """float32 [frame, user, k] both → each block's loss [frame, user]. Training takes the mean."""
