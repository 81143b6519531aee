"""The graph builder: any pattern as one differentiable receiver, on either engine."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from duidd.core.graph.costs import Bill, ReceiverCost
from duidd.core.graph.engine import Engine, History
from duidd.core.graph.parameters import ETA, Parameters, Values
from duidd.core.graph.stages import Stage, build_stages
from duidd.core.interfaces.exchange import Llrs, StageLLRs
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.step import Params, Step
from duidd.core.link.link import Link
from duidd.core.link.samples import Samples
from duidd.core.patterns.pattern import Pattern
from duidd.core.support.errors import InputError
from duidd.core.support.lazy import Tensor


@dataclass(frozen=True)
class Reception:
    infos: list[Tensor]  # [frame, user, k] at the end, after those of earlier decoders if they were asked for
    history: list[StageLLRs[np.ndarray]]  # if it was traced
    iterations: float  # decoder iterations that were run, summed over the blocks
    frames: list[float]  # that reached each stage
    shares: Mapping[Step, float]  # each step's work, in whole frames' worth
    extrinsic: Callable[
        [], np.ndarray
    ]  # gives the last detector's LLRs [frame, stream, n], for a soft buffer

    @property
    def info(self) -> Tensor:
        return self.infos[-1]


class Receiver:
    def __init__(self, pattern: Pattern, link: Link, discount: float = 1.0) -> None:
        self.pattern, self.link, self.stages = pattern, link, build_stages(pattern, link, discount)
        self.steps = [step for stage in self.stages for step in stage.steps]

    @functools.cached_property
    def parameters(self) -> Parameters:
        numbers = {step: number for number, stage in enumerate(self.stages, 1) for step in stage.steps}
        return Parameters(numbers, self.link.estimated)

    @functools.cached_property
    def bill(self) -> Bill:
        return Bill(self.stages, self.link)

    def starting_values(self, seed: int = 0) -> Values:
        return self.parameters.starting_values(seed)

    def cost(self, as_printed: bool = False) -> ReceiverCost:
        return self.bill.total(self.parameters.count, as_printed)

    def run(
        self,
        engine: Engine[Llrs],
        samples: Samples,
        values: Params,
        early_exit: bool = False,
        trace: bool = False,
        all_stages: bool = False,
    ) -> Reception:
        """One pass. With `early_exit`, a frame leaves once its checks hold, and so may a user."""
        engine.begin(samples, self.link.streams, values.get(ETA), early_exit)
        history, infos, frames = list[StageLLRs[Llrs]](), [], []
        for stage in self.stages:
            frames.append(engine.active_frames)
            last = stage is self.stages[-1]
            if not engine.finished:
                history.append(self._run_stage(stage, engine, values, history, last and not trace))
            if last or (all_stages and stage.decoder):
                infos.append(engine.info())
        traced = [StageLLRs(*map(engine.read, llrs)) for llrs in history if trace]
        return Reception(
            infos,
            traced,
            engine.iterations,
            frames,
            engine.shares,
            lambda: engine.read(history[-1].extrinsic),
        )

    def _run_stage(
        self, stage: Stage, engine: Engine[Llrs], values: Params, history: History[Llrs], last: bool
    ) -> StageLLRs[Llrs]:
        bind, zeros = self.parameters.bind, engine.zeros()
        exchange = bind(stage.exchange, values) if stage.exchange else None
        earlier = history or [StageLLRs(zeros, zeros, zeros)]
        fixed = stage.decoder and stage.decoder.fixed_point
        step = bind(stage.decoder, values).params["step"] if stage.decoder and fixed else None

        def told_of(stages: History[Llrs]) -> Llrs:
            assert exchange
            prior = engine.prior(exchange, stages)
            return engine.quantise(prior, fixed.posterior_bits, step) if fixed else prior

        buffered = engine.load(harq.prior) if (harq := engine.samples.harq) and not history else zeros
        prior, latest = told_of(history) if exchange and history else buffered, earlier[-1]
        if stage.refiner:
            engine.refine(bind(stage.refiner, values), prior)
        if stage.scheduler and stage.sorts:
            engine.sort(stage.scheduler, prior)
        for last_turn in engine.turns(stage):
            extrinsic, llr, _ = latest
            if stage.detector:
                told = engine.load(_true_llr(engine.samples)) if stage.detector.oracle else prior
                extrinsic = engine.detect(bind(stage.detector, values), told, stage.words.input_bits)
                if stage.words.bits:
                    extrinsic = engine.quantise(extrinsic, stage.words.bits, np.float32(stage.words.step))
                llr = engine.decoder_input(exchange, earlier, prior, extrinsic) if exchange else extrinsic
            llr = engine.quantise(llr, fixed.input_bits, step) if fixed else llr
            posterior = (
                engine.decode(bind(stage.decoder, values), llr, last, last_turn, stage)
                if stage.decoder
                else llr
            )
            latest = StageLLRs(*map(engine.merge, latest, (extrinsic, llr, posterior)))
            if exchange and not last_turn:
                prior = engine.merge(prior, told_of([*earlier[:-1], latest]))
        return latest

    def loss_and_gradient(
        self,
        engine: Engine[Llrs],
        samples: Samples,
        values: Values,
        loss: Loss,
        frozen: Collection[str] = (),
        all_stages: bool = False,
    ) -> tuple[float, Values]:
        """The mean loss over the blocks, and its gradient for every parameter that is not `frozen`."""
        assert samples.info_bits is not None
        return engine.differentiate(
            lambda given: self.run(engine, samples, {**values, **given}, all_stages=all_stages).infos,
            {name: value for name, value in values.items() if name not in frozen},
            loss,
            samples.info_bits,
        )


def _true_llr(samples: Samples) -> np.ndarray:
    if samples.code_bits is None:
        raise InputError(
            "this pattern has a detector that is told the transmitted bits; it can only be simulated"
        )
    return (samples.code_bits.astype(np.float32) - 0.5) * 200
