"""A receiver's parameters, by their full names."""

from collections.abc import Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from duidd.core.interfaces.step import Parameter, Params, Step

Values = dict[str, np.ndarray]  # float32 arrays by full name
AnyStep = TypeVar("AnyStep", bound=Step)
ETA = "frontend.eta"


class Bound(NamedTuple, Generic[AnyStep]):
    """A step with its parameters' values, by the names that it declared."""

    block: AnyStep
    params: Params


class Parameters:
    def __init__(self, steps: Iterable[Step], estimated: bool) -> None:
        self.declared: dict[str, Parameter] = {ETA: Parameter(1.0, low=0.0)} if estimated else {}
        self._names: dict[Step, dict[str, str]] = {}
        for step in steps:
            own = step.parameters()
            self._names[step] = {name: f"stage{step.place.stage}.{step.kind}.{name}" for name in own}
            self.declared |= {self._names[step][name]: parameter for name, parameter in own.items()}

    def starting_values(self) -> Values:
        return {name: np.array(parameter.start, np.float32) for name, parameter in self.declared.items()}

    def bind(self, step: AnyStep, values: Mapping[str, object]) -> Bound[AnyStep]:
        return Bound(step, {name: values[full_name] for name, full_name in self._names[step].items()})
