from duidd.core import Loss, Tensor, tf


class BinaryCrossEntropy(Loss):
    """The mean binary cross-entropy of the information bits."""

    name = "bce"

    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        return tf.reduce_mean(tf.nn.softplus((1 - 2 * info_bits) * info_llr), -1)
