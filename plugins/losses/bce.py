import numpy as np

from duidd.core import Loss, Tensor
from duidd.core.kernels.tape import Tape
from duidd.core.lazy import tf
from duidd.plugins.losses.kernels import cross_entropy


class BinaryCrossEntropy(Loss):
    """The mean binary cross-entropy of the information bits."""

    name = "bce"

    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        return tf.reduce_mean(tf.nn.softplus((1 - 2 * info_bits) * info_llr), -1)

    def loss_kernel(self, tape: Tape, info_llr: np.ndarray, info_bits: np.ndarray) -> np.ndarray:
        return cross_entropy.block_losses(tape, cross_entropy.mean_of_bits, info_llr, info_bits)
