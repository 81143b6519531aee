"""Every block by its CPU kernel, or by its TensorFlow definition where it has none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels import bridge, layout
from duidd.core.engines.kernels.attach import Effort, Goal
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.patchwork import Patchwork
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.engine import Engine, History, not_finite
from duidd.core.graph.parameters import Bound, Values
from duidd.core.interfaces.block import Block, kernel_of
from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange, StageLLRs
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.link.samples import Samples
from duidd.core.link.streams import gathered, inverse_places
from duidd.core.vectors import arrays


def _checked(block: Block, values: np.ndarray) -> np.ndarray:
    if not arrays.all_finite(values):
        raise not_finite(block)
    return values


class _OnDemand(NamedTuple):
    """A stage's LLRs for an exchange's kernel, of which only those that it reads are taken."""

    stage: StageLLRs[Patchwork]
    take: Callable[[Patchwork], np.ndarray]

    def __getattr__(self, name: str) -> np.ndarray:
        return self.take(getattr(self.stage, name))


class KernelEngine(Engine[Patchwork]):
    """LLRs are bit planes. With early exit, `_words` shrinks to the frames that have not settled."""

    def __init__(self, link: LinkShape) -> None:
        super().__init__(link)
        self.tape = Tape()

    def begin(self, samples: Samples, eta: np.ndarray | None, early_exit: bool) -> None:
        self._observation = KernelObservation.of(self.tape, samples, eta)
        self._all = self._words = np.arange(samples.frames * self.link.users).reshape(samples.frames, -1)
        self._early_exit, self._info, self.finished, self.iterations = early_exit, Patchwork(), False, 0
        self._state: Any = None  # the last decoder's, for the active frames

    def _take(self, llr: Patchwork) -> np.ndarray:
        return llr.take(self.tape, self._words)

    def prior(self, exchange: Bound[Exchange], history: History[Patchwork]) -> Patchwork:
        return self._exchange(exchange, "prior", history)

    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Patchwork], prior: Patchwork, extrinsic: Patchwork
    ) -> Patchwork:
        return self._exchange(exchange, "decoder_input", history, self._take(prior), self._take(extrinsic))

    def _exchange(
        self, exchange: Bound[Exchange], method: str, history: History[Patchwork], *llrs: np.ndarray
    ) -> Patchwork:
        block, params = exchange
        if kernel := kernel_of(block, method):
            mixed = kernel(self.tape, [_OnDemand(stage, self._take) for stage in history], *llrs, params)
        else:
            whole = tuple(StageLLRs(*map(self._take, stage)) for stage in history)
            mixed = bridge.call(self.tape, block, bridge.exchange, params, whole, *llrs)
        return Patchwork.of(
            self._words, mixed if any(mixed is llr for llr in llrs) else _checked(block, mixed)
        )

    def detect(self, detector: Bound[Detector], prior: Patchwork | None) -> Patchwork:
        (block, params), observation = detector, self._observation
        told = None if prior is None else self._take(prior)
        if kernel := kernel_of(block, "detect"):
            llr = kernel(self.tape, observation, told, params)
        else:
            told = observation.blank_prior() if told is None else told
            llr = bridge.call(
                self.tape, block, bridge.detect, params, observation.natural(self.tape, block), told
            )
        return Patchwork.of(self._words, _checked(block, llr))

    def decode(self, decoder: Bound[Decoder], llr: Patchwork, last: bool) -> Patchwork:
        block, params = decoder
        inputs = self._take(llr), self._state if block.place.has_state else None
        if kernel := kernel_of(block, "decode"):
            decoded, effort = kernel(self.tape, *inputs, params, Goal(last, self._early_exit))
        else:
            decoded = bridge.call(self.tape, block, bridge.decode, params, *inputs)
            effort = Effort(block.place.iterations * self._words.size)
            _checked(block, decoded.posterior)
        self._info |= Patchwork.of(self._words, _checked(block, decoded.info))
        self._state, self.iterations = decoded.state, self.iterations + effort.iterations
        if effort.settled is not None and effort.settled.any():
            self._keep(np.flatnonzero(~effort.settled))
        return Patchwork.of(self._words, decoded.posterior)

    def _keep(self, rows: np.ndarray) -> None:
        self._words, self.finished = self._words[rows], len(rows) == 0
        if not self.finished:
            self._observation = self._observation.keep(rows)

    def info(self) -> np.ndarray:
        return self._info.take(self.tape, self._all)

    def gather(self, llr: Patchwork, places: np.ndarray) -> Patchwork:
        def moved(planes: np.ndarray, order: np.ndarray) -> np.ndarray:
            return layout.llr_planes(gathered(layout.natural_llr(planes, self.link), order), self.link)

        result = moved(planes := self._take(llr), places)
        self.tape.record([planes], [result], lambda gradient: [moved(gradient, inverse_places(places))])
        return Patchwork.of(self._words, result)

    def load(self, llr: np.ndarray) -> Patchwork:
        return Patchwork.of(self._all, layout.llr_planes(llr, self.link))

    def read(self, llr: Patchwork) -> np.ndarray:
        return layout.natural_llr(llr.take(self.tape, self._all), self.link)

    def differentiate(
        self, info_llr: Callable[[Params], np.ndarray], values: Values, loss: Loss, bits: np.ndarray
    ) -> tuple[float, Values]:
        own = {name: np.array(value, np.float32) for name, value in values.items()}  # no two may be one array
        self.tape = tape = Tape(list(own.values()))
        try:
            info = info_llr(own)
        finally:
            self.tape = Tape()
        if kernel := kernel_of(loss, "loss"):
            losses = kernel(tape, info, bits)
        else:
            losses = bridge.call(tape, loss, definitions.loss, {}, info, bits.astype(np.float32))
        gradients = tape.gradients(_checked(loss, losses), np.full_like(losses, 1 / losses.size))
        return float(losses.mean()), dict(zip(own, gradients, strict=True))
