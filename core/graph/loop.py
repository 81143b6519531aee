"""The receiver's loop: one pass of a batch of frames through all stages, on any link and engine.

```text
 history ─► exchange ─► prior ─► refiners ─► scheduler ─┐
    ▲                     ┌─────────────────────────────┘ and in each turn:
    │                     └─► detector ─► exchange ─► code blocks ─► decoder ─► streams ─┐
    └────────────────────────────────────────────────────────────────────────────────────┘
```
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Decodings, Engine, History, Plan
from duidd.core.graph.integers import Choice, llr_unit, sources_of
from duidd.core.graph.mode import Mode
from duidd.core.graph.observer import Observer
from duidd.core.graph.parameters import ETA, Bound
from duidd.core.graph.stages import Stage
from duidd.core.graph.turns import Mask, Roster, Turn, nobody
from duidd.core.graph.verdicts import Verdicts
from duidd.core.graph.work import Work
from duidd.core.interfaces.decoder import Goal
from duidd.core.interfaces.exchange import Llrs, StageLLRs
from duidd.core.link.link import Link
from duidd.core.support.errors import InputError
from duidd.core.support.lazy import Tensor

_CERTAIN_LLR = 100  # of a bit that a genie tells


class Pass(Generic[Llrs]):
    """It owns the turns, the settled users, each block's state and the work done."""

    def __init__(
        self,
        link: Link,
        mode: Mode,
        engine: Engine[Llrs],
        plan: Plan,
        samples: Samples,
        early_exit: bool,
        observer: Observer,
    ) -> None:
        self._link, self._mode = link, mode
        self._engine, self._samples, self._observer = engine, samples, observer
        self._early_exit = early_exit
        self._roster = Roster(samples.frames, link.owners)
        self._verdicts = Verdicts(link, engine, samples.frames)
        self._detector_states: dict[type, Any] = {}  # the last of each plugin
        self._decodings = [Decodings() for _ in link.maps]
        self._inherited_states: Sequence[Any] = ()  # what this stage's decoders start from
        self._last_decoding_stage: Stage | None = None
        self._ranks: Tensor = None  # of the streams, by the last observation in integers
        self._overflows: list[tuple[Tensor, Mask]] = []  # [frame], and the frames that count
        self.history: list[StageLLRs[Llrs]] = []
        self.work = Work(np.ones(samples.frames) if samples.weights is None else samples.weights, link.owners)
        engine.begin(plan, samples, mode.values.get(ETA))
        self._before_any_stage = StageLLRs(*[engine.zeros()] * 3)

    def run(self, stage: Stage) -> None:
        """The next stage, for the frames that are still active."""
        self.work.reach_stage(self._roster.active)
        if not nobody(self._roster.active):
            self.history.append(self._run_stage(stage))
        self._observer.stage_ended(self._engine, stage, self.history[-1])

    def info(self) -> Tensor:
        """Every user's latest information LLRs, [frame, user, k]."""
        return self._engine.info(self._link.maps, self._decodings)

    def overflows(self) -> float:
        """So far, with each frame by its weight."""
        weights = 1 if self._samples.weights is None else self._samples.weights
        return float(sum(np.sum(np.asarray(counts) * frames * weights) for counts, frames in self._overflows))

    def _run_stage(self, stage: Stage) -> StageLLRs[Llrs]:
        earlier = self.history or [self._before_any_stage]
        self._focus(self._roster.everybody)
        prior = self._opening_prior(stage)
        self._refine(stage, prior)
        self._take_in(stage)
        self._sort(stage, prior)
        self._hand_over_decoder_states(stage)

        latest = self._carried(stage, earlier[-1])
        anyone_may_be_settled = self._early_exit and self._decodings[0].info is not None
        for turn in self._roster.turns(stage.group, stage.skips_settled and anyone_may_be_settled):
            self._focus(turn)
            latest = self._run_turn(stage, turn, earlier, prior, latest)
            if stage.exchange and not turn.last:  # the next group cancels this one at once
                prior = self._engine.merge(prior, self._prior_from(stage, [*earlier[:-1], latest], True))
        if self._early_exit and not stage.last and self._roster.release_frames():
            self._engine.drop_frames(self._roster.active)
        return latest

    def _run_turn(
        self, stage: Stage, turn: Turn, earlier: History[Llrs], prior: Llrs, latest: StageLLRs[Llrs]
    ) -> StageLLRs[Llrs]:
        """`latest`, with the LLRs of the turn's users renewed."""
        merge = self._engine.merge
        extrinsic, decoder_input = latest.extrinsic, latest.decoder_input
        if stage.detector:
            extrinsic = self._detect(stage, turn, prior)
            decoder_input = self._exchange(stage, turn, earlier, prior, extrinsic)
        whole = stage.integers and decoder_input
        decoder_input = self._observer.decoder_input(self._engine, stage, decoder_input)
        if (words := stage.fixed_point) and decoder_input is not whole:
            decoder_input = self._round(stage, decoder_input, words.input_bits)
        if stage.decoder:
            posterior = self._decode(stage, turn, decoder_input, latest.posterior)
        else:
            posterior = merge(latest.posterior, decoder_input)
        return StageLLRs(
            merge(latest.extrinsic, extrinsic), merge(latest.decoder_input, decoder_input), posterior
        )

    # The prior

    def _opening_prior(self, stage: Stage) -> Llrs:
        """From the stages before. The first stage knows only what is in HARQ's soft buffer."""
        if self.history and stage.exchange:
            return self._prior_from(stage, self.history)
        harq = None if self.history else self._samples.harq
        prior = self._engine.load(harq.prior) if harq else self._engine.zeros()
        return self._observer.prior(self._engine, stage, prior)

    def _prior_from(self, stage: Stage, history: History[Llrs], renewed: bool = False) -> Llrs:
        def in_floats() -> Llrs:
            assert stage.exchange
            prior = self._engine.prior(self._mode.bind(stage.exchange), history)
            if inner_bits := stage.detector_words.inner_bits:
                return self._engine.quantise(prior, inner_bits, np.float32(llr_unit(inner_bits)[1]))
            return self._round(stage, prior, words.posterior_bits) if (words := stage.fixed_point) else prior

        choice = operator.attrgetter("renewed" if renewed else "opening")
        prior = self._mixed(stage, choice, sources_of(history), in_floats) if stage.integers else in_floats()
        return self._zero_in_gaps(self._observer.prior(self._engine, stage, prior))

    def _genie_prior(self) -> Llrs:
        if self._samples.code_bits is None:
            raise InputError(
                "this pattern has a detector that is told the transmitted bits; it can only be simulated"
            )
        signs = 2 * self._samples.code_bits.astype(np.float32) - 1
        return self._zero_in_gaps(self._engine.load(signs * _CERTAIN_LLR))

    def _zero_in_gaps(self, llr: Llrs) -> Llrs:
        """No decoder knows of the elements that hold no coded bit."""
        return self._engine.masked(llr, self._link.carries_bit) if self._link.has_gaps else llr

    # The steps

    def _refine(self, stage: Stage, prior: Llrs) -> None:
        for refiner in stage.refiners:
            self._engine.refine(self._mode.bind(refiner), prior)
            self.work.on_frames(refiner, self._roster.active)

    def _sort(self, stage: Stage, prior: Llrs) -> None:
        if stage.scheduler and stage.sorts:
            if not stage.integers:
                self._roster.sort(self._engine.priority(self._mode.bind(stage.scheduler), prior))
            else:
                self._roster.sort(self._ranks * np.float32(stage.integers.order == "strongest"))
            self._observer.ordered(stage, self._roster.order)
            self.work.on_frames(stage.scheduler, self._roster.active)

    def _detect(self, stage: Stage, turn: Turn, prior: Llrs) -> Llrs:
        detector, words = stage.detector, stage.detector_words
        assert detector
        told = self._genie_prior() if detector.oracle else prior
        state = self._detector_states.get(type(detector))
        decoded = self._verdicts.of_streams() if detector.adapts_work else None
        extrinsic: Any = None
        reported = None
        if not stage.integers or self._engine.differentiates:
            extrinsic, self._detector_states[type(detector)], reported = self._engine.detect(
                self._mode.bind(detector), told, state, words.input_bits, decoded
            )
            if words.bits:
                extrinsic = self._engine.quantise(extrinsic, words.bits, np.float32(words.step))
        if stage.integers:
            extrinsic, overflows = self._engine.detect_in_integers(
                stage.integers, self._mode.values, told, extrinsic
            )
            self._overflows.append((overflows, turn.frames))
        charge = self.work.on_streams if stage.detects_by_rows else self.work.on_whole_turn
        charge(detector, turn.chosen, reported)
        return extrinsic

    def _exchange(
        self, stage: Stage, turn: Turn, earlier: History[Llrs], prior: Llrs, extrinsic: Llrs
    ) -> Llrs:
        def in_floats() -> Llrs:
            llr = extrinsic
            if stage.exchange:
                llr = self._engine.decoder_input(self._mode.bind(stage.exchange), earlier, prior, extrinsic)
            words = stage.integers and stage.fixed_point
            return self._round(stage, llr, words.input_bits) if words else llr

        if stage.exchange:
            self.work.on_streams(stage.exchange, turn.chosen)
        if not stage.integers:
            return in_floats()
        return self._mixed(
            stage, lambda bound: bound.decoder_input, sources_of(earlier, prior, extrinsic), in_floats
        )

    def _hand_over_decoder_states(self, stage: Stage) -> None:
        if not stage.decoder:
            return
        last, passed_on = self._last_decoding_stage, stage.decoder.place.has_state
        states = [each.state if passed_on else None for each in self._decodings]
        if passed_on and last and last.decoder and bool(last.fixed_point) != bool(stage.fixed_point):
            step = self._mode.bind(stage.decoder if stage.fixed_point else last.decoder).params["step"]
            states = [
                None if state is None else self._engine.convert_messages(giver, taker, step, state)
                for giver, taker, state in zip(last.decoders, stage.decoders, states, strict=True)
            ]
        self._inherited_states, self._last_decoding_stage = states, stage
        self._decodings = [each._replace(state=None) for each in self._decodings]

    def _decode(self, stage: Stage, turn: Turn, llr: Llrs, posterior: Llrs) -> Llrs:
        """`posterior`, with that of the turn's users renewed. The decoders of all maps share parameters."""
        assert stage.decoder
        params, goal = self._mode.bind(stage.decoder).params, self._goal(stage, turn)
        for number, (block_map, decoder) in enumerate(zip(self._link.maps, stage.decoders, strict=True)):
            chosen = turn.chosen & self._link.served_by[number]
            if nobody(chosen):
                continue
            state, so_far = self._inherited_states[number], self._decodings[number]
            call = self._engine.decode(Bound(decoder, params), block_map, llr, state, goal, posterior, so_far)
            posterior, self._decodings[number] = call.posterior, call.decodings
            if self._early_exit:
                self._roster.settle(chosen, call.succeeded)
            if stage.is_judged and not goal.last:
                self._verdicts.renew(decoder, block_map, chosen, posterior, call.decodings)
            self.work.on_code_blocks(stage, number, call.iterations, len(block_map.users), call.reported)
            self._observer.decoded(stage, block_map, chosen, call.iterations)
        return posterior

    def _goal(self, stage: Stage, turn: Turn) -> Goal:
        ends_the_pass = stage.last and not self._observer.reads_last_posterior
        return Goal(
            early_exit=self._early_exit,
            last=ends_the_pass and turn.last,
            each_settles=stage.later_skip_settled,
            state=not ends_the_pass,
            settled_posteriors=turn.apart or self._observer.reads_posteriors,
        )

    # Integers

    def _take_in(self, stage: Stage) -> None:
        if stage.integers and stage.integers.takes_in:
            self._observer.taking_in(self._engine, stage)
            self._ranks, overflows = self._engine.take_in(stage.integers, self._mode.values)
            self._overflows.append((overflows, self._roster.active))

    def _mixed(self, stage: Stage, choice: Choice, llrs: Any, in_floats: Callable[[], Llrs]) -> Llrs:
        assert stage.integers
        smooth = in_floats() if self._engine.differentiates else None
        return self._engine.mix(stage.integers, self._mode.values, choice, llrs, smooth)

    def _carried(self, stage: Stage, last: StageLLRs[Llrs]) -> StageLLRs[Llrs]:
        """In the stage's own steps, for the users who will keep them, and for a decoder with no detector."""
        if not (self.history and stage.integers and stage.integers.carries):
            return last

        def carried(name: str, llr: Llrs) -> Llrs:
            def in_floats() -> Llrs:
                words = name == "decoder_input" and stage.fixed_point
                return self._round(stage, llr, words.input_bits) if words else llr

            if not (self._early_exit or (name == "decoder_input" and not stage.detector)):
                return llr
            choice = operator.attrgetter(f"carried.{name}")
            return self._engine.merge(llr, self._mixed(stage, choice, {(name, -1): llr}, in_floats))

        return StageLLRs(*map(carried, last._fields, last))

    def _round(self, stage: Stage, llr: Llrs, bits: int) -> Llrs:
        """To the step of the stage's fixed-point decoder."""
        assert stage.decoder
        return self._engine.quantise(llr, bits, self._mode.bind(stage.decoder).params["step"])

    def _focus(self, turn: Turn) -> None:
        self._engine.focus(turn)
        self._mode.turn = turn.number
