"""A decoder that only chooses the weights of message passing, and so runs on the kernel."""

import contextvars
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from duidd.core.interfaces.cost import MIN_SUM_OPERATIONS, Cost
from duidd.core.interfaces.decoder import Decoded, Decoder
from duidd.core.interfaces.step import Params
from duidd.core.maths import message_passing
from duidd.core.maths.fixed_point import MOST_WEIGHT, FixedPoint, in_parts, in_steps, through
from duidd.core.support.errors import DuiddError
from duidd.core.support.lazy import Tensor, tf

SUM_PRODUCT_OPERATIONS = 26  # of an edge update; see `docs/costs.md`
# Set while a definition is traced among kernels, to what then stands in for `pass_messages`.
on_kernels = contextvars.ContextVar[Callable[..., Decoded] | None]("on_kernels", default=None)


class MessageWeights(NamedTuple):
    """λ ← (1 − μ − ξ)·sign·max(scale·size − offset, 0) + μ·λ + ξ·φ, starting from γ times the state.

    γ is a number. The others broadcast to [iteration, edge], for the edges of `graph.base_edges`.
    """

    scale: Tensor = 1.0
    offset: Tensor = 0.0
    mu: Tensor = 0.0
    xi: Tensor = 0.0
    gamma: Tensor = 1.0


class MessagePassing(Decoder):
    """Subclass it with a `name`, `parameters` and `message_weights`."""

    default_iterations = 12
    jit = False  # XLA is slow on gathers, and slower still to compile their gradients

    @property
    def layered(self) -> bool:
        return False

    @property
    def sum_product(self) -> bool:
        """How a check finds `size` from its other edges: by sum-product, or else as their minimum."""
        return False

    @property
    def row_order(self) -> Sequence[int]:
        """Of the base graph's rows, if `layered`."""
        return range(len(self.place.code.graph.rows))[::-1]

    @abstractmethod
    def message_weights(self, params: Params) -> MessageWeights: ...

    def decode(self, llr: Tensor, state: Tensor | None, params: Params) -> Decoded:
        weights = self.message_weights(params)
        if (fixed := self.fixed_point) is None:
            return self.pass_messages(llr, state, weights)
        step, gamma = params["step"], in_parts(tf.cast(weights.gamma, tf.float32), -MOST_WEIGHT, MOST_WEIGHT)
        table = in_parts(
            weight_table(self, weights._replace(offset=weights.offset / step)), 0, fixed.weight_limits
        )
        state = None if state is None else through(gamma * state, fixed.message(gamma * state))
        posterior, info, state = self._iterate(in_steps(llr, step, fixed.input_bits), state, table, fixed)
        return Decoded(posterior * step, info * step, state)

    def pass_messages(self, llr: Tensor, state: Tensor | None, weights: MessageWeights) -> Decoded:
        """All iterations, differentiably and in floating point. A `decode` of your own may call it."""
        table, state = weight_table(self, weights), None if state is None else weights.gamma * state
        if kernel := on_kernels.get():
            return kernel(self, llr, state, table)
        return self._iterate(llr, state, table, None)

    def _iterate(self, llr: Tensor, state: Tensor | None, table: Tensor, fixed: FixedPoint | None) -> Decoded:
        discount = 1.0 if self.sum_product else self.place.discount  # only min-sum's gradient is chaotic
        graph, variant = self.place.code.graph, (self.layered, self.sum_product, discount)
        return Decoded(
            *message_passing.decode(graph, tuple(self.row_order), llr, state, table, *variant, fixed)
        )

    def cost(self) -> Cost:
        """With a scale and an offset on every edge."""
        cost = super().cost()
        each = 3 + (SUM_PRODUCT_OPERATIONS if self.sum_product else MIN_SUM_OPERATIONS)
        return replace(cost, decoder_operations=each * cost.decoder_edge_updates)


def weight_table(decoder: MessagePassing, weights: MessageWeights) -> Tensor:
    """[iteration, base edge or 1, 4]."""
    columns = [tf.cast(each, tf.float32) for each in (weights.mu, weights.xi, weights.scale, weights.offset)]
    iterations, edges = decoder.place.iterations, len(decoder.place.code.graph.base_edges)
    for shape in ((1, 1, *column.shape) for column in columns):
        if len(shape) > 4 or shape[-2] not in (1, iterations) or shape[-1] not in (1, edges):
            raise DuiddError(
                f"the decoder '{decoder.name}' gave weights of shape {shape[2:]}; they must broadcast to "
                f"[iteration, edge] = {(iterations, edges)}, so one for each iteration is weights[:, None]"
            )
    width = max((1, *column.shape)[-1] for column in columns)
    return tf.stack([tf.broadcast_to(column, [iterations, width]) for column in columns], -1)
