"""Keras layers and `tf.Variable`s that a step holds as attributes, treated as its parameters.

They give names and starting values, and are never assigned to. A definition runs on a copy of the step in
which tensors stand in for them, so threads, workers and engines share nothing that changes.
"""

import contextlib
import functools
import inspect
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from duidd.core.graph.held_modules import HeldModules
from duidd.core.interfaces.step import Parameter, Params, Step
from duidd.core.support.lazy import import_tensorflow, require_usable_tensorflow, tf
from duidd.core.support.provenance import PACKAGE
from duidd.core.support.seeding import seeded

AnyStep = TypeVar("AnyStep", bound=Step)
_DEPTH = 6
_BASES = (f"{PACKAGE}.core.", "builtins", "abc")
_TELLTALES = {"keras", "layers", "Variable"}  # in the code of a step that may make them late


def _is_keras(value: Any, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("keras"), name, ()))


def _copy(value: Any, changes: dict[str, Any]) -> Any:
    twin = object.__new__(type(value))
    vars(twin).update(vars(value) | changes)
    return twin


def _walk(value: Any, path: str, visit: Callable[[str, Any], Any]) -> Any:
    """`value` with `visit(name, variable)` for each trainable variable. What holds none is not copied."""
    if _is_keras(value, "Variable") or isinstance(value, tf.Variable):
        return visit(path, value) if value.trainable and tf.as_dtype(value.dtype).is_floating else value
    if _is_keras(value, "Layer"):
        names = [variable.name for variable in value.trainable_variables]
        for index, (name, variable) in enumerate(zip(names, value.trainable_variables, strict=True)):
            number = f"{names[:index].count(name)}." * (names.count(name) > 1)
            visit(f"{path}.{number}{name.split(':')[0]}", variable)
        return value
    is_object = hasattr(value, "__dict__") and not (inspect.ismodule(value) or inspect.isclass(value))
    if path.count(".") > _DEPTH or inspect.isroutine(value) or tf.is_tensor(value):
        return value
    if isinstance(value, list | tuple):
        parts: dict[Any, Any] = dict(enumerate(value))
    else:
        parts = dict(value) if isinstance(value, dict) else vars(value) if is_object else {}
    walked = {
        key: _walk(part, f"{path}.{key}", visit)
        for key, part in parts.items()
        if not str(key).startswith("_self_")
    }
    if all(part is parts[key] for key, part in walked.items()):
        return value
    if isinstance(value, list | tuple):
        return getattr(value, "_make", list)(walked.values())
    return walked if isinstance(value, dict) else _copy(value, walked)


def _of_class(kind: type) -> dict[str, Any]:
    """What the plugin's own classes define."""
    foreign = [base for base in reversed(kind.__mro__) if not base.__module__.startswith(_BASES)]
    return {
        name: value for base in foreign for name, value in vars(base).items() if not name.startswith("__")
    }


def _attributes(step: Step) -> dict[str, Any]:
    given = _of_class(type(step)) | vars(step)
    return {name: value for name, value in given.items() if name not in ("options", "link", "place", "_held")}


@functools.lru_cache(maxsize=256)
def _names_variables(kind: type) -> bool:
    members = (getattr(value, "func", value) for value in _of_class(kind).values())
    return any(_TELLTALES & set(member.__code__.co_names) for member in members if inspect.isfunction(member))


def _may_hold(step: Step) -> bool:
    kind: type = type(step)
    if step.framework == "torch":
        return True
    return _names_variables(kind) or ("tensorflow" in sys.modules and _holds_any(_attributes(step), _DEPTH))


def _holds_any(value: Any, depth: int) -> bool:
    """A layer that is not built yet counts too."""
    if (
        _is_keras(value, "Layer")
        or _is_keras(value, "Variable")
        or isinstance(value, tf.Variable | tf.Module)
    ):
        return True
    if depth == 0 or inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value):
        return False
    parts = (
        value
        if isinstance(value, list | tuple)
        else (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    )
    return any(_holds_any(part, depth - 1) for part in parts)


class Held:
    """A twin of a step, made and built under a seed, and its variables by name."""

    def __init__(self, kind: type[Step], arguments: tuple[Any, ...], seed: int) -> None:
        import_tensorflow()
        require_usable_tensorflow()
        with (
            tf.init_scope(),
            seeded(seed ^ zlib.crc32(f"{kind.name} {arguments[2].stage}".encode()), tensorflow=True),
        ):
            self.step = step = kind(*arguments)
            params = {
                name: tf.constant(each._example(), tf.float32) for name, each in step.parameters().items()
            }
            with contextlib.suppress(Exception):  # a fault is reported when the step really runs
                tf.function(lambda: step._rehearse(params), autograph=False).get_concrete_function()
        self.variables: dict[str, Any] = {}
        self._names: dict[int, str] = {}
        self._map(self._note)

    def _map(self, visit: Callable[[str, Any], Any]) -> dict[str, Any]:
        return {name: _walk(value, name, visit) for name, value in _attributes(self.step).items()}

    def _note(self, name: str, variable: Any) -> Any:
        self.variables.setdefault(self._names.setdefault(id(variable), name), variable)
        return variable

    def parameters(self) -> dict[str, Parameter]:
        """What the class itself holds is one thing, so every stage shares it."""
        return {
            name: Parameter(variable.numpy(), shared=name.partition(".")[0] not in vars(self.step))
            for name, variable in self.variables.items()
        }

    @contextlib.contextmanager
    def using(self, params: Params) -> Iterator[Any]:
        mapping = []

        def stand_in(path: str, variable: Any) -> Any:
            if id(variable) not in self._names:
                return variable
            value = tf.cast(params[self._names[id(variable)]], variable.dtype)
            if _is_keras(variable, "Variable"):
                mapping.append((variable, value))
            return value

        before, after = _attributes(self.step), self._map(stand_in)
        step = _copy(self.step, {name: value for name, value in after.items() if value is not before[name]})
        with sys.modules["keras"].StatelessScope(mapping) if mapping else contextlib.nullcontext():
            yield step


@functools.lru_cache(maxsize=64)
def _twin(kind: type[Step], options: str, link: Any, place: Any, seed: int) -> list[Held | HeldModules]:
    """A cell for the twin, since options need not be hashable."""
    return []


forget = _twin.cache_clear


def _new_twin(step: Step, seed: int) -> Held | HeldModules:
    arguments = step.options, step.link, step.place
    if step.framework == "torch":
        return HeldModules(type(step), arguments, seed, _attributes)
    return Held(type(step), arguments, seed)


def held_by(step: Step, seed: int = 0) -> Held | HeldModules | None:
    """None if the step can hold no variables. Otherwise its twin under `seed`, which equal steps share."""
    if "_held" not in vars(step):
        vars(step)["_held"] = {} if _may_hold(step) else None
    twins = vars(step)["_held"]  # by seed
    if twins is None:
        return None
    if seed not in twins:
        cell = _twin(type(step), step.options.model_dump_json(), step.link, step.place, seed)
        cell[:] = cell or [_new_twin(step, seed)]
        twins[seed] = cell[0]
    return twins[seed]


@contextlib.contextmanager
def acting(step: AnyStep, params: Params, users: int | None = None) -> Iterator[AnyStep]:
    """The step as its definition runs: with `params` for its variables, and on a group of `users`."""
    held = held_by(step)
    with held.using(params) if held else contextlib.nullcontext(step) as actor:
        yield (
            actor
            if users in (None, step.link.users)
            else _copy(actor, {"link": replace(step.link, users=users)})
        )
