"""A decoder that only chooses the weights of message passing, and so runs on the kernel."""

import contextvars
import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.interfaces.cost import MIN_SUM_OPERATIONS, Cost, whole_if_near
from duidd.core.interfaces.decoder import Decoded, Decoder, Effort, Goal, missing_graph
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params, Place
from duidd.core.maths import message_passing
from duidd.core.maths.fixed_point import MOST_WEIGHT, FixedPoint, in_parts, in_steps, through
from duidd.core.maths.tanner import TannerGraph
from duidd.core.support import limits
from duidd.core.support.errors import DuiddError, InputError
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
    """A decoder on a Tanner graph. Subclass it with a `name`, `parameters` and `message_weights`.

    It may also set `layered`, `sum_product`, `row_order` and `converts`: in its class, in its constructor
    or as properties.
    """

    default_iterations = 12
    jit = False  # XLA is slow on gathers, and slower still to compile their gradients

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        if place.code.graph is None:
            raise missing_graph(type(self), place.code)

    @property
    def _graph(self) -> TannerGraph:
        assert self.place.code.graph
        return self.place.code.graph

    @functools.cached_property
    def layered(self) -> bool:
        return False

    @functools.cached_property
    def sum_product(self) -> bool:
        """How a check finds `size` from its other edges: by sum-product, or else as their minimum."""
        return False

    @functools.cached_property
    def row_order(self) -> Sequence[int]:
        """The base graph's rows as each of the `:N` iterations updates them, if `layered`.

        A row may stand any number of times. One that is left out keeps its messages.
        """
        return range(len(self._graph.rows))[::-1]

    @functools.cached_property
    def converts(self) -> bool:
        """Whether messages pass to it from fixed to floating point, or the other way, as the same LLRs."""
        return False

    @property
    def _converts_state(self) -> bool:
        if self.converts and type(self).decode is not MessagePassing.decode:
            raise InputError(
                f"the decoder '{self.name}' has a `decode` of its own, so it cannot convert messages"
            )
        return self.converts

    @functools.cached_property
    def _visits(self) -> tuple[int, ...]:
        """`row_order`, once it is known to fit the graph."""
        visits, rows, code = tuple(self.row_order), range(len(self._graph.rows)), self.place.code
        who = f"the decoder '{self.name}' in stage {self.place.stage}"
        if unknown := [row for row in visits if row not in rows]:
            raise InputError(
                f"{who} updates row {unknown[0]}, but the code with k = {code.k:,} and n = {self.link.n:,} "
                f"has only the rows 0 to {rows[-1]}"
            )
        if not (visits and self.layered) and sorted(visits) != list(rows):
            raise InputError(f"{who} must update a row, and may repeat or omit rows only if it is `layered`")
        if self.place.iterations * (len(message_passing.sweeps(visits)) - 1) > limits.STEP_ITERATIONS:
            raise InputError(f"{who} is over the limit of {limits.STEP_ITERATIONS:,} sweeps through its rows")
        return tuple(map(int, visits))

    @abstractmethod
    def message_weights(self, params: Params) -> MessageWeights: ...

    def decode(self, llr: Tensor, state: Tensor | None, params: Params) -> Decoded:
        if self.fixed_point is None:
            return self.pass_messages(llr, state, self.message_weights(params))
        return self._weighed(llr, state, params, None)[0]

    def pass_messages(self, llr: Tensor, state: Tensor | None, weights: MessageWeights) -> Decoded:
        """All iterations, differentiably and in floating point. A `decode` of your own may call it."""
        table, state = weight_table(self, weights), None if state is None else weights.gamma * state
        if kernel := on_kernels.get():
            return kernel(self, llr, state, table)
        return self._iterate(llr, state, table, None, None)[0]

    def _decode_for(
        self, goal: Goal, apart: bool, llr: Tensor, state: Tensor | None, params: Params
    ) -> tuple[Decoded, Effort]:
        if type(self).decode is not MessagePassing.decode or not goal.early_exit:
            return super()._decode_for(goal, apart, llr, state, params)
        stop = message_passing.Stop(
            row=1 if goal.last or apart else llr.shape[1],
            at_the_start=goal.last and state is not None,
            at_the_end=goal.each_settles,
        )
        return self._weighed(llr, state, params, stop)

    def _weighed(
        self, llr: Tensor, state: Tensor | None, params: Params, stop: message_passing.Stop | None
    ) -> tuple[Decoded, Effort]:
        """With this decoder's own weights, and in its own arithmetic."""
        weights, fixed = self.message_weights(params), self.fixed_point
        if fixed is None:
            state = None if state is None else weights.gamma * state
            return self._iterate(llr, state, weight_table(self, weights), None, stop)
        step = params["step"]
        table = weight_table(self, weights._replace(offset=weights.offset / step))
        if state is not None:
            gamma = in_parts(tf.cast(weights.gamma, tf.float32), -MOST_WEIGHT, MOST_WEIGHT)
            state = through(gamma * state, fixed.message(gamma * state))
        steps, table = in_steps(llr, step, fixed.input_bits), in_parts(table, 0, fixed.weight_limits)
        (posterior, info, state), effort = self._iterate(steps, state, table, fixed, stop)
        return Decoded(posterior * step, info * step, state), effort

    def _iterate(
        self,
        llr: Tensor,
        state: Tensor | None,
        table: Tensor,
        fixed: FixedPoint | None,
        stop: message_passing.Stop | None,
    ) -> tuple[Decoded, Effort]:
        discount = 1.0 if self.sum_product else self.place.discount  # only min-sum's gradient is chaotic
        rule = message_passing.Rule(self.layered, self.sum_product, discount, fixed)
        *results, iterations, succeeded = message_passing.decode(
            self._graph, self._visits, rule, llr, state, table, stop
        )
        return Decoded(*results), Effort(iterations, succeeded)

    def _weighing(self) -> tuple[int, bool]:
        """The operations of the scale and the offset on one size, and whether a check's edges may differ."""
        if type(self).decode is not MessagePassing.decode:  # it may pass on any weights
            return 3, True
        examples = {
            name: tf.constant(each._example(), tf.float32) for name, each in self.parameters().items()
        }
        scale, offset, *_ = self.message_weights(examples)
        is_scaled = not (np.isscalar(scale) and scale == 1)
        is_offset = not (np.isscalar(offset) and offset == 0)
        widths = [(1, *tf.cast(each, tf.float32).shape)[-1] for each in (scale, offset)]
        return is_scaled + 2 * is_offset, max(widths) > 1

    def cost(self) -> Cost:
        """Under min-sum, weights that a check's edges share act on its two least sizes alone."""
        graph = self._graph
        weighing, by_edge = self._weighing()
        passes = self.place.iterations * self.link.users
        edges = passes * sum(map(graph.edges_in, self._visits))
        checks = passes * sum(map(graph.checks_in, self._visits))
        weighed = edges if by_edge or self.sum_product else 2 * checks
        each = SUM_PRODUCT_OPERATIONS if self.sum_product else MIN_SUM_OPERATIONS
        return Cost(
            decoder_iterations=whole_if_near(edges / (self.link.users * graph.edge_count)),
            decoder_edge_updates=edges,
            decoder_operations=each * edges + weighing * weighed,
        )


def weight_table(decoder: MessagePassing, weights: MessageWeights) -> Tensor:
    """[iteration, base edge or 1, 4]."""
    columns = [tf.cast(each, tf.float32) for each in (weights.mu, weights.xi, weights.scale, weights.offset)]
    iterations, edges = decoder.place.iterations, len(decoder._graph.base_edges)
    for shape in ((1, 1, *column.shape) for column in columns):
        if len(shape) > 4 or shape[-2] not in (1, iterations) or shape[-1] not in (1, edges):
            raise DuiddError(
                f"the decoder '{decoder.name}' gave weights of shape {shape[2:]}; they must broadcast to "
                f"[iteration, edge] = {(iterations, edges)}, so one for each iteration is weights[:, None]"
            )
    width = max((1, *column.shape)[-1] for column in columns)
    return tf.stack([tf.broadcast_to(column, [iterations, width]) for column in columns], -1)
