"""Weighted message passing. Inside, an LLR is log P(0)/P(1) and codewords are the last axis."""

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.maths.fixed_point import FixedPoint, through
from duidd.core.maths.tanner import TannerGraph
from duidd.core.support.lazy import Tensor, tf

FILLER_LLR = 1e4
MIN_SUM_CLIP = 1000.0
SUM_PRODUCT_CLIP = 40.0


MU, XI, SCALE, OFFSET = range(4)  # the last axis of a table of weights


class Rule(NamedTuple):
    """How messages are updated."""

    layered: bool
    sum_product: bool
    discount: float  # of the gradient through a check; it changes no value
    fixed: FixedPoint | None  # values are then counted in steps, and weights are whole sixteenths


class Stop(NamedTuple):
    """Early exit: a row of codewords that have each met their checks succeeds, and they stop there."""

    row: int  # codewords in a row
    at_the_start: bool  # the checks are also tried before the first iteration
    at_the_end: bool  # a codeword of a failed row succeeds too, if its checks hold after the last


class Layer(NamedTuple):
    """Checks that are updated at once, padded to one degree."""

    variables: np.ndarray  # [check, degree]
    edges: np.ndarray  # [check, degree]: places in the state, or −1 for padding
    base_edges: np.ndarray  # [check, degree]


def sweeps(order: Sequence[int]) -> list[int]:
    """The bounds of the longest parts of `order` that hold no row twice, from 0 to its length."""
    bounds, latest = [0], dict[int, int]()
    for visit, row in enumerate(order):
        if latest.get(row, -1) >= bounds[-1]:
            bounds.append(visit)
        latest[row] = visit
    return [*bounds, len(order)]


def _groups(graph: TannerGraph, order: Sequence[int]) -> list[tuple[int, ...]]:
    """Consecutive rows that share no column. One that comes again stands alone, so it has but one group."""
    visits, groups, used = collections.Counter(order), list[tuple[int, ...]](), set[int]()
    for row in order:
        columns = {column for column, _ in graph.rows[row]}
        if not groups or used & columns or visits[row] > 1 or visits[groups[-1][0]] > 1:
            groups.append(())
            used = set()
        groups[-1] += (row,)
        used |= columns
    return groups


@functools.lru_cache(maxsize=16)
def _layers(graph: TannerGraph, order: Sequence[int], layered: bool) -> tuple[list[Layer], list[int]]:
    """Layers that hold each row once, and those of them that an iteration visits. Flooding has one."""
    first_edge = np.cumsum([0, *map(graph.edges_in, range(len(graph.rows)))])
    first_base_edge = np.cumsum([0, *map(len, graph.rows)])
    visited = _groups(graph, order) if layered else [tuple(order)]
    omitted = tuple(sorted({*range(len(graph.rows))} - {*order}))
    numbers = {rows: number for number, rows in enumerate(dict.fromkeys([*visited, omitted])) if rows}

    def layer(rows: tuple[int, ...]) -> Layer:
        degree, parts = max(2, *(len(graph.rows[row]) for row in rows)), []
        for row in rows:
            variables = graph.neighbours(row)
            edges = first_edge[row] + np.arange(variables.size).reshape(variables.shape)
            padding = ((0, 0), (0, degree - variables.shape[1]))
            base = np.broadcast_to(first_base_edge[row] + np.arange(variables.shape[1]), variables.shape)
            edges = np.pad(edges, padding, constant_values=-1)
            parts.append((np.pad(variables, padding), edges, np.pad(base, padding)))
        return Layer(*map(np.concatenate, zip(*parts, strict=True)))

    return [layer(rows) for rows in numbers], [numbers[rows] for rows in visited]


def _least_of_others(size: Tensor) -> Tensor:
    """[check, degree, word] → the minimum over the check's other edges."""
    size = tf.minimum(size, MIN_SUM_CLIP)
    is_least = tf.one_hot(tf.argmin(size, 1), size.shape[1], True, False, axis=1)
    least = tf.reduce_sum(tf.where(is_least, size, 0.0), 1, keepdims=True)
    return tf.where(is_least, tf.reduce_min(tf.where(is_least, MIN_SUM_CLIP, size), 1, keepdims=True), least)


def _least_among_ties(size: Tensor) -> Tensor:
    """The same for integers, which often tie. The gradient is then shared evenly."""
    size = tf.minimum(size, MIN_SUM_CLIP)
    least = tf.reduce_min(size, 1, keepdims=True)
    alone = (size == least) & (tf.math.count_nonzero(size == least, 1, keepdims=True) == 1)
    return tf.where(alone, tf.reduce_min(tf.where(alone, MIN_SUM_CLIP, size), 1, keepdims=True), least)


def _box_plus_of_others(size: Tensor, real: np.ndarray) -> Tensor:
    """2·atanh Π tanh(size/2) over the other edges, by q = exp(−size), which does not saturate."""

    def combine(a: Tensor, b: Tensor) -> Tensor:
        return (a + b) / (1 + a * b)

    q = tf.unstack(tf.exp(-tf.minimum(size, SUM_PRODUCT_CLIP)) * real, axis=1)
    before, after = [tf.zeros_like(q[0])], [tf.zeros_like(q[0])]
    for edge in range(len(q) - 1):
        before.append(combine(before[-1], q[edge]))
        after.append(combine(after[-1], q[-1 - edge]))
    others = combine(tf.stack(before, 1), tf.stack(after[::-1], 1))
    return -tf.math.log(tf.maximum(others, np.exp(-SUM_PRODUCT_CLIP, dtype=np.float32)))


class _Decoder:
    """The state of decoding is the posterior [variable, word] and each layer's messages."""

    def __init__(self, graph: TannerGraph, order: Sequence[int], rule: Rule, llr: Tensor) -> None:
        self._graph, self._rule = graph, rule
        self._layers, self._visits = _layers(graph, order, rule.layered)
        self._real = [
            (layer.edges >= 0)[..., None].astype(np.float32) for layer in self._layers
        ]  # no padding
        self._saturated = rule.fixed.saturated if rule.fixed else tf.identity
        count = graph.variable_count
        fillers = FILLER_LLR * np.isin(np.arange(count), graph.known_zero).astype(np.float32)[:, None]
        self._channel = self._saturated(fillers - tf.math.unsorted_segment_sum(llr, graph.sent, count))

    def _at_variables(self, messages: Tensor, layer: Layer) -> Tensor:
        return tf.math.unsorted_segment_sum(messages, layer.variables, self._graph.variable_count)

    def start(self, flat_messages: Tensor) -> tuple[Tensor, list[Tensor]]:
        """From messages [edge, word]."""
        messages, sums = [], []
        for layer, real in zip(self._layers, self._real, strict=True):
            messages.append(tf.gather(flat_messages, layer.edges.clip(0)) * real)
            sums.append(self._at_variables(messages[-1], layer))
        return self._saturated(self._channel + tf.add_n(sums)), messages

    def flat(self, messages: list[Tensor]) -> Tensor:
        """[edge, word]."""
        edges = np.concatenate([layer.edges.ravel() for layer in self._layers])
        padded = tf.concat([tf.reshape(each, [-1, self._channel.shape[1]]) for each in messages], 0)
        return tf.gather(padded, np.argsort(edges)[-self._graph.edge_count :])

    def _check_rule(self, phi: Tensor, real: np.ndarray, scale: Tensor, offset: Tensor) -> Tensor:
        """Each edge's message from the other edges' φ, before damping."""
        rule, sign = self._rule, tf.where(phi < 0, -1.0, 1.0)
        if rule.sum_product:
            size = _box_plus_of_others(sign * phi, real)
        else:
            size = (_least_among_ties if rule.fixed else _least_of_others)(sign * phi)
        if rule.discount != 1:
            size = tf.stop_gradient(size) + rule.discount * (size - tf.stop_gradient(size))
        size = tf.maximum(scale * size - offset, 0.0)
        if rule.fixed:
            size = self._saturated(through(size, tf.floor(size + 0.5)))
        return sign * tf.reduce_prod(sign, 1, keepdims=True) * size

    def iterate(
        self, weights: Tensor, posterior: Tensor, messages: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """`weights` is [base edge or 1, 4]."""
        fixed, updated = self._rule.fixed, list(messages)
        for number in self._visits:
            layer, old, real = self._layers[number], updated[number], self._real[number]
            own = weights[0] if weights.shape[0] == 1 else tf.gather(weights, layer.base_edges)[:, :, None]
            mu, xi, scale, offset = tf.unstack(own, axis=-1)
            before = tf.gather(posterior, layer.variables)
            phi = self._saturated(tf.where(real > 0, before - old, FILLER_LLR))
            new = ((1 - mu - xi) * self._check_rule(phi, real, scale, offset) + mu * old + xi * phi) * real
            if fixed:
                reach = fixed.largest_message + 0.5
                new = through(tf.clip_by_value(new, -reach, reach), fixed.message(new))
            if self._rule.layered:
                change = (
                    through(new - old, (self._saturated(phi + new) - before) * real) if fixed else new - old
                )
                posterior += self._at_variables(change, layer)
            else:
                posterior = self._saturated(self._channel + self._at_variables(new, layer))
            updated[number] = new
        return posterior, updated

    def checks_hold(self, posterior: Tensor) -> Tensor:
        """bool [word]."""
        ones = tf.cast(posterior < 0, tf.float32)
        parities = [
            tf.reduce_sum(tf.gather(ones, layer.variables) * real, 1) % 2
            for layer, real in zip(self._layers, self._real, strict=True)
        ]
        return tf.reduce_all(tf.concat(parities, 0) == 0, 0)


def _chosen(words: Tensor, these: Any, otherwise: Any) -> Any:
    return tf.nest.map_structure(lambda one, other: tf.where(words, one, other), these, otherwise)


def _run_all(decoder: _Decoder, weights: Tensor, start: Any) -> Any:
    def iterate(j: Tensor, state: Any) -> Any:
        return j + 1, decoder.iterate(weights[j], *state)

    return tf.while_loop(lambda j, _: j < weights.shape[0], iterate, (0, start))[1]


def _run_until(decoder: _Decoder, weights: Tensor, start: Any, stop: Stop) -> tuple[Any, Tensor, Tensor]:
    """Every word runs to the end, and its state is noted where its checks first hold."""

    def iterate(j: Tensor, state: Any, noted: Any, met: Tensor, spent: Tensor) -> Any:
        state = decoder.iterate(weights[j], *state)
        noted, spent = _chosen(met, (noted, spent), (state, j + 1))
        return j + 1, state, noted, met | decoder.checks_hold(state[0]), spent

    iterations, met = weights.shape[0], decoder.checks_hold(start[0]) & stop.at_the_start
    first = 0, start, start, met, tf.zeros_like(met, tf.int32)
    _, final, noted, met, spent = tf.while_loop(lambda j, *_: j < iterations, iterate, first)
    stopped = tf.repeat(tf.reduce_all(tf.reshape(met, [-1, stop.row]), 1), stop.row)
    state, spent = _chosen(stopped, (noted, spent), (final, iterations))
    return state, spent, stopped | (decoder.checks_hold(final[0]) & stop.at_the_end)


def decode(
    graph: TannerGraph,
    order: Sequence[int],
    rule: Rule,
    llr: Tensor,
    state: Tensor | None,
    weights: Tensor,
    stop: Stop | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None]:
    """From `llr` [frame, block, n], `state` [frame, block, edge] and `weights` [iteration, edge or 1, 4].

    Returns the posterior, the information LLRs and the state; then, as [frame, block], the iterations that
    were spent and, with early exit, which have succeeded.
    """
    blocks = llr.shape[:2]

    def words_last(values: Tensor) -> Tensor:
        return tf.transpose(tf.reshape(values, [-1, values.shape[-1]]))

    def words_first(values: Tensor) -> Tensor:
        return tf.reshape(tf.transpose(values), [*blocks, -1])

    decoder = _Decoder(graph, order, rule, words_last(llr))
    start = decoder.start(
        tf.zeros([graph.edge_count, blocks.num_elements()]) if state is None else words_last(state)
    )
    if stop is None:
        posterior, messages = _run_all(decoder, weights, start)
        spent, succeeded = tf.fill(blocks, weights.shape[0]), None
    else:
        (posterior, messages), *tallies = _run_until(decoder, weights, start, stop)
        spent, succeeded = (tf.reshape(each, blocks) for each in tallies)
    sent, info = (-words_first(tf.gather(posterior, chosen)) for chosen in (graph.sent, graph.info))
    return sent, info, words_first(decoder.flat(messages)), spent, succeeded
