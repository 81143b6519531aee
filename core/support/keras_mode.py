"""Telling a plugin's Keras layers whether they are being trained, and where their seeds come from.

Keras keeps both for each thread, and has no public way to set them.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import keras
from keras.src.backend.common import global_state
from keras.src.layers.layer import CallContext

from duidd.core.support.lazy import Tensor

_CALL_CONTEXT, _GENERATOR = "current_call_ctx", "global_seed_generator"


class _Generator(keras.random.SeedGenerator):
    def __init__(self, next_seed: Callable[[], Tensor]) -> None:
        self._next_seed = next_seed

    def next(self, ordered: bool = True) -> Tensor:
        return self._next_seed()


class Scope(keras.StatelessScope):
    """Within it, a layer's own generator gives the seeds of `keras_mode` too."""

    def get_current_value(self, variable: Any) -> Tensor | None:
        generator = global_state.get_global_attribute(_GENERATOR)
        if variable.name == "seed_generator_state" and isinstance(generator, _Generator):
            return generator.next()
        return super().get_current_value(variable)


@contextlib.contextmanager
def keras_mode(training: bool, next_seed: Callable[[], Tensor] | None = None) -> Iterator[None]:
    """Layers see this flag, and not that of a model which the receiver is part of."""
    context = CallContext(entry_layer=None)
    context.training = training
    ours = {_CALL_CONTEXT: context} | ({_GENERATOR: _Generator(next_seed)} if next_seed else {})
    with contextlib.ExitStack() as afterwards:
        for name, value in ours.items():
            afterwards.callback(
                global_state.set_global_attribute, name, global_state.get_global_attribute(name)
            )
            global_state.set_global_attribute(name, value)
        yield
