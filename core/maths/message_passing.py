"""Weighted message passing. Inside, an LLR is log P(0)/P(1) and codewords are the last axis."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.maths.fixed_point import FixedPoint, through
from duidd.core.maths.tanner import TannerGraph
from duidd.core.support.lazy import Tensor, tf

FILLER_LLR = 1e4
MIN_SUM_CLIP = 1000.0
SUM_PRODUCT_CLIP = 40.0


MU, XI, SCALE, OFFSET = range(4)  # the last axis of a table of weights


class Layer(NamedTuple):
    """Checks that are updated at once, padded to one degree."""

    variables: np.ndarray  # [check, degree]
    edges: np.ndarray  # [check, degree]: places in the state, or −1 for padding
    base_edges: np.ndarray  # [check, degree]


@functools.lru_cache(maxsize=16)
def _layers(graph: TannerGraph, order: Sequence[int], layered: bool) -> list[Layer]:
    """Flooding is one layer. Otherwise, consecutive rows that share no column form one."""
    first_edge = np.cumsum([0] + [len(row) * graph.checks_in(index) for index, row in enumerate(graph.rows)])
    first_base_edge = np.cumsum([0, *map(len, graph.rows)])
    groups: list[list[int]] = [[]]
    used: set[int] = set()
    for row in order:
        columns = {column for column, _ in graph.rows[row]}
        if layered and used & columns:
            groups.append([])
            used = set()
        groups[-1].append(row)
        used |= columns

    def layer(rows: list[int]) -> Layer:
        degree, parts = max(2, *(len(graph.rows[row]) for row in rows)), []
        for row in rows:
            variables = graph.neighbours(row)
            edges = first_edge[row] + np.arange(variables.size).reshape(variables.shape)
            padding = ((0, 0), (0, degree - variables.shape[1]))
            base = np.broadcast_to(first_base_edge[row] + np.arange(variables.shape[1]), variables.shape)
            edges = np.pad(edges, padding, constant_values=-1)
            parts.append((np.pad(variables, padding), edges, np.pad(base, padding)))
        return Layer(*map(np.concatenate, zip(*parts, strict=True)))

    return [layer(rows) for rows in groups]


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


def decode(
    graph: TannerGraph,
    order: Sequence[int],
    llr: Tensor,
    state: Tensor | None,
    weights: Tensor,
    layered: bool,
    sum_product: bool,
    discount: float,
    fixed: FixedPoint | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`llr` [frame, user, n] and `state` [frame, user, edge] → posterior, information LLRs and state.

    `weights` is [iteration, base edge or 1, 4]. `discount` changes gradients alone. With `fixed`, values
    are counted in steps, and the weights are whole sixteenths.
    """
    layers, count = _layers(graph, order, layered), graph.variable_count
    real = [(layer.edges >= 0)[..., None].astype(np.float32) for layer in layers]

    saturated, least = (fixed.saturated, _least_among_ties) if fixed else (tf.identity, _least_of_others)

    def words_last(values: Tensor) -> Tensor:
        return tf.transpose(tf.reshape(values, [-1, values.shape[-1]]))

    def words_first(values: Tensor) -> Tensor:
        return tf.reshape(tf.transpose(values), [*llr.shape[:2], -1])

    def at_variables(messages: Tensor, layer: Layer) -> Tensor:
        return tf.math.unsorted_segment_sum(messages, layer.variables, count)

    def iterate(j: Tensor, posterior: Tensor, messages: list[Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        table, updated = weights[j], []
        for layer, old, mask in zip(layers, messages, real, strict=True):
            before = tf.gather(posterior, layer.variables)
            phi = saturated(tf.where(mask > 0, before - old, FILLER_LLR))
            sign = tf.where(phi < 0, -1.0, 1.0)
            own = table[0] if table.shape[0] == 1 else tf.gather(table, layer.base_edges)[:, :, None]
            mu, xi, scale, offset = tf.unstack(own, axis=-1)
            size = _box_plus_of_others(sign * phi, mask) if sum_product else least(sign * phi)
            size = (
                size if discount == 1 else tf.stop_gradient(size) + discount * (size - tf.stop_gradient(size))
            )
            size = tf.maximum(scale * size - offset, 0.0)
            size = saturated(through(size, tf.floor(size + 0.5))) if fixed else size
            check = sign * tf.reduce_prod(sign, 1, keepdims=True) * size
            new = ((1 - mu - xi) * check + mu * old + xi * phi) * mask
            if fixed:
                reach = fixed.largest_message + 0.5
                new = through(tf.clip_by_value(new, -reach, reach), fixed.message(new))
            change = through(new - old, (saturated(phi + new) - before) * mask) if fixed else new - old
            posterior = (
                posterior + at_variables(change, layer)
                if layered
                else saturated(channel + at_variables(new, layer))
            )
            updated.append(new)
        return j + 1, posterior, updated

    fillers = FILLER_LLR * np.isin(np.arange(count), graph.known_zero).astype(np.float32)[:, None]
    channel = saturated(fillers - tf.math.unsorted_segment_sum(words_last(llr), graph.sent, count))
    flat = tf.zeros([graph.edge_count, channel.shape[1]]) if state is None else words_last(state)
    messages = [tf.gather(flat, layer.edges.clip(0)) * mask for layer, mask in zip(layers, real, strict=True)]
    posterior = saturated(
        channel + tf.add_n([at_variables(*pair) for pair in zip(messages, layers, strict=True)])
    )
    iterations = weights.shape[0]
    _, posterior, messages = tf.while_loop(lambda j, *_: j < iterations, iterate, (0, posterior, messages))

    places = np.argsort(np.concatenate([layer.edges.ravel() for layer in layers]))[-graph.edge_count :]
    flat = tf.gather(tf.concat([tf.reshape(each, [-1, channel.shape[1]]) for each in messages], 0), places)
    sent, info = (-words_first(tf.gather(posterior, chosen)) for chosen in (graph.sent, graph.info))
    return sent, info, words_first(flat)
