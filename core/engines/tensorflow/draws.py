"""Random numbers that follow a seed, for a definition that was written with TensorFlow's stateful ones.

While the definition is traced, each random operation is replaced by its stateless counterpart.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from tensorflow.python.framework import op_callbacks

from duidd.core.support.keras_mode import keras_mode
from duidd.core.support.lazy import Tensor, tf

_PLACES = 2**16 + 1  # more than a definition has random operations, or a loop of it iterations
_random = tf.random

# By an operation's type: a function of the seed, the operation's result and its inputs.
_STATELESS: dict[str, Any] = {
    "RandomUniform": lambda seed, old, shape: _random.stateless_uniform(shape, seed, dtype=old.dtype),
    "RandomUniformInt": lambda seed, old, shape, *ends: _random.stateless_uniform(
        shape, seed, *ends, old.dtype
    ),
    "RandomStandardNormal": lambda seed, old, shape: _random.stateless_normal(shape, seed, dtype=old.dtype),
    "TruncatedNormal": lambda seed, old, shape: _random.stateless_truncated_normal(
        shape, seed, dtype=old.dtype
    ),
    "Multinomial": lambda seed, old, *given: _random.stateless_categorical(*given, seed, old.dtype),
    "RandomShuffle": lambda seed, old, values: _random.experimental.stateless_shuffle(values, seed),
    "RandomGamma": lambda seed, old, _, alpha: _random.stateless_gamma(
        tf.shape(old), seed, alpha, dtype=old.dtype
    ),
    "RandomPoissonV2": lambda seed, old, _, rate: _random.stateless_poisson(
        tf.shape(old), seed, rate, old.dtype
    ),
    # The state that a `tf.random.Generator` draws from.
    "RngReadAndSkip": lambda seed, old, *_: _random.stateless_uniform([3], seed, None, None, old.dtype),
}


class Draws:
    """The random operations of one call, which are counted. Run eagerly, they are not replaced."""

    def __init__(self, seed: Tensor) -> None:
        self.count, self._seed, self._graph = 0, seed, tf.compat.v1.get_default_graph()
        self._eager = tf.executing_eagerly()

    @contextlib.contextmanager
    def seeded(self, training: bool) -> Iterator[None]:
        replace = self._replace  # one object, since callbacks are told apart by identity
        op_callbacks.add_op_callback(replace)
        try:
            with keras_mode(training, self._next_seed):
                yield
        finally:
            op_callbacks.remove_op_callback(replace)

    def _enclosing(self) -> list[Any]:
        """The graphs of the loops, branches and functions of the definition that are being traced."""
        graph, found = tf.compat.v1.get_default_graph(), []
        while graph is not self._graph and graph.building_function:
            found.append(graph)
            graph = graph.outer_graph
        return found

    def _next_seed(self) -> Tensor:
        self.count += 1
        place = tf.constant(self.count, tf.int64)
        for graph in self._enclosing():
            if type(graph).__name__ == "WhileBodyFuncGraph":  # its first operation counts the iterations
                place = place * _PLACES + tf.cast(graph.get_operations()[0].outputs[0], tf.int64)
        return tf.stack([self._seed, place])

    def _replace(self, kind: str, inputs: Any, attributes: Any, outputs: Any, *_: Any, **named: Any) -> Any:
        if kind not in _STATELESS or tf.executing_eagerly() != self._eager:  # as when weights are made
            return None
        if not all(each.is_control_flow_graph for each in self._enclosing()):
            return None
        new = _STATELESS[kind](self._next_seed(), outputs[0], *inputs)
        return None if self._eager else [tf.ensure_shape(new, outputs[0].shape)]

    def any_out_of_reach(self) -> bool:
        """Whether a `tf.function` of the definition's own draws any. It is traced once, for all its calls."""
        calls = [op for op in self._graph.get_operations() if op.type == "StatefulPartitionedCall"]
        if self._eager or not calls:
            return False
        names = {call.get_attr("f").name for call in calls}
        called = [
            each for each in self._graph.as_graph_def().library.function if each.signature.name in names
        ]
        return any(node.op in _STATELESS for each in called for node in each.node_def)
