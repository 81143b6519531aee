"""The graph builder: any pattern as one differentiable receiver, on either engine."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from duidd.core.blocks import Loss
from duidd.core.cost import ReceiverCost, total_cost
from duidd.core.engines.base import Engine, Goal
from duidd.core.errors import InputError
from duidd.core.link import Link
from duidd.core.pattern import Pattern, StepSpec
from duidd.core.samples import Samples
from duidd.core.steps import Decoder, Detector, Exchange, Parameter, Place, StageLLRs, Step

Values = dict[str, np.ndarray]  # float32 arrays by full parameter name
ETA = "frontend.eta"


@dataclass(frozen=True)
class Stage:
    exchange: Exchange | None
    detector: Detector | None
    decoder: Decoder | None


@dataclass
class Reception:
    """What a pass through the receiver gives. Arrays are in the engine's own layout."""

    info: Any = None  # [frame, user, k]
    history: list[StageLLRs] = field(default_factory=list)
    iterations: float = 0  # decoder iterations that were run, summed over the blocks


class Receiver:
    def __init__(self, pattern: Pattern, link: Link) -> None:
        self.pattern, self.link = pattern, link
        self.stages: list[Stage] = []
        only_detector = sum(stage.detector is not None for stage in pattern.stages) == 1
        last_decoder = None
        for number, spec in enumerate(pattern.stages, 1):
            place = Place(link.code, number, only_detector=only_detector)
            has_state = spec.decoder is not None and spec.decoder.block is last_decoder
            decoder = self._build(spec.decoder, replace(place, has_state=has_state))
            self.stages.append(
                Stage(self._build(spec.exchange, place), self._build(spec.detector, place), decoder)
            )
            last_decoder = spec.decoder.block if spec.decoder else last_decoder

        self.steps: list[Step] = [step for stage in self.stages for step in vars(stage).values() if step]
        self.parameters: dict[str, Parameter] = {ETA: Parameter(1.0, low=0.0)} if link.estimated else {}
        self._names: dict[Step, dict[str, str]] = {}
        for step in self.steps:
            declared = step.parameters()
            self._names[step] = {name: f"stage{step.place.stage}.{step.kind}.{name}" for name in declared}
            self.parameters |= {self._names[step][name]: parameter for name, parameter in declared.items()}

    def _build(self, spec: StepSpec | None, place: Place) -> Any:
        return spec and spec.block(
            spec.options, self.link.shape, replace(place, iterations=spec.iterations or 1)
        )

    def starting_values(self) -> Values:
        return {name: np.array(parameter.start, np.float32) for name, parameter in self.parameters.items()}

    def cost(self, as_printed: bool = False) -> ReceiverCost:
        return total_cost((step.cost() for step in self.steps), len(self.stages), as_printed)

    def run(
        self,
        engine: Engine,
        samples: Samples,
        values: Mapping[str, Any],
        early_exit: bool = False,
        trace: bool = False,
    ) -> Reception:
        """One pass. With `early_exit`, a frame leaves once its checks hold; `trace` completes `history`."""

        def params(step: Step) -> dict[str, Any]:
            return {name: values[full_name] for name, full_name in self._names[step].items()}

        result, state = Reception(), None
        remaining = np.arange(samples.frames)
        observation = engine.observe(samples, values.get(ETA))
        for stage in self.stages:
            history = result.history
            if stage.detector is None:
                extrinsic, llr, _ = history[-1]
            else:
                prior = stage.exchange and engine.exchange(
                    stage.exchange, "prior", params(stage.exchange), history
                )
                told = engine.layout_llr(_true_llr(samples, remaining)) if stage.detector.oracle else prior
                extrinsic = llr = engine.detect(stage.detector, params(stage.detector), observation, told)
                if stage.exchange:
                    llr = engine.exchange(
                        stage.exchange, "decoder_input", params(stage.exchange), history, prior, extrinsic
                    )
            if stage.decoder is None:
                history.append(StageLLRs(extrinsic, llr, llr))
                continue

            goal = Goal(last=stage is self.stages[-1] and not trace, early_exit=early_exit)
            state = state if stage.decoder.place.has_state else None
            (posterior, info, state), effort = engine.decode(
                stage.decoder, params(stage.decoder), llr, state, goal
            )
            history.append(StageLLRs(extrinsic, llr, posterior))
            result.iterations += effort.iterations
            if len(remaining) == samples.frames:
                result.info = info
            else:
                result.info[remaining] = info
            if effort.settled is not None and effort.settled.any():
                staying = np.flatnonzero(~effort.settled)
                if len(staying) == 0:
                    break
                remaining = remaining[staying]
                observation, result.history = engine.keep(staying, observation, history)
        return result

    def loss_and_gradient(
        self, engine: Engine, samples: Samples, values: Values, loss: Loss
    ) -> tuple[float, Values]:
        """The mean loss over the blocks, and its gradient for every parameter."""
        assert samples.info_bits is not None
        return engine.differentiate(
            lambda given: self.run(engine, samples, given).info, values, loss, samples.info_bits
        )


def _true_llr(samples: Samples, frames: np.ndarray) -> np.ndarray:
    if samples.code_bits is None:
        raise InputError(
            "this pattern has a detector that is told the transmitted bits; it can only be simulated"
        )
    return (samples.code_bits[frames].astype(np.float32) - 0.5) * 200
