"""Every block by its CPU kernel, or by its TensorFlow definition where it has none."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.air.samples import Samples
from duidd.core.engines.kernels import bridge, code_blocks, layout, rounding, routes
from duidd.core.engines.kernels.beliefs import Beliefs
from duidd.core.engines.kernels.checks import checked
from duidd.core.engines.kernels.estimate import KernelEstimate
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.patchwork import Patchwork, Rows, map_state
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.engine import DecoderCall, Decodings, Engine, History, not_finite, on_elements
from duidd.core.graph.parameters import Bound, Values
from duidd.core.graph.turns import Turn
from duidd.core.interfaces.block import Block, has_kernel, kernel_of
from duidd.core.interfaces.decoder import Decoder, Goal
from duidd.core.interfaces.detector import Detector, keeps_state
from duidd.core.interfaces.exchange import Exchange, StageLLRs
from duidd.core.interfaces.grid import ChannelEstimate, Refinement
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.vectors import arrays


class _OnDemand(NamedTuple):
    """A stage's LLRs for an exchange's kernel, each as a function, so that only those it needs are taken."""

    stage: StageLLRs[Patchwork]
    take: Callable[[Patchwork], np.ndarray]

    def __getattr__(self, name: str) -> Callable[[], np.ndarray]:
        return functools.partial(self.take, getattr(self.stage, name))


class KernelEngine(Engine[Patchwork]):
    """LLRs are bit planes, and a step computes only the rows of the users that are chosen."""

    def __init__(self, link: LinkShape) -> None:
        super().__init__(link)
        self.tape = Tape()

    def begin(self, samples: Samples, owners: np.ndarray, eta: np.ndarray | None) -> None:
        self._samples, self._owners, self._eta = samples, owners, eta
        self._observation = KernelObservation.first(self.tape, samples, eta)
        self._all_rows = np.arange(samples.frames * self.link.users).reshape(samples.frames, -1)
        self._active_rows = self._all_rows  # of the frames that were not dropped
        self.focus(Turn(np.ones((samples.frames, owners[-1] + 1), bool)))

    def focus(self, turn: Turn) -> None:
        self._turn = turn
        if turn.apart:
            self._rows = self._all_rows[turn.chosen[:, self._owners], None]
        else:
            self._rows = self._active_rows
            self._beliefs: Beliefs | None = None  # they last through the turns of one stage

    def drop_frames(self, kept: np.ndarray) -> None:
        if kept.any():
            self._observation = self._observation.keep(np.flatnonzero(kept[self._observation.batch.frames]))
            self._active_rows = self._all_rows[kept]

    # LLRs

    def _take(self, llr: Patchwork, rows: Rows | None = None) -> np.ndarray:
        """The planes of `rows`, by default those of the turn."""
        rows = self._rows if rows is None else rows
        if llr.patches:
            return llr.take(self.tape, rows)
        return arrays.zeros(
            *rows.shape, self.link.bits_per_symbol, arrays.padded(self.link.resource_elements)
        )

    def _take_prior(self, prior: Patchwork, rows: Rows | None = None) -> np.ndarray | None:
        """Kernels have a quicker way where nothing is known yet."""
        return self._take(prior, rows) if prior.patches else None

    def zeros(self) -> Patchwork:
        return Patchwork()

    def load(self, llr: np.ndarray) -> Patchwork:
        planes = layout.llr_planes(llr[self._observation.batch.frames], self.link)
        return Patchwork.of(self._active_rows, planes)

    def read(self, llr: Patchwork) -> np.ndarray:
        return layout.natural_llr(self._take(llr, self._all_rows), self.link)

    def merge(self, old: Patchwork, new: Patchwork) -> Patchwork:
        return old if new is old else old | new

    def masked(self, llr: Patchwork, kept: np.ndarray) -> Patchwork:
        factors = layout.llr_planes(kept[None], self.link)[0]
        streams = self.link.users
        return Patchwork(
            tuple(
                (rows, (Taped(self.tape, planes) * factors[rows % streams]).value)
                for rows, planes in llr.patches
            )
        )

    def quantise(self, llr: Patchwork, bits: int, step: np.ndarray) -> Patchwork:
        return Patchwork.of(self._rows, rounding.quantise(self.tape, self._take(llr), bits, step))

    def info(self, maps: Sequence[BlockMap], decodings: Sequence[Decodings]) -> np.ndarray:
        return code_blocks.info_of_users(self.tape, self._all_rows, maps, decodings)

    # Blocks

    def refine(self, refiner: Bound[Refiner], prior: Patchwork) -> None:
        (block, params), seen = refiner, self._observation
        if kernel := kernel_of(block, "refine"):
            estimate, covariance = kernel(self.tape, seen, self._take_prior(prior), params)
            to_check = [estimate.err_var, covariance]
        else:
            inputs = seen.batch.grid(block), seen.beliefs, self._take(prior), seen.batch.offsets
            natural, covariance = bridge.call(self.tape, block, bridge.refine, params, *inputs)
            estimate, to_check = KernelEstimate.of(self.tape, natural), [*natural, covariance]
        if not all(part is None or np.isfinite(part.sum()) for part in to_check):
            raise not_finite(block)
        self._observation = seen.refined(estimate, covariance)

    def beliefs(self) -> Refinement:
        return self._observation.beliefs

    def beliefs_at(self, symbols: np.ndarray, subcarriers: np.ndarray) -> Refinement:
        """Only these elements are taken out of the planes."""
        seen = self._observation
        times, width = seen.estimate.grid
        picked = seen.estimate.planes_on((times, width)).take(
            symbols % times * width + subcarriers % width, axis=-1
        )
        h = layout.natural_complex(picked, (1, len(symbols)))[:, 0].swapaxes(2, 3)
        err_var, covariance = (
            on_elements(each, symbols, subcarriers, self.link)
            for each in (seen.estimate.err_var, seen.covariance)
        )
        return Refinement(ChannelEstimate(h, err_var), covariance)

    def priority(self, scheduler: Scheduler, prior: Patchwork) -> np.ndarray:
        seen = self._observation
        if kernel := kernel_of(scheduler, "priority"):
            found = kernel(seen)
        else:
            inputs = seen.natural(scheduler), seen.batch.grid(scheduler), self._take(prior)
            found = bridge.call(Tape(), scheduler, bridge.priority, {}, *inputs)
        priority = np.zeros(self._all_rows.shape, np.float32)
        priority[seen.batch.frames] = found
        return checked(scheduler, priority)

    def prior(self, exchange: Bound[Exchange], history: History[Patchwork]) -> Patchwork:
        return self._exchange(exchange, "prior", history)

    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Patchwork], prior: Patchwork, extrinsic: Patchwork
    ) -> Patchwork:
        return self._exchange(exchange, "decoder_input", history, prior, extrinsic)

    def _exchange(
        self, exchange: Bound[Exchange], method: str, history: History[Patchwork], *llrs: Patchwork
    ) -> Patchwork:
        block, params = exchange
        if kernel := kernel_of(block, method):
            earlier = [_OnDemand(stage, self._take) for stage in history]
            current = [functools.partial(self._take, each) for each in llrs]
            mixed = kernel(self.tape, earlier, *current, params)
        else:
            whole = tuple(StageLLRs(*map(self._take, stage)) for stage in history)
            mixed = bridge.call(self.tape, block, bridge.exchange, params, whole, *map(self._take, llrs))
        return Patchwork.of(self._rows, self._checked_unless_kernel(block, method, mixed))

    def _checked_unless_kernel(self, block: Block, method: str, llr: np.ndarray) -> np.ndarray:
        """A kernel overflows only on huge weights. That is found at the decoder, but named in training."""
        return llr if has_kernel(type(block), method) and not self.tape.recording else checked(block, llr)

    def detect(
        self, detector: Bound[Detector], prior: Patchwork, state: Any = None, input_bits: int | None = None
    ) -> tuple[Patchwork, Any]:
        block, seen, rows = detector.block, self._observation.converted(input_bits), self._active_rows
        routes.prepare(block, seen)
        if self._turn.apart and not self.tape.recording:
            frames, streams = np.divmod(self._rows.ravel(), self.link.users)
            places = np.searchsorted(seen.batch.frames, frames)  # among the active frames
            if has_kernel(type(block), "detect", "_rows"):
                return self._detect_rows(detector, prior, seen, np.stack([places, streams], 1)), None
            needed = np.unique(places)
            if len(needed) < len(rows) and (state is not None or not keeps_state(block)):
                seen, rows = seen.keep(needed), rows[needed]
        llr, state = self._detect_frames(detector, prior, state, seen, rows)
        of_frames = Patchwork.of(rows, self._checked_unless_kernel(block, "detect", llr))
        return Patchwork.of(self._rows, self._take(of_frames)), state

    def _detect_rows(
        self, detector: Bound[Detector], prior: Patchwork, seen: KernelObservation, wanted: np.ndarray
    ) -> Patchwork:
        """The turn's streams alone. `wanted` is [row, (active frame, stream)]."""
        kernel = kernel_of(detector.block, "detect", "_rows")
        assert kernel
        self._beliefs = self._beliefs or Beliefs(self._observation)
        llr = kernel(seen, self._beliefs.of(prior), wanted, detector.params)
        return Patchwork.of(self._rows, llr.reshape(*self._rows.shape, *llr.shape[2:]))

    def _detect_frames(
        self, detector: Bound[Detector], prior: Patchwork, state: Any, seen: KernelObservation, rows: Rows
    ) -> tuple[np.ndarray, Any]:
        """Every stream of the frames of `seen`: by the detector's kernel or else by its definition."""
        (block, params), frames = detector, seen.batch.frames
        if kernel := kernel_of(block, "detect"):
            return kernel(self.tape, seen, self._take_prior(prior, rows), params), None
        given = map_state(lambda part: part.take(self.tape, frames), state)
        llr, found = routes.detect(block, self.tape, seen, self._take(prior, rows), params, given)
        found = map_state(functools.partial(Patchwork.of, frames), found)
        return llr, found if rows is self._active_rows else map_state(operator.or_, state, found)

    def decode(
        self,
        decoder: Bound[Decoder],
        block_map: BlockMap,
        llr: Patchwork,
        state: Any,
        goal: Goal,
        posterior: Patchwork,
        decodings: Decodings,
    ) -> DecoderCall[Patchwork]:
        blocks = code_blocks.chosen(self.tape, self._samples, block_map, self._turn, self._rows)
        return blocks.decode(decoder, self._take(llr, blocks.rows), state, goal, posterior, decodings)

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
        losses = [checked(loss, _losses(tape, loss, info, bits)) for info in infos]
        gradients = tape.gradients(*((each, np.full_like(each, 1 / each.size)) for each in losses))
        return float(sum(each.mean() for each in losses)), dict(zip(own, gradients, strict=True))


def _losses(tape: Tape, loss: Loss, info: np.ndarray, bits: np.ndarray) -> np.ndarray:
    if kernel := kernel_of(loss, "loss"):
        return kernel(tape, info, bits)
    return bridge.call(tape, loss, definitions.loss, {}, info, bits.astype(np.float32))
