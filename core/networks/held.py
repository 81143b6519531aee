"""The networks that a plugin holds as attributes: Keras layers, torch modules and loose variables.

Their variables give names and starting values, and are never assigned to. A definition runs on a copy of the
step in which tensors stand in for them, so threads, workers and engines share nothing that changes.
"""

import contextlib
import contextvars
import copy
import functools
import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.step import Parameter, Params, Step
from duidd.core.networks.references import Copier, names_in_code
from duidd.core.support.errors import InputError
from duidd.core.support.frameworks import import_torch, ops, written_in
from duidd.core.support.lazy import Tensor, import_tensorflow
from duidd.core.support.progress import log
from duidd.core.support.seeding import seeded

_TELLTALES = {"keras", "layers", "Variable", "training"}  # in the code of a step that may be a network


class Buffer(Parameter):
    """It is saved and has no gradient, but a network may change it in training, as a running mean."""


@dataclass
class Call:
    """One call of a definition: whether it is part of a training, and the buffers that it leaves then."""

    training: bool = False
    buffers: dict[str, Tensor] = field(default_factory=dict)


current_call = contextvars.ContextVar[Call]("call")


class Held(ABC):
    """A twin of a step, made and built under a seed, and its variables by name."""

    def __init__(self, step: Step, seed: int) -> None:
        seed ^= zlib.crc32(f"{step.name} {step.place.stage}".encode())
        with self._making(seed), written_in(step.framework):
            self.step = type(step)(step.options, step.link, step.place)
            declared = self.step.parameters().items()
            self._examples = {name: ops.constant(each._example(), ops.float32) for name, each in declared}
            with contextlib.suppress(Exception):  # a fault is reported when the step really runs
                self._build()
        self._copier = Copier(self.step, self._parts, self._changes)
        self.variables = {name: each for name, each in self._copier.found.items() if self._is_saved(each)}
        self.buffers = [name for name, each in self.variables.items() if not self._is_trained(each)]

    def parameters(self) -> dict[str, Parameter]:
        """What the class itself holds is one thing, so every stage shares it."""
        return {
            name: (Buffer if name in self.buffers else Parameter)(
                self._array(variable),
                shared=name.partition(".")[0] not in vars(self.step),
                frozen=name in self.buffers,
            )
            for name, variable in self.variables.items()
        }

    def _is_saved(self, value: Any) -> bool:
        """A buffer that a weights file cannot hold, such as a mask of −∞, stays as it is made."""
        if not self._is_variable(value):
            return False
        values = self._array(value)
        most = 1e30 if values.dtype.kind == "f" else 2**24  # of whole numbers that float32 holds
        fits = values.dtype.kind in "biuf" and values.size and np.abs(values.astype(float)).max() < most
        return self._is_trained(value) or bool(fits)

    @functools.cached_property
    @abstractmethod
    def heeds_training(self) -> bool:
        """Whether its definition may compute anything else in training than in measuring."""

    @abstractmethod
    def using(self, params: Params, call: Call) -> contextlib.AbstractContextManager[Any]:
        """Gives a copy of the step in which `params` stand in for the variables."""

    @abstractmethod
    def _making(self, seed: int) -> contextlib.AbstractContextManager[None]: ...

    @abstractmethod
    def _build(self) -> None:
        """Rehearse the twin, so that layers which wait for their first input make their variables."""

    @staticmethod
    @abstractmethod
    def _parts(value: Any) -> dict[Any, Any] | None:
        """What an object of the framework holds, or None for any other object."""

    @abstractmethod
    def _changes(self, value: Any) -> bool:
        """Whether each call needs one of its own."""

    @abstractmethod
    def _is_variable(self, value: Any) -> bool: ...

    @abstractmethod
    def _is_trained(self, variable: Any) -> bool: ...

    @abstractmethod
    def _array(self, variable: Any) -> np.ndarray: ...


def _holder_for(step: Step) -> type[Held] | None:
    """It imports TensorFlow only for a step that may need it."""
    if step.framework == "torch":
        import_torch()
        from duidd.core.networks.held_modules import HeldModules

        return HeldModules
    may_make_them_late = _TELLTALES & names_in_code(type(step))
    if not (may_make_them_late or "tensorflow" in sys.modules):
        return None
    import_tensorflow()
    from duidd.core.networks.held_layers import HeldLayers, holds_any

    return HeldLayers if may_make_them_late or holds_any(step) else None


@functools.lru_cache(maxsize=64)
def _twins(*identity: Any) -> dict[int, Held]:
    """By seed, for all equal steps."""
    return {}


forget = _twins.cache_clear


def held_by(step: Step, seed: int = 0) -> Held | None:
    """None if the step can hold no variables. Otherwise its twin under `seed`."""
    if "_held" not in vars(step):
        holder = _holder_for(step) if is_plugin(step) else None
        twins = holder and _twins(type(step), step.options.model_dump_json(), step.link, step.place)
        vars(step)["_held"] = holder and (holder, twins)
    if vars(step)["_held"] is None:
        return None
    holder, twins = vars(step)["_held"]
    return twins.get(seed) or twins.setdefault(seed, holder(step, seed))


def holds_variables(step: Step) -> bool:
    return bool((held := held_by(step)) and held.parameters())


def rehearse(step: Step) -> None:
    """Run a plugin's definition on a frame of zeros, to hear if it refuses its link."""
    held = held_by(step)
    with seeded(0), written_in(step.framework):
        params = {
            name: ops.constant(each._example(), ops.float32) for name, each in step.parameters().items()
        }
        try:
            (held.step if held else step)._rehearse(params)
        except InputError:
            raise
        except Exception as error:  # it is reported if the step really runs
            log.debug("'%s' fails on zeros: %s", step.name, error)


@contextlib.contextmanager
def acting(step: Step, params: Params, users: int | None = None) -> Iterator[Any]:
    """The step as its definition runs: with `params` for its variables, and on a group of `users`."""
    held = held_by(step)
    with held.using(params, current_call.get(Call())) if held else contextlib.nullcontext(step) as actor:
        if users not in (None, step.link.users):
            actor = copy.copy(actor)
            actor.link = replace(step.link, users=users)
        yield actor
