"""What a detector sees: the whitened samples, and the work that all stages share."""

from typing import NamedTuple

from duidd.core import linalg
from duidd.core.lazy import Tensor, tf

# The noise is taken to be at least this share of the total channel gain, and never zero. Weaker noise
# is lost in float32 rounding, and a rank-deficient channel could no longer be inverted.
NOISE_FLOOR = 1e-6
TINY = 1e-12
LEAST_GAIN = 1e-9  # a silent user has the gain μ = 0
LEAST_ERROR = 1e-4  # bounds 1 − ν·μ, and with it the precision


class Observation(NamedTuple):
    """y = h·x + noise of unit variance.

    Axes marked `*` have length 1 where the channel does not change along them, so they broadcast.
    """

    y: Tensor  # [frame, symbol, subcarrier, antenna]
    h: Tensor  # [frame, symbol*, subcarrier*, antenna, user]
    gram: Tensor  # G = hᴴh, [frame, symbol*, subcarrier*, user, user]
    matched: Tensor  # hᴴy, [frame, symbol, subcarrier, user]
    lmmse_filter: Tensor  # unbiased, to be applied to `matched`; shaped as `gram`
    lmmse_precision: Tensor  # of that filter's output, [frame, symbol*, subcarrier*, user]


def mmse_filter(gram: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The unbiased filter diag(1/μ)·A⁻¹ and its precision μ/(1 − ν·μ), for A = G·diag(ν) + I."""
    system = linalg.scale(gram, variance[..., None, :]) + tf.eye(gram.shape[-1], dtype=gram.dtype)
    inverse = linalg.inverse(system, least_pivot=1.0)
    gain = tf.maximum(linalg.product_diagonal(inverse, gram), LEAST_GAIN)
    error = linalg.diagonal(inverse)  # equals 1 − ν·μ, without the cancellation
    return linalg.scale(inverse, 1 / gain[..., None]), gain / tf.maximum(error, LEAST_ERROR)


def observe(y: Tensor, h: Tensor, noise: Tensor) -> Observation:
    """Whiten by `noise` [frame, symbol*, subcarrier*] and do the shared work."""
    whitening = tf.math.rsqrt(noise)
    y, h = linalg.scale(y, whitening[..., None]), linalg.scale(h, whitening[..., None, None])
    gram = tf.matmul(h, h, adjoint_a=True)
    matched = tf.reduce_sum(tf.math.conj(h) * y[..., None], -2)
    return Observation(y, h, gram, matched, *mmse_filter(gram, tf.ones(h.shape[-1])))
