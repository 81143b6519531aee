from typing import Any, Literal

import numpy as np
import pydantic

from duidd import core
from duidd.core import Cost, Decoded, InputError, LinkShape, Params, Place, Tensor, tf
from duidd.plugins.codes.conv import Convolutional

LARGEST_INPUT, LARGEST_OUTPUT = 1e4, 1e6  # LLRs; a bit that the termination fixes would be infinite
IMPOSSIBLE = -1e8  # the log-probability of a state that cannot be reached
_OPERATIONS = {
    "maxlog": 7,
    "exact": 19,
}  # for a branch: four sums, and three maxima with or without correction


class Bcjr(core.Decoder):
    """The forward-backward algorithm on the trellis of `conv`, in the log domain.

    With γ = Σ (coded bit)·LLR on each branch, α sums γ over all paths from the start and β over all paths to
    the end. A bit's posterior compares α + γ + β between the branches on which it is 1 and 0.
    """

    name = "bcjr"
    jit = False

    class Options(core.Options):
        method: Literal["maxlog", "exact"] = pydantic.Field(
            "maxlog", description="sum probabilities by their largest, or exactly"
        )

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        if not isinstance(place.code, Convolutional):
            raise InputError(f"'bcjr' decodes the code 'conv', not '{place.code.name}'; set code = \"conv\"")
        self.code = place.code
        newest_bit = np.arange(2 * self.code.states) // self.code.states
        self.branch_bits = np.column_stack(
            [self.code.outputs, newest_bit]
        )  # [branch, coded bits and info bit]

    def _log_sum(self, values: Tensor, axis: int) -> Tensor:
        return (tf.reduce_logsumexp if self.options.method == "exact" else tf.reduce_max)(values, axis)

    def _forward(self, alpha: Tensor, gamma: Tensor) -> Tensor:
        entering = tf.reshape(tf.tile(alpha, [1, 2]) + gamma, [-1, self.code.states, 2])
        return _relative(self._log_sum(entering, 2))

    def _backward(self, beta: Tensor, gamma: Tensor) -> Tensor:
        leaving = tf.reshape(tf.repeat(beta, 2, 1) + gamma, [-1, 2, self.code.states])
        return _relative(self._log_sum(leaving, 1))

    def decode(self, llr: Tensor, state: Tensor | None, params: Params) -> Decoded:
        code, leading = self.code, llr.shape[:2]
        in_order = tf.gather(
            tf.clip_by_value(llr, -LARGEST_INPUT, LARGEST_INPUT), np.argsort(code.order), axis=2
        )
        by_step = tf.reshape(in_order, [-1, code.steps, code.outputs.shape[1]])
        gamma = tf.einsum(
            "wsg,bg->swb", by_step, tf.constant(code.outputs, tf.float32)
        )  # [step, word, branch]

        empty = tf.one_hot(tf.zeros(gamma.shape[1], tf.int32), code.states, 0.0, IMPOSSIBLE)
        alpha = tf.concat([empty[None], tf.scan(self._forward, gamma[:-1], empty)], 0)
        beta = tf.concat([tf.scan(self._backward, gamma[1:], empty, reverse=True), empty[None]], 0)
        branches = tf.tile(alpha, [1, 1, 2]) + gamma + tf.repeat(beta, 2, 2)

        def log_odds(bit: np.ndarray) -> Tensor:
            zero, one = (tf.gather(branches, np.flatnonzero(bit == value), axis=2) for value in (0, 1))
            return tf.transpose(self._log_sum(one, 2) - self._log_sum(zero, 2))

        posteriors = tf.stack(list(map(log_odds, self.branch_bits.T)), -1)  # [word, step, bit]
        posteriors = tf.clip_by_value(posteriors, -LARGEST_OUTPUT, LARGEST_OUTPUT)
        coded = tf.gather(tf.reshape(posteriors[..., :-1], llr.shape), code.order, axis=2)
        return Decoded(coded, tf.reshape(posteriors[:, : code.k, -1], [*leading, code.k]))

    def cost(self) -> Cost:
        """One pass counts as one iteration. It holds α for the whole trellis."""
        states = self.link.users * self.code.steps * self.code.states
        operations = 2 * states * _OPERATIONS[self.options.method]
        return Cost(decoder_iterations=1, decoder_operations=operations, memory_bits=32 * states)


def _relative(metrics: Tensor) -> Tensor:
    """To that of the state 0, which can always be reached. This keeps the numbers small."""
    return metrics - tf.stop_gradient(metrics[:, :1])
