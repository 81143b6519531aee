"""A receiver's parameters, by their full names."""

import contextlib
import functools
import hashlib
import zlib
from collections.abc import Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from duidd.core.compiler.integer.ranges import MOST_SCALE
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.step import Parameter, Params, Step
from duidd.core.networks.held import Buffer, held_by
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.provenance import digest
from duidd.core.support.seeding import seeded

Values = dict[str, np.ndarray]  # float32 arrays by full name
AnyStep = TypeVar("AnyStep", bound=Step)
ETA = "frontend.eta"
ETA_PARAMETER = Parameter(1.0, low=0.0)


class Bound(NamedTuple, Generic[AnyStep]):
    """A step with its parameters' values, by the names that it declared."""

    block: AnyStep
    params: Params


WORD_SCALES, OBSERVATION_SCALES = ".word_scales", ".observation_scales"  # the ends of parameters' names


def is_scale(name: str) -> bool:
    """Whether it holds the scales of integer words, which are found and not trained."""
    return name.endswith((WORD_SCALES, OBSERVATION_SCALES))


def same_values(one: Values, other: Values) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)


def values_digest(values: Values) -> str:
    return digest(
        {name: hashlib.sha256(np.float32(value).tobytes()).hexdigest() for name, value in values.items()}
    )


def _start(parameter: Parameter, name: str, seed: int) -> np.ndarray:
    start = parameter.start
    if callable(start):
        start = start(np.random.default_rng([seed, zlib.crc32(name.encode())]))
    values = np.asarray(start)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise DuiddError(f"{name} must start at finite real numbers; declare a complex one as its two parts")
    return values.astype(np.float32)


class Parameters(Mapping[str, Parameter]):
    """`stage2.detector.zeta` belongs to one step, and `shared.NAME.zeta` to every step of a plugin."""

    def __init__(
        self, roles: Mapping[Step, tuple[int, str]], estimated: bool, scales: Mapping[str, int] | None = None
    ) -> None:
        """`roles` has each step's stage, and its word in that stage. An `estimated` channel brings η.

        `scales` has the sizes of those that hold the scales of integer words. They start at zero here, and
        `Receiver.with_scales` finds them.
        """
        self.roles, self.scales = roles, scales or {}
        self._declared = {ETA: ETA_PARAMETER} if estimated else {}
        self.names: dict[Step, dict[str, str]] = {step: {} for step in roles}  # full names, by a step's own
        for step, name, full_name, parameter in self._declarations(seed=0):
            self.names[step][name] = full_name
            first = self._declared.setdefault(full_name, parameter)
            if first is parameter:
                continue
            if _start(first, full_name, 0).shape != _start(parameter, full_name, 0).shape:
                raise InputError(f"{full_name} is shared, so it must have one shape in every stage")
        for name, size in self.scales.items():
            if name in self._declared:
                raise InputError(
                    f"with inner_bits, {name} is taken; give the plugin's parameter another name"
                )
            self._declared[name] = Parameter(np.zeros(size), -MOST_SCALE, MOST_SCALE, frozen=True)

    def _declarations(self, seed: int) -> Iterator[tuple[Step, str, str, Parameter]]:
        """Each step's parameters, with the name that it gives them and their full name."""
        for step, (stage, role) in self.roles.items():
            held = held_by(step, seed)
            with seeded(seed + stage) if is_plugin(step) else contextlib.nullcontext():
                declared = {**(held.parameters() if held else {}), **step.parameters()}
            for name, parameter in declared.items():
                shared = parameter.shared or step.shares_parameters
                owner = f"shared.{step.name}" if shared else f"stage{stage}.{role}"
                yield step, name, f"{owner}.{name}", parameter

    def __getitem__(self, name: str) -> Parameter:
        return self._declared[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._declared)

    def __len__(self) -> int:
        return len(self._declared)

    @functools.cached_property
    def count(self) -> int:
        others = *self.buffers, *self.scales
        return sum(value.size for name, value in self.starting_values().items() if name not in others)

    @functools.cached_property
    def buffers(self) -> list[str]:
        return [name for name, parameter in self._declared.items() if isinstance(parameter, Buffer)]

    def starting_values(self, seed: int = 0) -> Values:
        declared = dict(self._declared)
        if seed:  # of a shared parameter the first declaration counts
            for _, _, full_name, parameter in reversed(list(self._declarations(seed))):
                declared[full_name] = parameter
        return {name: _start(parameter, name, seed) for name, parameter in declared.items()}

    def bind(self, step: AnyStep, values: Params) -> Bound[AnyStep]:
        return Bound(step, {name: values[full_name] for name, full_name in self.names[step].items()})
