from typing import Any, Literal

import numpy as np

from duidd import core
from duidd.core import Cost, Detector, InputError, LinkShape, Observation, Params, Place, Tensor, tf

MOST_BITS = 12  # users × bits a symbol
MOST_METRICS = 2**22  # hypotheses × resource elements
_PRIOR_CLIP = 100.0  # the prior is added and subtracted again, which a larger one would not survive


class MaximumLikelihood(Detector):
    """Exact soft-in soft-out detection over every transmit vector: a yardstick for small systems."""

    name = "ml"
    mixes_modulations = True
    needs_symbols = True
    searched_by_default = False
    jit = False

    class Options(core.Options):
        method: Literal["exact", "maxlog"] = "exact"

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        self._bits = link.users * link.bits_per_symbol
        if self._bits > MOST_BITS or 2**self._bits * link.resource_elements > MOST_METRICS:
            raise InputError(
                f"'ml' would try 2^{self._bits} vectors on each of {link.resource_elements} resource "
                f"elements; its limits are users × bits_per_symbol ≤ {MOST_BITS} "
                f"and {MOST_METRICS:,} vectors a frame"
            )

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        users, per_symbol = self.link.users, self.link.bits_per_symbol
        bits = core.bit_table(self._bits)
        labels = bits.reshape(-1, users, per_symbol) @ (1 << np.arange(per_symbol)[::-1])
        points = core.constellation(np.broadcast_to(self.link.modulation, users).tolist())
        vectors = points[range(users), labels]  # [hypothesis, user]
        pairs = (vectors.conj()[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)
        gram = tf.reshape(observation.gram, [*observation.gram.shape[:-2], -1])
        clipped = tf.clip_by_value(tf.reshape(prior, [*prior.shape[:-2], -1]), -_PRIOR_CLIP, _PRIOR_CLIP)
        metric = (  # −|y − h·x|² + log P(x), up to a constant
            2 * tf.math.real(tf.tensordot(observation.matched, vectors.conj().T, 1))
            - tf.math.real(tf.tensordot(gram, pairs.T, 1))
            + tf.tensordot(clipped, bits.T.astype(np.float32), 1)
        )
        combine = tf.reduce_logsumexp if self.options.method == "exact" else tf.reduce_max
        llrs = []
        for _ in range(self._bits):  # the leading bit splits the hypotheses in two, and is then summed out
            halves = tf.reshape(metric, [*metric.shape[:-1], 2, -1])
            zero, one = tf.unstack(combine(halves, -1), axis=-1)
            llrs.append(one - zero)
            metric = combine(halves, -2)
        return tf.reshape(tf.stack(llrs, -1) - clipped, prior.shape)

    def cost(self) -> Cost:
        work = core.DetectorWork(self)
        _, u, t, _ = work.sizes
        return Cost(2**self._bits * (u**2 + 2 * t * u), shared=work.shared())
