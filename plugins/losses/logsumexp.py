from duidd.core import Loss, Tensor, tf


class LogSumExp(Loss):
    """The block-error surrogate log(Σ exp(bce) − k + 1), which is softplus(log Σ exp(wrongness))."""

    name = "logsumexp"

    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        return tf.nn.softplus(tf.reduce_logsumexp((1 - 2 * info_bits) * info_llr, -1))
