"""The graph builder: any pattern as one differentiable receiver, on either engine."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from duidd.core.graph.costs import ReceiverCost, total_cost
from duidd.core.graph.engine import Engine, History
from duidd.core.graph.parameters import ETA, Parameters, Values
from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange, Llrs, StageLLRs
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.step import Params, Place, Step
from duidd.core.link.link import Link
from duidd.core.link.samples import Samples
from duidd.core.patterns.pattern import Pattern, StepSpec
from duidd.core.support.errors import InputError
from duidd.core.support.lazy import Tensor


@dataclass(frozen=True)
class Stage:
    exchange: Exchange | None
    detector: Detector | None
    decoder: Decoder | None


@dataclass(frozen=True)
class Reception:
    info: Tensor  # [frame, user, k]
    history: list[StageLLRs[np.ndarray]]  # if it was traced
    iterations: float  # decoder iterations that were run, summed over the blocks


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
        self._parameters = Parameters(self.steps, link.estimated)
        self.parameters, self.starting_values = self._parameters.declared, self._parameters.starting_values

    def _build(self, spec: StepSpec | None, place: Place) -> Any:
        return spec and spec.block(
            spec.options, self.link.shape, replace(place, iterations=spec.iterations or 1)
        )

    def cost(self, as_printed: bool = False) -> ReceiverCost:
        return total_cost((step.cost() for step in self.steps), len(self.stages), as_printed)

    def run(
        self,
        engine: Engine[Llrs],
        samples: Samples,
        values: Params,
        early_exit: bool = False,
        trace: bool = False,
    ) -> Reception:
        """One pass. With `early_exit`, a frame leaves once its checks hold."""
        engine.begin(samples, values.get(ETA), early_exit)
        history: list[StageLLRs[Llrs]] = []
        for stage in self.stages:
            if not engine.finished:
                last = stage is self.stages[-1] and not trace
                history.append(self._run_stage(stage, engine, samples, values, history, last))
        traced = [StageLLRs(*map(engine.read, llrs)) for llrs in history if trace]
        return Reception(engine.info(), traced, engine.iterations)

    def _run_stage(
        self,
        stage: Stage,
        engine: Engine[Llrs],
        samples: Samples,
        values: Params,
        history: History[Llrs],
        last: bool,
    ) -> StageLLRs[Llrs]:
        bind, streams = self._parameters.bind, self.link.streams
        exchange = bind(stage.exchange, values) if stage.exchange else None
        if stage.detector:
            prior = engine.prior(exchange, history) if exchange else None
            told = engine.load(_true_llr(samples)) if stage.detector.oracle else prior
            told = None if told is None else streams.to_streams(told, engine.gather)
            extrinsic = llr = streams.to_blocks(
                engine.detect(bind(stage.detector, values), told), engine.gather
            )
            if exchange and prior is not None:
                llr = engine.decoder_input(exchange, history, prior, extrinsic)
        else:
            extrinsic, llr, _ = history[-1]
        posterior = engine.decode(bind(stage.decoder, values), llr, last) if stage.decoder else llr
        return StageLLRs(extrinsic, llr, posterior)

    def loss_and_gradient(
        self, engine: Engine[Llrs], samples: Samples, values: Values, loss: Loss
    ) -> tuple[float, Values]:
        """The mean loss over the blocks, and its gradient for every parameter."""
        assert samples.info_bits is not None
        return engine.differentiate(
            lambda given: self.run(engine, samples, given).info, values, loss, samples.info_bits
        )


def _true_llr(samples: Samples) -> np.ndarray:
    if samples.code_bits is None:
        raise InputError(
            "this pattern has a detector that is told the transmitted bits; it can only be simulated"
        )
    return (samples.code_bits.astype(np.float32) - 0.5) * 200
