"""The Keras layer that `duidd.layer` gives."""

from pathlib import Path
from typing import Any

import keras
import numpy as np

from duidd.core.engines.tensorflow.engine import TensorFlowEngine
from duidd.core.graph.parameters import ETA_PARAMETER, Values
from duidd.core.graph.receiver import Receiver
from duidd.core.link.link import Link
from duidd.core.link.pusch.link import PuschLink
from duidd.core.link.samples import Samples
from duidd.core.maths.linalg import scale
from duidd.core.support.errors import InputError, NumericalError
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import output_format
from duidd.core.support.lazy import Tensor, tf
from duidd.studies.keras.sionna_layout import SionnaLayout
from duidd.studies.setup.bench import Bench


class _Within(keras.constraints.Constraint):
    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def __call__(self, values: Tensor) -> Tensor:
        return tf.clip_by_value(values, self.low, self.high)


class ReceiverLayer(keras.layers.Layer):
    """`parameters` has each of the receiver's variables by its name."""

    def __init__(
        self, bench: Bench, receiver: Receiver, values: Values, sionna: SionnaLayout | None, early_exit: bool
    ) -> None:
        super().__init__(dtype="float32", autocast=False)
        self._allow_non_tensor_positional_args = True  # N0 is often a plain number
        self._bench, self._receiver, self._sionna, self.parameters = bench, receiver, sionna, {}
        self._early_exit = early_exit
        self._pilots, self._payloads = bench.link.estimator.pilots, _payload_places(bench.link)
        for name, value in values.items():
            bounds = receiver.parameters.get(name, ETA_PARAMETER)
            self.parameters[name] = self.add_weight(
                name=name.replace("/", "_"),
                shape=value.shape,
                initializer=keras.initializers.Constant(value),
                constraint=_Within(bounds.low, bounds.high),
            )
        self.built = True

    def __call__(self, *given: Any, **named: Any) -> Tensor:
        """Sionna's detectors take `(y, h_hat, err_var, no)`, and so does a layer with its layout."""
        if self._sionna and len(given) == 4:
            given = (*given[:2], given[3], given[2])
        return super().__call__(*given, **named)

    def call(self, y: Any, h: Any, n0: Any, err_var: Any = None, y_pilots: Any = None) -> Tensor:
        y, h, y_pilots = (None if each is None else _as(each, tf.complex64) for each in (y, h, y_pilots))
        n0, err_var = (None if each is None else _as(each, tf.float32) for each in (n0, err_var))
        inputs = (
            self._sionna(y, h, n0, err_var)
            if self._sionna
            else {"y": y, "h": h, "n0": n0, "err_var": err_var}
        )
        inputs = self._shaped(
            {name: each for name, each in (inputs | {"y_pilots": y_pilots}).items() if each is not None}
        )
        if y.shape[0] is not None:
            return self._receive(inputs)
        # Definitions may count on knowing every size, so a batch of unknown size goes a frame at a time.
        frames = {name: each[:, None] for name, each in inputs.items()}
        return tf.map_fn(self._receive, frames, fn_output_signature=tf.float32)[:, 0]

    def _shaped(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """With the axes of `Samples`."""
        link, frames = self._bench.link.shape, inputs["y"].shape[:1]
        t, s, b, u = link.data_symbols, link.subcarriers, link.antennas, link.users
        allowed: dict[str, list[tuple[int, ...]]] = {
            "y": [(t, s, b)],
            "h": [(s, b, u), (t, s, b, u), (1, s, b, u), (1, b, u), (1, 1, b, u), (t, 1, b, u)],
            "err_var": [(s, u), (t, s, u), (1, s, u), (1, 1, u), (t, 1, u)],
            "y_pilots": [(len(self._pilots.pilot_symbols), s, b)],
            "n0": [()],
        }
        if link.dmrs and inputs["y"].shape[1:2] == [link.symbols]:  # a whole slot
            inputs.setdefault("y_pilots", tf.gather(inputs["y"], self._pilots.pilot_symbols, axis=1))
            for name, rank in (("y", 4), ("h", 5), ("err_var", 4)):
                if (
                    name in inputs
                    and len(inputs[name].shape) == rank
                    and inputs[name].shape[1] == link.symbols
                ):
                    inputs[name] = tf.gather(inputs[name], self._pilots.data_symbols, axis=1)
        if inputs["n0"].shape.num_elements() == 1:
            inputs["n0"] = (
                tf.reshape(inputs["n0"], [])
                + tf.zeros_like(tf.math.real(inputs["y"]))[(slice(None), *[0] * (len(inputs["y"].shape) - 1))]
            )
        for name, values in inputs.items():
            if tuple(values.shape[1:]) not in allowed[name] or not values.shape[:1].is_compatible_with(
                frames
            ):
                needed = " or ".join(str((*frames, *shape)) for shape in allowed[name][:2])
                raise InputError(
                    f"{name} has the shape {tuple(values.shape)}, but the scenario needs {needed}"
                )
        for name, rank in (("h", 5), ("err_var", 4)):
            if name in inputs and len(inputs[name].shape) < rank:
                inputs[name] = inputs[name][:, None]
        return inputs

    def _receive(self, inputs: dict[str, Tensor]) -> Tensor:
        """As for a capture, a frame far from unit gain is brought near it."""
        size = tf.maximum(tf.reduce_mean(tf.abs(tf.stop_gradient(inputs["h"])), [1, 2, 3, 4]), 1e-18)
        gain = 16 ** -tf.floor((tf.math.log(size) / np.log(2) + 3) / 4)
        scaled = {
            name: scale(
                each,
                tf.reshape(gain if each.dtype.is_complex else gain**2, [-1] + [1] * (len(each.shape) - 1)),
            )
            for name, each in inputs.items()
        }
        pilots, link = scaled.pop("y_pilots", None), self._bench.link.shape
        samples = Samples(link, **scaled, y_pilots=None if pilots is None else lambda: pilots)
        values = {name: tf.convert_to_tensor(variable) for name, variable in self.parameters.items()}
        info = self._receiver.run(TensorFlowEngine(link, jit=False), samples, values, self._early_exit).info
        if self._payloads is None:
            return info
        return tf.gather(tf.reshape(info, [info.shape[0], -1]), self._payloads.clip(0), axis=1) * (
            self._payloads >= 0
        )

    def compute_output_spec(self, y: Any, *others: Any, **named: Any) -> Any:
        return keras.KerasTensor((y.shape[0], len(self._bench.link.payloads), max(self._bench.link.payloads)))

    def save_receiver(self, path: str | Path) -> None:
        """Write a weights file, for any command's `--weights`."""
        atomic.require_writable(path := Path(path).expanduser())
        output_format(path, ".json")
        values = {name: np.asarray(each.constraint(each)) for name, each in self.parameters.items()}
        for name in (name for name, value in values.items() if not np.isfinite(value).all()):
            raise NumericalError(f"{name} is NaN or infinite, so the receiver is not saved")
        self._bench.weights(self._receiver, values).save(path)


def _payload_places(link: Link) -> np.ndarray | None:
    """[user, bit], among all information bits, which hold CRCs too; −1 past a shorter payload's end."""
    if not isinstance(link, PuschLink):
        return None
    size, places = (
        max(each.info_bits for each in link.maps),
        np.full((len(link.blocks), max(link.payloads)), -1),
    )
    for user, block in enumerate(link.blocks):
        places[user, : block.size] = block.payload(user * size + np.arange(size)[None])[0]
    return places


def _as(values: Any, dtype: Any) -> Tensor:
    return tf.cast(tf.convert_to_tensor(values), dtype)
