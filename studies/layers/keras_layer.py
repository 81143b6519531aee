"""The Keras layer that `duidd.layer` gives."""

import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NoReturn

import keras
import numpy as np

from duidd.core.engines.tensorflow.engine import TensorFlowEngine
from duidd.core.graph.parameters import Values
from duidd.core.interfaces.step import Params, Step
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.nests import leaves, refilled
from duidd.studies.layers.wiring import Inputs, Wiring


class _Within(keras.constraints.Constraint):
    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def __call__(self, values: Tensor) -> Tensor:
        return tf.clip_by_value(values, self.low, self.high)


class ReceiverLayer(keras.layers.Layer):
    """`parameters` has each of the receiver's variables by its name."""

    def __init__(self, wiring: Wiring, values: Values) -> None:
        super().__init__(dtype="float32", autocast=False)
        self._allow_non_tensor_positional_args = True  # y and h may be lists
        self._wiring, self.parameters = wiring, {}
        for name, value in values.items():
            self.parameters[name] = self.add_weight(
                name=name.replace("/", "_"),
                shape=value.shape,
                initializer=keras.initializers.Constant(value),
                constraint=_Within(*wiring.bounds(name)),
                trainable=not wiring.is_frozen(name),
            )
        self._buffers = wiring.receiver.parameters.buffers
        self._generator = keras.random.SeedGenerator() if wiring.needs_seeds else None
        self.supports_jit, self.built = not (self._buffers or wiring.bench.link.shape.impairments), True

    def __call__(self, y: Any, h: Any, *others: Any, **named: Any) -> Tensor:
        """By name, since a functional model calls it again with the arguments that Keras has seen."""
        return super().__call__(y, h, **self._wiring.by_name(others), **named)

    def call(
        self, y: Any, h: Any, n0: Any, err_var: Any = None, y_pilots: Any = None, training: bool = False
    ) -> Tensor:
        y, h, y_pilots = _as(tf.complex64, y, h, y_pilots)
        n0, err_var = _as(tf.float32, n0, err_var)
        inputs = self._wiring.shaped(y, h, n0, err_var, y_pilots)
        inputs = self._wiring.near_unit_gain(inputs) | self._seeds(tf.shape(y)[0])
        values = {name: tf.convert_to_tensor(variable) for name, variable in self.parameters.items()}
        steps = self._wiring.receiver.steps if training and self.trainable else ()
        receive = functools.partial(self._receive, steps)
        # Definitions may count on knowing every size, so a batch of unknown size goes a frame at a time.
        # Batch normalisation needs all frames, and then it runs eagerly.
        if y.shape[0] is None and not (steps and self._buffers):
            frames = {name: each[:, None] for name, each in inputs.items()}
            return tf.map_fn(
                lambda frame: receive(frame, values)[0][0], frames, fn_output_signature=tf.float32
            )
        if y.shape[0] is None:
            llr, *buffers = _eagerly(receive, inputs, values, 1 + len(self._buffers))
        else:
            llr, *buffers = receive(inputs, values)
        llr = tf.ensure_shape(llr, self.compute_output_spec(y).shape)
        return self._learning(llr, buffers) if steps and buffers else llr

    def _learning(self, llr: Tensor, buffers: list[Tensor]) -> Tensor:
        """`llr`, whose backward pass stores the buffers. So a call that trains nothing changes nothing."""

        def store(gradient: Tensor) -> Tensor:
            for name, value in zip(self._buffers, buffers, strict=True):
                self.parameters[name].assign(tf.ensure_shape(value, self.parameters[name].shape))
            return gradient

        return tf.custom_gradient(lambda given: (tf.identity(given), store))(llr)

    def _seeds(self, frames: Tensor) -> Inputs:
        if self._generator is None:
            return {}
        return {
            "seeds": tf.cast(keras.random.randint([frames], 0, 2**31 - 1, seed=self._generator), tf.int64)
        }

    def _receive(self, training: Collection[Step], inputs: Inputs, values: Params) -> list[Tensor]:
        """The LLRs, and then the buffers."""
        engine = TensorFlowEngine(self._wiring.bench.link.shape, jit=False)
        reception = self._wiring.receive(engine, inputs, values, training)
        latest = {**values, **reception.buffers}
        return [self._wiring.payload_llrs(reception.info), *(latest[name] for name in self._buffers)]

    def compute_output_spec(self, y: Any, *others: Any, **named: Any) -> Any:
        payloads = self._wiring.bench.link.payloads
        return keras.KerasTensor((y.shape[0], len(payloads), max(payloads)))

    def get_config(self) -> NoReturn:
        raise NotImplementedError(
            "a model with a duidd layer cannot be saved whole; use the model's save_weights and "
            "load_weights, or the layer's save_receiver"
        )

    def save_receiver(self, path: str | Path) -> None:
        """Write a weights file, for any command's `--weights`."""
        self._wiring.save({name: np.asarray(each) for name, each in self.parameters.items()}, path)


def _as(dtype: Any, *given: Any) -> list[Tensor | None]:
    return [None if each is None else tf.cast(tf.convert_to_tensor(each), dtype) for each in given]


def _eagerly(function: Callable[..., list[Tensor]], inputs: Inputs, values: Params, count: int) -> Any:
    """`function(inputs, values)`, which gives so many tensors, as one operation of a graph."""

    def run(*tensors: Tensor) -> list[Tensor]:
        given, parameters = refilled((inputs, values), map(tf.cast, tensors, dtypes))
        first, *others = function(given, parameters)
        # Without this, the gradient of a parameter that has no effect would lack its shape.
        return [first + 0 * sum(map(tf.reduce_sum, parameters.values())), *others]

    dtypes = [each.dtype for each in leaves((inputs, values))]
    # Its gradient fails on integer inputs.
    inexact = [
        tf.cast(each, tf.float64) if each.dtype.is_integer else each for each in leaves((inputs, values))
    ]
    return tf.py_function(run, inexact, [tf.float32] * count)
