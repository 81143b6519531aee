import numpy as np

from duidd.core import Loss, Tensor
from duidd.core.kernels.tape import Tape
from duidd.core.lazy import tf
from duidd.plugins.losses.kernels import cross_entropy


class LogSumExp(Loss):
    """The block-error surrogate log(Σ exp(bce) − k + 1), which is softplus(log Σ exp(wrongness))."""

    name = "logsumexp"

    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        return tf.nn.softplus(tf.reduce_logsumexp((1 - 2 * info_bits) * info_llr, -1))

    def loss_kernel(self, tape: Tape, info_llr: np.ndarray, info_bits: np.ndarray) -> np.ndarray:
        return cross_entropy.block_losses(tape, cross_entropy.worst_of_bits, info_llr, info_bits)
