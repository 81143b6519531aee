"""The kernel engine: it holds a batch as planes, and runs each step in the way that the plan gives."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from duidd.core.air import layout
from duidd.core.air.block_map import BlockMap, RateMatchedMap
from duidd.core.air.samples import Samples
from duidd.core.compiler.integer.inputs import Heard
from duidd.core.compiler.integer.mixing import Source
from duidd.core.engines.kernels import rounding
from duidd.core.engines.kernels.attach import KernelRefinement
from duidd.core.engines.kernels.checks import checked
from duidd.core.engines.kernels.code_blocks import CodeBlocks, Llrs, RateMatchedBlocks, info_of_users
from duidd.core.engines.kernels.decoding import handover
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.plan import KernelPlan, way_of
from duidd.core.engines.kernels.soft_symbols import SoftSymbols
from duidd.core.engines.kernels.sparse_rows import Rows, SparseRows, map_state
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.graph.engine import DecoderCall, Decodings, Engine, History, not_finite, on_elements
from duidd.core.graph.integers import Choice, IntegerStage
from duidd.core.graph.mode import on_rows
from duidd.core.graph.parameters import Bound, Values
from duidd.core.graph.turns import Turn
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoder, Goal
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange, StageLLRs
from duidd.core.interfaces.grid import Beliefs, ChannelEstimate
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.reports import Shares
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.vectors import arrays


class KernelEngine(Engine[SparseRows]):
    """LLRs are bit planes, and a step computes only the rows of the users that are chosen."""

    Plan = KernelPlan

    def __init__(self, link: LinkShape) -> None:
        super().__init__(link)
        self.tape = Tape()

    def begin(self, plan: Any, samples: Samples, eta: np.ndarray | None) -> None:
        self._plan: KernelPlan = plan
        self._samples, self._observation = samples, KernelObservation.first(self.tape, samples, eta)
        self._all_rows = np.arange(samples.frames * self.link.users).reshape(samples.frames, -1)
        self._active_rows = self._all_rows  # of the frames that were not dropped
        self.focus(Turn(np.ones((samples.frames, plan.users), bool)))

    def focus(self, turn: Turn) -> None:
        self._turn, self._chosen_rows = turn, self._active_rows
        if turn.apart:
            self._chosen_rows = self._all_rows[turn.chosen.take(self._plan.owners, axis=1)][:, None]
        else:
            self._soft_symbols: SoftSymbols | None = None  # they last through the turns of one stage
            self._last_prior: tuple[tuple[Any, ...], np.ndarray] | None = None  # likewise
        with_all_users = turn.members is None and self._plan.with_all_users
        self._rows = self._active_rows if with_all_users else self._chosen_rows  # that steps compute

    def drop_frames(self, kept: np.ndarray) -> None:
        if kept.any():
            self._observation = self._observation.keep(np.flatnonzero(kept[self._observation.batch.frames]))
            self._active_rows = self._all_rows[kept]

    # LLRs

    def _take(self, llr: SparseRows, rows: Rows | None = None) -> np.ndarray:
        """The planes of `rows`, by default those of the turn."""
        rows = self._rows if rows is None else rows
        if llr.parts:
            return llr.take(self.tape, rows)
        return arrays.zeros(
            *rows.shape, self.link.bits_per_symbol, arrays.padded(self.link.resource_elements)
        )

    def _take_prior(self, prior: SparseRows, rows: Rows | None = None) -> np.ndarray | None:
        """Kernels have a quicker way where nothing is known yet of the elements."""
        return self._take(prior, rows) if prior.parts or not self.link.transmitter.is_centred else None

    def zeros(self) -> SparseRows:
        return SparseRows()

    def load(self, llr: np.ndarray) -> SparseRows:
        planes = layout.llr_planes(llr[self._observation.batch.frames], self.link)
        return SparseRows.of(self._active_rows, planes)

    def read(self, llr: SparseRows) -> np.ndarray:
        return layout.natural_llr(self._take(llr, self._all_rows), self.link)

    def merge(self, old: SparseRows, new: SparseRows) -> SparseRows:
        return old if new is old else old | self._of_chosen(new)

    def _of_chosen(self, values: SparseRows) -> SparseRows:
        if self._rows is self._chosen_rows:
            return values
        return SparseRows.of(self._chosen_rows, self._take(values, self._chosen_rows))

    def masked(self, llr: SparseRows, kept: np.ndarray) -> SparseRows:
        factors = layout.llr_planes(kept[None], self.link)[0]
        streams = self.link.users
        return SparseRows(
            tuple(
                (rows, (Taped(self.tape, planes) * factors[rows % streams]).value)
                for rows, planes in llr.parts
            )
        )

    def quantise(self, llr: SparseRows, bits: int, step: np.ndarray) -> SparseRows:
        return SparseRows.of(self._rows, rounding.quantise(self.tape, self._take(llr), bits, step))

    def info(self, maps: Sequence[BlockMap], decodings: Sequence[Decodings]) -> np.ndarray:
        return info_of_users(self.tape, self._all_rows, maps, decodings)

    # Blocks

    def refine(self, refiner: Bound[Refiner], prior: SparseRows) -> None:
        (block, params), seen = on_rows(refiner, self._active_rows), self._observation
        way = self._plan.ways[block, "refine"]
        result = KernelRefinement(*way(self.tape, seen, self._take_prior(prior), params))
        small = (
            result.estimate.err_var,
            result.noise_covariance,
            result.distortion and result.distortion.variance,
        )
        if not all(part is None or np.isfinite(part.sum()) for part in small):
            raise not_finite(block)
        self._observation = seen.refined(result)

    def beliefs(self) -> Beliefs:
        return self._observation.beliefs

    def beliefs_at(self, symbols: np.ndarray, subcarriers: np.ndarray) -> Beliefs:
        """Only these elements are worked out."""
        seen = self._observation
        h = seen.estimate.at(symbols, subcarriers)
        err_var, covariance = (
            on_elements(each, symbols, subcarriers, self.link)
            for each in (seen.estimate.err_var, seen.covariance)
        )
        return Beliefs(ChannelEstimate(h, err_var), covariance)

    def priority(self, scheduler: Bound[Scheduler], prior: SparseRows) -> np.ndarray:
        (block, params), seen = on_rows(scheduler, self._active_rows), self._observation
        found = self._plan.ways[block, "priority"](seen, functools.partial(self._take, prior), params)
        priority = np.zeros(self._all_rows.shape, np.float32)
        priority[seen.batch.frames] = found
        return checked(block, priority)

    def prior(self, exchange: Bound[Exchange], history: History[SparseRows]) -> SparseRows:
        return self._exchange(exchange, "prior", history)

    def decoder_input(
        self,
        exchange: Bound[Exchange],
        history: History[SparseRows],
        prior: SparseRows,
        extrinsic: SparseRows,
    ) -> SparseRows:
        return self._exchange(exchange, "decoder_input", history, prior, extrinsic)

    def _exchange(
        self, exchange: Bound[Exchange], method: str, history: History[SparseRows], *llrs: SparseRows
    ) -> SparseRows:
        def on_demand(llrs: Sequence[SparseRows]) -> list[Callable[[], np.ndarray]]:
            return [functools.partial(self._take, each) for each in llrs]

        block, params = on_rows(exchange, self._rows)
        earlier = [StageLLRs(*on_demand(stage)) for stage in history]
        mixed = self._plan.ways[block, method](self.tape, earlier, *on_demand(llrs), params)
        return SparseRows.of(self._rows, self._checked_in_training(block, mixed))

    def _checked_in_training(self, block: Block, llr: np.ndarray) -> np.ndarray:
        """A kernel overflows only on huge weights. That is found at the decoder, but named in training."""
        return checked(block, llr) if self.tape.recording else llr

    def detect(
        self,
        detector: Bound[Detector],
        prior: SparseRows,
        state: Any = None,
        input_bits: int | None = None,
        decoded: np.ndarray | None = None,
    ) -> tuple[SparseRows, Any, Shares]:
        (block, params), way = detector, self._plan.detectors[detector.block]
        seen, rows = self._observation.converted(input_bits), self._active_rows
        seen.moments_behind = []
        if self._rows is not rows and not self.tape.recording:
            frames, streams = np.divmod(self._rows, self.link.users)
            places = seen.batch.frames.searchsorted(frames)  # among the active frames
            if way.rows:
                self._soft_symbols = self._soft_symbols or SoftSymbols(self._observation)
                llr = way.rows(
                    seen, self._soft_symbols.of(prior), np.concatenate([places, streams], 1), params
                )
                return SparseRows.of(self._rows, llr.reshape(*self._rows.shape, *llr.shape[2:])), None, {}
            needed = np.unique(places)
            if len(needed) < len(rows) and (state is not None or not way.keeps_state):
                if way.route and way.route.untraced:  # for all frames at once, and not again in each turn
                    seen.natural(block)
                seen, rows = seen.keep(needed), rows[needed]

        given = map_state(lambda part: part.take(self.tape, seen.batch.frames), state)
        _, params = on_rows(detector, rows)
        llr, found, own = way.frames(self.tape, seen, self._take_prior(prior, rows), params, given, decoded)
        reported = {name: SparseRows.of(rows, own[name]).take(Tape(), self._all_rows) for name in own}
        found = map_state(functools.partial(SparseRows.of, seen.batch.frames), found)
        state = found if rows is self._active_rows else map_state(operator.or_, state, found)
        of_frames = SparseRows.of(rows, self._checked_in_training(block, llr))
        return SparseRows.of(self._rows, self._take(of_frames)), state, reported

    def decode(
        self,
        decoder: Bound[Decoder],
        block_map: BlockMap,
        llr: SparseRows,
        state: Any,
        goal: Goal,
        posterior: SparseRows,
        decodings: Decodings,
    ) -> DecoderCall[SparseRows]:
        way, given = self._plan.ways[decoder.block, "decode"], Llrs(llr, self._take)
        blocks = CodeBlocks(self.tape, self._turn, self._chosen_rows)
        if isinstance(block_map, RateMatchedMap):
            blocks = RateMatchedBlocks(self.tape, self._turn, self._samples, block_map)
        elif decoder.block in self._plan.with_all_users and self._rows is not self._chosen_rows:
            blocks = CodeBlocks(self.tape, self._turn, self._rows)
            call = blocks.decode(way, decoder, given, state, goal, SparseRows(), Decodings())
            return call._replace(
                posterior=self.merge(posterior, call.posterior),
                decodings=Decodings(self.merge(decodings.info, call.decodings.info)),
                iterations=call.iterations * self._turn.chosen,
            )
        return blocks.decode(way, decoder, given, state, goal, posterior, decodings)

    def convert_messages(self, giver: Any, taker: Any, step: np.ndarray, state: SparseRows) -> SparseRows:
        convert = functools.partial(handover.converted, self.tape, giver, taker, step)
        return SparseRows(tuple((rows, convert(values)) for rows, values in state.parts))

    # Integers

    @property
    def differentiates(self) -> bool:
        return self.tape.recording

    def heard(self) -> Heard:
        seen = self._observation
        estimate, covariance = seen.beliefs
        return Heard(
            seen.batch.y, *estimate, seen.batch.n0, covariance, seen.distortion and seen.distortion.variance
        )

    def _of_all_frames(self, frames: np.ndarray, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(self._all_rows), *values.shape[1:]), values.dtype)
        spread[frames] = values
        return spread

    def take_in(self, stage: IntegerStage, values: Params) -> tuple[np.ndarray, np.ndarray]:
        by_block, by_element, ranks, overflows = stage.take_in(values, self.heard())
        self._stores = by_block, by_element
        self._stored_frames = frames = self._observation.batch.frames
        return self._of_all_frames(frames, ranks), self._of_all_frames(frames, overflows)

    def _through(self, smooth: SparseRows | None, exact: np.ndarray) -> SparseRows:
        if smooth is not None:
            self.tape.record([self._take(smooth)], [exact], lambda gradient: [gradient])
        return SparseRows.of(self._rows, exact)

    def detect_in_integers(
        self, stage: IntegerStage, values: Params, prior: SparseRows, smooth: SparseRows | None
    ) -> tuple[SparseRows, np.ndarray]:
        frames, active = np.unique(self._rows[:, 0] // self.link.users), self._observation.batch.frames
        places = np.stack([self._stored_frames.searchsorted(frames), active.searchsorted(frames)])
        chosen = self._turn.chosen[frames] | (stage.turns == 1)
        llr, overflows = stage.detect(values, self._stores, self._whole_prior(prior), places, chosen)
        rows = self._rows if stage.turns > 1 else self._all_rows[frames]
        exact = SparseRows.of(rows, llr.reshape(*rows.shape, *llr.shape[1:])).take(self.tape, self._rows)
        return self._through(smooth, exact), self._of_all_frames(frames, overflows)

    def _whole_prior(self, prior: SparseRows) -> np.ndarray:
        """Of the active frames. Where users take turns, it is kept and only the new parts are copied in."""
        if self._turn.members is None:
            return self._take(prior, self._active_rows)
        known, planes = self._last_prior or ((), self._take(SparseRows(), self._active_rows))
        kept = len(known) if list(map(id, known)) == list(map(id, prior.parts[: len(known)])) else 0
        for rows, llr in prior.parts[kept:]:
            frames, streams = np.divmod(rows, self.link.users)
            planes[self._observation.batch.frames.searchsorted(frames), streams] = llr
        self._last_prior = prior.parts, planes
        return planes

    def mix(
        self,
        stage: IntegerStage,
        values: Params,
        choice: Choice,
        llrs: Mapping[Source, SparseRows],
        smooth: SparseRows | None,
    ) -> SparseRows:
        if not (mix := choice(stage.bind(values))):
            return next(iter(llrs.values())) if smooth is None else smooth
        return self._through(smooth, mix([self._take(llrs[term.source]) for term in mix.terms]))

    def differentiate(
        self,
        info_llrs: Callable[[Params], Sequence[np.ndarray]],
        values: Values,
        loss: Loss,
        bits: np.ndarray,
    ) -> tuple[float, Values]:
        own = {name: np.array(value, np.float32) for name, value in values.items()}  # no two may be one array
        self.tape = tape = Tape(list(own.values()))
        try:
            infos = info_llrs(own)
        finally:
            self.tape = Tape()
        losses = [checked(loss, way_of(loss, "loss")(tape, info, bits)) for info in infos]
        gradients = tape.gradients(*((each, np.full_like(each, 1 / each.size)) for each in losses))
        return float(sum(each.mean() for each in losses)), dict(zip(own, gradients, strict=True))
