"""The Keras layer that `duidd.layer` gives."""

from pathlib import Path
from typing import Any

import keras
import numpy as np

from duidd.core.engines.tensorflow.engine import TensorFlowEngine
from duidd.core.graph.parameters import Values
from duidd.core.support.lazy import Tensor, tf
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
        self._allow_non_tensor_positional_args = True  # N0 is often a plain number
        self._wiring, self.parameters = wiring, {}
        for name, value in values.items():
            self.parameters[name] = self.add_weight(
                name=name.replace("/", "_"),
                shape=value.shape,
                initializer=keras.initializers.Constant(value),
                constraint=_Within(*wiring.bounds(name)),
            )
        self.built = True

    def __call__(self, *given: Any, **named: Any) -> Tensor:
        return super().__call__(*self._wiring.in_order(given), **named)

    def call(self, y: Any, h: Any, n0: Any, err_var: Any = None, y_pilots: Any = None) -> Tensor:
        y, h, y_pilots = (None if each is None else _as(each, tf.complex64) for each in (y, h, y_pilots))
        n0, err_var = (None if each is None else _as(each, tf.float32) for each in (n0, err_var))
        inputs = self._wiring.shaped(y, h, n0, err_var, y_pilots)
        if y.shape[0] is not None:
            return self._receive(inputs)
        # Definitions may count on knowing every size, so a batch of unknown size goes a frame at a time.
        frames = {name: each[:, None] for name, each in inputs.items()}
        return tf.map_fn(self._receive, frames, fn_output_signature=tf.float32)[:, 0]

    def _receive(self, inputs: Inputs) -> Tensor:
        wiring = self._wiring
        samples = wiring.samples(wiring.near_unit_gain(inputs))
        values = {name: tf.convert_to_tensor(variable) for name, variable in self.parameters.items()}
        engine = TensorFlowEngine(samples.link, jit=False)
        return wiring.payload_llrs(wiring.receiver.run(engine, samples, values, wiring.early_exit).info)

    def compute_output_spec(self, y: Any, *others: Any, **named: Any) -> Any:
        payloads = self._wiring.bench.link.payloads
        return keras.KerasTensor((y.shape[0], len(payloads), max(payloads)))

    def save_receiver(self, path: str | Path) -> None:
        """Write a weights file, for any command's `--weights`."""
        self._wiring.save({name: np.asarray(each) for name, each in self.parameters.items()}, path)


def _as(values: Any, dtype: Any) -> Tensor:
    return tf.cast(tf.convert_to_tensor(values), dtype)
