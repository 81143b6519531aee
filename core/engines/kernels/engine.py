"""Every block by its CPU kernel, or by its TensorFlow definition where it has none."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels import bridge, layout, rounding
from duidd.core.engines.kernels.attach import Effort, Goal
from duidd.core.engines.kernels.batch import Batch
from duidd.core.engines.kernels.beliefs import Beliefs
from duidd.core.engines.kernels.decoding import attached  # noqa: F401  (importing it attaches the kernel)
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.patchwork import Patchwork, Words, map_state
from duidd.core.engines.kernels.rate_matching import RateMatching, filled_up
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.engine import Engine, History, not_finite
from duidd.core.graph.parameters import Bound, Values
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.block import Block, has_kernel, kernel_of
from duidd.core.interfaces.decoder import Decoded, Decoder
from duidd.core.interfaces.detector import Detector, keeps_state
from duidd.core.interfaces.exchange import Exchange, StageLLRs
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.link.samples import Samples
from duidd.core.link.streams import StreamMap
from duidd.core.vectors import arrays


def _checked(block: Block, values: np.ndarray) -> np.ndarray:
    if not arrays.all_finite(values):
        raise not_finite(block)
    return values


def _joined(before: Any, state: Any) -> Any:
    return state if before is None or state is None else map_state(operator.or_, before, state)


class _OnDemand(NamedTuple):
    """A stage's LLRs for an exchange's kernel, each as a function, so that only those it needs are taken."""

    stage: StageLLRs[Patchwork]
    take: Callable[[Patchwork], np.ndarray]

    def __getattr__(self, name: str) -> Callable[[], np.ndarray]:
        return functools.partial(self.take, getattr(self.stage, name))


class KernelEngine(Engine[Patchwork]):
    """LLRs are bit planes. `_active` has the words of the unsettled frames, and `_words` the turn's."""

    def __init__(self, link: LinkShape) -> None:
        super().__init__(link)
        self.tape = Tape()

    def begin(self, samples: Samples, streams: StreamMap, eta: np.ndarray | None, early_exit: bool) -> None:
        super().begin(samples, streams, eta, early_exit)
        self._observation = KernelObservation(self.tape, Batch.of(samples), samples.estimate, eta)
        self._all = np.arange(samples.frames * self.link.users).reshape(samples.frames, -1)
        self._active = self._words = self._all
        self._ranks, self._settled = (
            np.tile(self._owners, (samples.frames, 1)),
            np.zeros(self._all.size, bool),
        )
        self._early_exit, self._in_turn, self._info = early_exit, False, Patchwork()

    def zeros(self) -> Patchwork:
        return Patchwork()

    def _take(self, llr: Patchwork, words: Words | None = None) -> np.ndarray:
        words, width = self._words if words is None else words, arrays.padded(self.link.resource_elements)
        return (
            llr.take(self.tape, words)
            if llr.patches
            else arrays.zeros(*words.shape, self.link.bits_per_symbol, width)
        )

    def _weight(self, words: Words, times: np.ndarray | int = 1) -> float:
        """In whole frames' worth."""
        return float((self.weights[words // self.link.users] * times).sum()) / self.link.users

    def merge(self, old: Patchwork, new: Patchwork) -> Patchwork:
        if not self._in_turn or not new.patches:
            return new if new.patches else old
        return old | Patchwork.of(self._words, self._take(new))

    def refine(self, refiner: Bound[Refiner], prior: Patchwork) -> None:
        (block, params), seen = refiner, self._observation
        self.shares[block] += self.active_frames
        if kernel := kernel_of(block, "refine"):
            estimate = kernel(self.tape, seen.batch, self._take(prior) if prior.patches else None, params)
        else:
            inputs = seen.batch.grid(block), seen.estimate, self._take(prior)
            estimate = bridge.call(self.tape, block, bridge.refine, params, *inputs)
        if not all(np.isfinite(part.sum()) for part in estimate):
            raise not_finite(block)
        self._observation = KernelObservation(self.tape, seen.batch, estimate, self.eta)

    def sort(self, scheduler: Scheduler, prior: Patchwork) -> None:
        self.shares[scheduler] += self.active_frames
        seen = self._observation
        if kernel := kernel_of(scheduler, "priority"):
            priority = kernel(seen)
        else:
            inputs = seen.natural(scheduler), seen.batch.grid(scheduler), self._take(prior)
            priority = bridge.call(Tape(), scheduler, bridge.priority, {}, *inputs)
        order = np.argsort(-_checked(scheduler, np.ascontiguousarray(priority)) @ self._means, kind="stable")
        self._ranks[seen.batch.frames] = np.argsort(order)[:, self._owners]  # of each stream's user

    def turns(self, stage: Stage) -> Iterator[bool]:
        users, group = self._users, stage.scheduler.group if stage.scheduler else self._users
        if group >= users and not (stage.spares and self._early_exit and self._info.patches):
            yield True
            return
        self._in_turn, self._beliefs = True, Beliefs(self._observation)
        for start in range(0, users, group):
            current = self._ranks[self._observation.batch.frames] // group == start // group
            self._words = self._active[current & ~self._settled[self._active], None]
            if self._words.size:
                yield start + group >= users
        self._in_turn, self._words = False, self._active
        self._leave(np.asarray(self._settled[self._active].all(axis=1)))

    def _leave(self, settled: np.ndarray) -> None:
        """Of the active frames."""
        if settled.any():
            self._active = self._words = self._active[~settled]
            self.active_frames, self.finished = self._weight(self._active), bool(settled.all())
            self._observation = self._observation.keep(np.flatnonzero(~settled))

    def prior(self, exchange: Bound[Exchange], history: History[Patchwork]) -> Patchwork:
        return self._exchange(exchange, "prior", history)

    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Patchwork], prior: Patchwork, extrinsic: Patchwork
    ) -> Patchwork:
        self.shares[exchange.block] += self._weight(self._words)
        return self._exchange(exchange, "decoder_input", history, prior, extrinsic)

    def _exchange(
        self, exchange: Bound[Exchange], method: str, history: History[Patchwork], *llrs: Patchwork
    ) -> Patchwork:
        block, params = exchange
        if kernel := kernel_of(block, method):
            mixed = kernel(
                self.tape,
                [_OnDemand(stage, self._take) for stage in history],
                *(functools.partial(self._take, each) for each in llrs),
                params,
            )
        else:
            whole = tuple(StageLLRs(*map(self._take, stage)) for stage in history)
            mixed = bridge.call(self.tape, block, bridge.exchange, params, whole, *map(self._take, llrs))
        return Patchwork.of(self._words, self._unless_trusted(block, method, mixed))

    def detect(self, detector: Bound[Detector], prior: Patchwork, input_bits: int | None = None) -> Patchwork:
        (block, params), seen, words = detector, self._observation.converted(input_bits), self._active
        if not (has_kernel(type(block), "detect") or self._by_helpers(block)):
            seen.natural(block)  # here, so that every turn and stage finds it
        if self._in_turn and not self.tape.recording:
            frames, users = np.divmod(self._words.ravel(), self.link.users)
            rows = np.searchsorted(seen.batch.frames, frames)
            if kernel := kernel_of(block, "detect", "_rows"):
                self.shares[block] += self._weight(self._words if block.place.turns > 1 else words)
                llr = kernel(seen, self._beliefs.of(prior), np.stack([rows, users], 1), params)
                return Patchwork.of(self._words, llr.reshape(*self._words.shape, *llr.shape[2:]))
            if len(rows := np.unique(rows)) < len(words) and (
                self._last_state(block) or not keeps_state(block)
            ):
                seen, words = seen.keep(rows), words[rows]
        llr = self._detect_all(detector, prior, seen, words)
        return Patchwork.of(words, self._unless_trusted(block, "detect", llr))

    def _unless_trusted(self, block: Block, method: str, llr: np.ndarray) -> np.ndarray:
        """A kernel overflows only on huge weights. That is found at the decoder, but named in training."""
        return llr if has_kernel(type(block), method) and not self.tape.recording else _checked(block, llr)

    @staticmethod
    def _by_helpers(block: Detector) -> Callable[..., np.ndarray | None] | None:
        """It runs a definition on the kernels of the public helpers, and gives None if they fall short."""
        return kernel_of(block, "_helpers") if vars(block).get("_helpers_suffice", True) else None

    def quantise(self, llr: Patchwork, bits: int, step: np.ndarray) -> Patchwork:
        return Patchwork.of(self._words, rounding.quantise(self.tape, self._take(llr), bits, step))

    def _detect_all(
        self, detector: Bound[Detector], prior: Patchwork, seen: KernelObservation, words: Words
    ) -> np.ndarray:
        """Every user of some frames."""
        (block, params), frames = detector, seen.batch.frames
        self.shares[block] += self._weight(words) / block.place.turns
        if kernel := kernel_of(block, "detect"):
            return kernel(self.tape, seen, self._take(prior, words) if prior.patches else None, params)
        if attempt := self._by_helpers(block):
            if (llr := attempt(self.tape, seen, self._take(prior, words), params)) is not None:
                return llr
            vars(block)["_helpers_suffice"] = False
        before = self._last_state(block)
        given = map_state(lambda part: part.take(self.tape, frames), before)
        inputs = seen.natural(block), seen.batch.grid(block), self._take(prior, words), given
        llr, state = bridge.call(self.tape, block, bridge.detect, params, *inputs)
        state = map_state(lambda part: Patchwork.of(frames, part), state)
        self._states[block] = state if words is self._active else map_state(operator.or_, before, state)
        return llr

    def _run_decoder(
        self, block: Decoder, params: Params, llr: np.ndarray, state: Any, goal: Goal
    ) -> tuple[Decoded, Effort]:
        if kernel := kernel_of(block, "decode"):
            return kernel(self.tape, llr, state, params, goal)
        decoded = bridge.call(self.tape, block, bridge.decode, params, llr, state)
        _checked(block, decoded.posterior)
        return decoded, Effort(np.full(llr.shape[:2], block.place.iterations))

    def decode(
        self,
        decoder: Bound[Decoder],
        llr: Patchwork,
        last_stage: bool,
        last_turn: bool,
        stage: Stage | None = None,
    ) -> Patchwork:
        (block, params), words = decoder, self._words
        goal = Goal(last_stage and last_turn, self._early_exit, self._in_turn, state=not last_stage)
        if stage and stage.decoders:
            return self._decode_users(decoder, llr, goal._replace(alone=True), stage.decoders)
        goal = goal._replace(spare=bool(stage and stage.next_spares))
        state = map_state(self._take_state, self._inherited(block))
        decoded, effort = self._run_decoder(block, params, self._take(llr), state, goal)
        self._info |= Patchwork.of(words, _checked(block, decoded.info))
        self._count_iterations(block, self._weight(words, effort.iterations) * self.link.users)
        self._settled[words] = False if effort.settled is None else effort.settled[:, None]
        if effort.settled is not None and not self._in_turn:
            self._leave(effort.settled)
        patch: Callable[[np.ndarray], Patchwork] = self._patch_state
        if effort.holds is not None:
            self._settled[words], patch = (
                effort.holds,
                functools.partial(Patchwork.of, words[~effort.holds, None]),
            )
        self._states[block] = _joined(self._states.get(block), map_state(patch, decoded.state))
        return Patchwork() if decoded.posterior is None else Patchwork.of(self._words, decoded.posterior)

    def _decode_users(
        self, decoder: Bound[Decoder], llr: Patchwork, goal: Goal, for_users: Sequence[Decoder]
    ) -> Patchwork:
        """One user at a time, in the frames where it is current. Its state is kept by frame."""
        (block, params), tape, harq, posterior = decoder, self.tape, self.samples.harq, Patchwork()
        inherited = self._inherited(block) or [None] * self._users
        states = self._states.setdefault(block, [None] * self._users)
        all_frames, streams = np.divmod(self._words.ravel(), self.link.users)
        for number, (user, own) in enumerate(zip(self.streams, for_users, strict=True)):
            if not len(frames := all_frames[streams == user.streams.start]):
                continue
            words = self._all[frames, user.streams.start : user.streams.stop]
            matching = RateMatching(
                tape, user, self.link, harq.versions[frames, number] if harq else 0 * frames
            )
            blocks = matching.to_blocks(self._take(llr, words), harq.soft[number][frames] if harq else None)
            state = map_state(operator.methodcaller("take", tape, frames), inherited[number])
            decoded, effort = self._run_decoder(own, params, blocks, state, goal)
            info = filled_up(
                tape, _checked(block, decoded.info), max(each.info_bits for each in self.streams)
            )
            self._info |= Patchwork.of(frames[:, None] * self._users + number, info)
            self._count_iterations(block, float(self.weights[frames] @ effort.iterations.mean(axis=1)), user)
            self._settled[words] = False if effort.settled is None else effort.settled[:, None]
            states[number] = _joined(
                states[number], map_state(functools.partial(Patchwork.of, frames), decoded.state)
            )
            if decoded.posterior is not None:
                posterior |= Patchwork.of(words, matching.to_streams(decoded.posterior))
        if not self._in_turn:
            self._leave(np.asarray(self._settled[self._active].all(axis=1)))
        return posterior

    def _patch_state(self, part: np.ndarray) -> Patchwork:
        """A decoder's state need not have a user axis, unless users take turns."""
        return Patchwork.of(self._words if part.shape[:2] == self._words.shape else self._words[:, 0], part)

    def _take_state(self, part: Patchwork) -> np.ndarray:
        return part.take(self.tape, self._words if part.patches[0][0].ndim == 2 else self._words[:, 0])

    def info(self) -> np.ndarray:
        return self._info.take(self.tape, np.arange(len(self._all) * self._users).reshape(-1, self._users))

    def load(self, llr: np.ndarray) -> Patchwork:
        return Patchwork.of(self._active, layout.llr_planes(llr[self._observation.batch.frames], self.link))

    def read(self, llr: Patchwork) -> np.ndarray:
        return layout.natural_llr(llr.take(self.tape, self._all), self.link)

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
        if kernel := kernel_of(loss, "loss"):
            losses = [kernel(tape, info, bits) for info in infos]
        else:
            losses = [
                bridge.call(tape, loss, definitions.loss, {}, info, bits.astype(np.float32)) for info in infos
            ]
        gradients = tape.gradients(
            *((_checked(loss, each), np.full_like(each, 1 / each.size)) for each in losses)
        )
        return float(sum(each.mean() for each in losses)), dict(zip(own, gradients, strict=True))
