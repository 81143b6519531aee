"""What a plugin's result depends on beside its inputs and parameters: training or measuring, and chance."""

import functools
import zlib
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.parameters import AnyStep, Bound, Parameters
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.step import Params, Step
from duidd.core.networks.held import held_by
from duidd.core.support.lazy import Tensor


class Mode:
    """Of one pass. The steps in `training` have dropout on and change their buffers."""

    def __init__(
        self, parameters: Parameters, values: Params, samples: Samples, training: Collection[Step]
    ) -> None:
        self.parameters, self.values, self.samples, self._training = parameters, values, samples, training
        self.buffers: dict[str, Tensor] = {}  # by full name, as the latest calls have left them
        self.turn = 0

    @functools.cached_property
    def seeds(self) -> Tensor:
        return self.samples.frame_seeds()

    def bind(self, step: AnyStep) -> Bound[AnyStep]:
        if not is_plugin(step):
            return self.parameters.bind(step, self.values)
        _, params = self.parameters.bind(step, {**self.values, **self.buffers})
        held = held_by(step) if step in self._training else None
        return Bound(step, PluginParams(params, self, step, bool(held and held.heeds_training)))


class PluginParams(dict[str, Tensor]):
    """A plugin's parameters for one call, with all else that an engine needs to call its definition."""

    def __init__(self, params: Params, mode: Mode, step: Step, training: bool, frames: Any = ...) -> None:
        super().__init__(params)
        self._mode, self._step, self.training, self._frames = mode, step, training, frames

    @property
    def learns_buffers(self) -> bool:
        return self.training and bool(getattr(held_by(self._step), "buffers", None))

    def call(self, run: Callable[..., tuple[Any, Params]], *batched: Any) -> Any:
        """The result of `run(seeds, *batched)`, whose buffers are kept for the pass's later calls."""
        mode, names = self._mode, self._mode.parameters.names[self._step]
        # The number of inputs tells an exchange's two methods apart.
        occasion = f"{mode.parameters.roles[self._step]} {mode.turn} {len(batched)}"
        seeds = ((mode.seeds + zlib.crc32(occasion.encode())) % 2**31)[self._frames]
        result, buffers = run(seeds if batched else seeds[:1], *batched)
        mode.buffers |= {names[name]: value for name, value in buffers.items()}
        return result


def on_rows(bound: Bound[AnyStep], rows: np.ndarray) -> Bound[AnyStep]:
    """For a call on only some streams, [row, stream], which are numbered through all frames of the pass."""
    block, params = bound
    if not isinstance(params, PluginParams):
        return bound
    frames = rows[:, 0] // params._mode.samples.link.users
    return Bound(block, PluginParams(params, params._mode, params._step, params.training, frames))


def in_training(params: Params) -> bool:
    """Whether the step is now a network in training, for which no kernel or traced program stands in."""
    return isinstance(params, PluginParams) and params.training
