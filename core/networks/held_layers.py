"""What `held.py` needs to know of Keras layers and `tf.Variable`s."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from duidd.core.interfaces.step import Params, Step
from duidd.core.networks.held import Call, Held
from duidd.core.networks.references import references
from duidd.core.support.keras_mode import Scope, keras_mode
from duidd.core.support.lazy import require_usable_tensorflow, tf
from duidd.core.support.seeding import seeded

_IN_SCOPE = keras.Layer, keras.Variable, keras.random.SeedGenerator  # Keras puts in their stand-ins itself


def _numbered(variables: list[Any]) -> dict[str, Any]:
    names = [variable.name for variable in variables]
    return {
        f"{names[:index].count(name)}." * (names.count(name) > 1) + name.split(":")[0]: variable
        for index, (name, variable) in enumerate(zip(names, variables, strict=True))
    }


def holds_any(step: Step) -> bool:
    """A layer that is not built yet counts too."""
    kinds = *_IN_SCOPE, tf.Variable, tf.Module
    return any(isinstance(value, kinds) for _, value, _ in references(step, HeldLayers._parts))


class HeldLayers(Held):
    @contextlib.contextmanager
    def _making(self, seed: int) -> Iterator[None]:
        require_usable_tensorflow()
        with tf.init_scope(), seeded(seed, tensorflow=True):
            yield

    def _build(self) -> None:
        with keras_mode(training=False):
            tf.function(lambda: self.step._rehearse(self._examples), autograph=False).get_concrete_function()

    @functools.cached_property
    def heeds_training(self) -> bool:
        """Most Keras layers take the flag and ignore it, so the graphs of both modes are compared."""

        def operations(training: bool) -> list[Any]:
            found: list[Any] = []

            def rehearse() -> None:
                values = {name: tf.zeros(each.shape) for name, each in self.variables.items()}
                with keras_mode(training), self.using(values, Call(training)) as actor:
                    actor._rehearse(self._examples | values)
                    found.extend(each.node_def for each in tf.compat.v1.get_default_graph().get_operations())

            tf.function(rehearse, autograph=False).get_concrete_function()
            return found

        with contextlib.suppress(Exception), self._making(0):  # a fault is reported when it really runs
            return operations(True) != operations(False)
        return True

    @staticmethod
    def _parts(value: Any) -> dict[Any, Any] | None:
        if isinstance(value, keras.Layer):
            trained, others = _numbered(value.trainable_weights), _numbered(value.non_trainable_weights)
            return trained | {"frozen." * (name in trained) + name: each for name, each in others.items()}
        if isinstance(value, _IN_SCOPE):
            return {}
        if isinstance(value, tf.Module):  # without its records for checkpoints
            return {name: each for name, each in vars(value).items() if not name.startswith("_self_")}
        is_tensorflows = type(value).__module__.startswith("tensorflow.")
        return {} if is_tensorflows and not isinstance(value, list | tuple | dict) else None

    def _changes(self, value: Any) -> bool:
        return self._is_variable(value) and not isinstance(value, keras.Variable)

    def _is_variable(self, value: Any) -> bool:
        """A loose `tf.Variable` that is not trainable is a constant of the plugin."""
        return isinstance(value, keras.Variable) or (
            isinstance(value, tf.Variable) and self._is_trained(value)
        )

    def _is_trained(self, variable: Any) -> bool:
        return bool(variable.trainable and tf.as_dtype(variable.dtype).is_floating)

    def _array(self, variable: Any) -> np.ndarray:
        with tf.init_scope():
            return np.asarray(variable.numpy())

    @contextlib.contextmanager
    def using(self, params: Params, call: Call) -> Iterator[Any]:
        pairs = [(each, _cast(params[name], each.dtype)) for name, each in self.variables.items()]
        step, _ = self._copier.copy({id(each): value for each, value in pairs if self._changes(each)})
        step.training = call.training
        scope = Scope([pair for pair in pairs if isinstance(pair[0], keras.Variable)])
        has_layers = any(isinstance(each, _IN_SCOPE) for each in self._copier.found.values())
        with scope if has_layers else contextlib.nullcontext():
            yield step
        for name in self.buffers if call.training else ():
            latest = scope.get_current_value(self.variables[name])
            call.buffers[name] = tf.stop_gradient(tf.cast(latest, tf.float32))


def _cast(value: Any, dtype: Any) -> Any:
    return tf.cast(value if tf.as_dtype(dtype).is_floating else tf.round(value), dtype)
