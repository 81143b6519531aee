from duidd.core import Loss, Tensor, tf

SHARPNESS = 20.0
TINY = 1e-12


class WrongBits(Loss):
    """log(1 + a soft count of a block's wrong bits beyond a half), whatever the scale of its LLRs.

    It grows slowly for hopeless blocks, and cannot be lowered by making their LLRs smaller.
    """

    name = "wrong_bits"

    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        relative = info_llr / (tf.reduce_mean(tf.abs(info_llr), -1, keepdims=True) + TINY)
        count = tf.reduce_sum(tf.sigmoid(SHARPNESS * (1 - 2 * info_bits) * relative), -1)
        return tf.math.log1p(tf.nn.relu(count - 0.5))
