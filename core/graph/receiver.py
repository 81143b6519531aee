"""A pattern, built for a link: its stages, its parameters and its cost. `loop.py` runs it."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph import scales
from duidd.core.graph.costs import Bill, ReceiverCost
from duidd.core.graph.engine import Engine, Plan
from duidd.core.graph.integer_stages import with_integers
from duidd.core.graph.loop import Pass
from duidd.core.graph.mode import Mode
from duidd.core.graph.observer import Observer
from duidd.core.graph.parameters import Parameters, Values
from duidd.core.graph.stages import build_stages
from duidd.core.graph.work import Work
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.step import Params, Step
from duidd.core.link.link import Link
from duidd.core.patterns.pattern import Pattern
from duidd.core.support.errors import InputError
from duidd.core.support.lazy import Tensor

_OTHER_LINKS = 32  # for which a receiver is kept; a recording has a link for each set of grants


@dataclass(frozen=True)
class Reception:
    """The result of a pass."""

    infos: list[Tensor]  # [frame, user, k] at the end, after those of earlier decoders if they were asked for
    work: Work
    extrinsic: Callable[[], np.ndarray]  # gives each user's last detector's LLRs, [frame, stream, n]
    buffers: Params  # those that the steps in training have renewed
    count_overflows: Callable[[], float]

    @property
    def overflows(self) -> float:
        """Of the integer detectors' words, in all frames by their weights."""
        return self.count_overflows()

    @property
    def info(self) -> Tensor:
        return self.infos[-1]


class Receiver:
    """Any pattern as one differentiable receiver, on either engine."""

    def __init__(self, pattern: Pattern, link: Link, discount: float = 1.0) -> None:
        """`discount` is that of min-sum's gradient in each iteration; it changes no value."""
        self.pattern, self.link = pattern, link
        self.stages = with_integers(build_stages(pattern, link, discount), link)
        self.integer_stages = [stage.integers for stage in self.stages if stage.integers]
        self.steps = [step for stage in self.stages for step in stage.steps]
        self._plans: dict[type[Plan], Plan] = {}
        self._elsewhere = functools.lru_cache(_OTHER_LINKS)(lambda other: Receiver(pattern, other, discount))

    def on(self, link: Link, values: Values) -> tuple["Receiver", Values]:
        """The same pattern and values on another link."""
        if link is self.link:
            return self, values
        other = self._elsewhere(link)
        return other, other._values_from(values)

    @functools.cached_property
    def parameters(self) -> Parameters:
        roles = {step: (stage.number, role) for stage in self.stages for role, step in stage.roles.items()}
        return Parameters(roles, self.link.estimated, scales.sizes_of(self.integer_stages))

    @functools.cached_property
    def bill(self) -> Bill:
        return Bill(self.stages, self.link)

    def plan_for(self, engine: Engine) -> Plan:
        """It is made at the first pass on each kind of engine."""
        if engine.Plan not in self._plans:
            self._plans[engine.Plan] = engine.Plan(self.stages, self.link)
        return self._plans[engine.Plan]

    def starting_values(self, seed: int = 0) -> Values:
        return self.with_scales(self.parameters.starting_values(seed))

    def with_scales(self, values: Values, names: Collection[str] | None = None) -> Values:
        """With the scales of the integer words found anew for these values: those of `names`, or all."""
        names = self.parameters.scales if names is None else names
        return values | scales.found_for(self.integer_stages, self.link, values, list(names))

    def _with_fitting_scales(self, values: Any) -> Any:
        """Those of a link of another shape give way to this link's."""
        sizes = self.parameters.scales
        unfit = [name for name in sizes if name not in values or tuple(values[name].shape) != (sizes[name],)]
        return {**values, **{name: self._first_values[name] for name in unfit}} if unfit else values

    @functools.cached_property
    def _first_values(self) -> Values:
        return self.starting_values()

    def _values_from(self, others: Values) -> Values:
        parameters = self.parameters
        own = [name for name in parameters if name not in parameters.scales]
        for name in own:
            if name in others and np.shape(parameters[name]._example()) != others[name].shape:
                raise InputError(f"{name} fits only the code that it was trained on; the grants have others")
        starts = parameters.starting_values() if set(own) - others.keys() else {}
        return self._with_fitting_scales({name: starts[name] for name in own if name not in others} | others)

    def cost(self, as_printed: bool = False) -> ReceiverCost:
        return self.bill.total(self.parameters.count, as_printed)

    def run(
        self,
        engine: Engine,
        samples: Samples,
        values: Params,
        early_exit: bool = False,
        observer: Observer | None = None,
        all_stages: bool = False,
        training: Collection[Step] = (),
    ) -> Reception:
        """One pass. With `early_exit`, a frame leaves once its decoders have succeeded, and so may a user.

        With `all_stages`, the result has the information LLRs of every stage that decodes. The steps in
        `training` have dropout on, and their batch normalisation learns.
        """
        samples = self.link.linearised(samples)
        mode = Mode(self.parameters, self._with_fitting_scales(values), samples, training)
        plan, observer = self.plan_for(engine), observer or Observer()
        run = Pass(self.link, mode, engine, plan, samples, early_exit, observer)
        infos = []
        for stage in self.stages:
            run.run(stage)
            if stage.last or (all_stages and stage.decoder):
                infos.append(run.info())
        return Reception(
            infos, run.work, lambda: engine.read(run.history[-1].extrinsic), mode.buffers, run.overflows
        )

    def loss_and_gradient(
        self,
        engine: Engine,
        samples: Samples,
        values: Values,
        loss: Loss,
        frozen: Collection[str] = (),
        all_stages: bool = False,
    ) -> tuple[float, Values]:
        """A step of training: the mean loss over the users, and what becomes of all that is not `frozen`.

        That is a parameter's gradient, and a buffer's change. A wholly frozen step runs as in measuring.
        """
        assert samples.info_bits is not None
        names, learnt = self.parameters.names, dict[str, Tensor]()
        training = [step for step in self.steps if not names[step] or set(names[step].values()) - {*frozen}]

        def info_llrs(trained: Params) -> list[Tensor]:
            found = self.run(engine, samples, {**values, **trained}, all_stages=all_stages, training=training)
            learnt.update(found.buffers)
            return found.infos

        buffers = [name for name in self.parameters.buffers if name not in frozen]
        trainable = {name: value for name, value in values.items() if name not in (*frozen, *buffers)}
        mean, gradient = engine.differentiate(info_llrs, trainable, loss, samples.info_bits)
        return mean, gradient | {
            name: np.asarray(learnt.get(name, values[name])) - values[name] for name in buffers
        }
