import numpy as np

from duidd.core import Tensor
from duidd.core.kernels.tape import Tape
from duidd.plugins.losses.logsumexp import LogSumExp

_HALF_AT = 2.0


class SoftBler(LogSumExp):
    """`logsumexp`'s L, bounded as L/(L + 2), so that blocks beyond saving do not steer the training."""

    name = "soft_bler"

    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        unbounded = super().loss(info_llr, info_bits)
        return unbounded / (unbounded + _HALF_AT)

    def loss_kernel(self, tape: Tape, info_llr: np.ndarray, info_bits: np.ndarray) -> np.ndarray:
        unbounded = super().loss_kernel(tape, info_llr, info_bits)
        losses = unbounded / (unbounded + _HALF_AT)
        tape.record([unbounded], [losses], lambda d_losses: [d_losses * (1 - losses) ** 2 / _HALF_AT])
        return losses
