"""What the graph builder asks of an engine."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic

import numpy as np

from duidd.core.graph.parameters import Bound, Values
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange, Llrs, StageLLRs
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params, Step
from duidd.core.link.samples import Samples
from duidd.core.link.streams import StreamMap, UserMap, owners
from duidd.core.support.errors import NumericalError
from duidd.core.support.lazy import Tensor

History = Sequence[StageLLRs[Llrs]]


def not_finite(block: Block) -> NumericalError:
    stage = f" in stage {block.place.stage}" if hasattr(block, "place") else ""
    return NumericalError(f"the {block.kind} '{block.name}'{stage} returned NaN or infinity")


class Engine(ABC, Generic[Llrs]):
    """One pass at a time, on one thread. `Llrs` are a batch's LLRs, in a layout that only the engine knows.

    It carries the state of the pass: the channel estimate with the work derived from it, each block's own
    state, and the frames and users that are still active. Within a turn, steps act on its users alone.
    """

    def __init__(self, link: LinkShape) -> None:
        self.link = link

    def begin(self, samples: Samples, streams: StreamMap, eta: Tensor | None, early_exit: bool) -> None:
        """Start a pass, for the noise variance N0 + η·(estimation error)."""
        self.samples, self.streams, self.eta = samples, streams, eta
        self.weights = np.ones(samples.frames) if samples.weights is None else samples.weights
        self.active_frames = float(self.weights.sum())  # here and below, each frame counts by its weight
        self.finished = False
        self._owners = owners(streams, self.link.users)
        self._users = int(self._owners[-1]) + 1
        self._means = (np.eye(self._users)[self._owners] / np.bincount(self._owners)).astype(
            np.float32
        )  # over layers
        self.iterations = 0.0  # of decoders, summed over the users' blocks
        self.shares: dict[Step, float] = defaultdict(float)  # each step's work so far, in whole frames' worth
        self._states: dict[Step, Any] = {}  # in the order in which they ran

    def _inherited(self, block: Decoder) -> Any:
        """The state of the decoder before this one, if it is passed on. Older ones are dropped."""
        earlier = [step for step in self._states if step.kind == block.kind and step is not block]
        for step in earlier[:-1]:
            del self._states[step]
        return self._states[earlier[-1]] if block.place.has_state else None

    def _last_state(self, block: Detector) -> Any:
        return next(
            (state for step, state in reversed(self._states.items()) if type(step) is type(block)), None
        )

    def _count_iterations(self, block: Decoder, iterations: float, user: UserMap | None = None) -> None:
        """`iterations` are summed over frames, and over users or as a mean of this one's code blocks."""
        edges = [each.code.link.users * each.code.graph.edge_count for each in self.streams]
        share = edges[self.streams.index(user)] / sum(edges) if user else 1 / self.link.users
        self.iterations += iterations
        self.shares[block] += iterations * share / block.place.iterations

    @abstractmethod
    def zeros(self) -> Llrs: ...

    @abstractmethod
    def refine(self, refiner: Bound[Refiner], prior: Llrs) -> None: ...

    @abstractmethod
    def sort(self, scheduler: Scheduler, prior: Llrs) -> None:
        """Set the order in which each frame's users take their turns."""

    @abstractmethod
    def turns(self, stage: Stage) -> Iterator[bool]:
        """Make one group of users after another the current one. Yields whether it is the last."""

    @abstractmethod
    def merge(self, old: Llrs, new: Llrs) -> Llrs:
        """`new` for the current users, and `old` for the others."""

    @abstractmethod
    def prior(self, exchange: Bound[Exchange], history: History[Llrs]) -> Llrs: ...

    @abstractmethod
    def detect(self, detector: Bound[Detector], prior: Llrs, input_bits: int | None = None) -> Llrs:
        """With `input_bits`, on samples and an estimate that are `converted`."""

    @abstractmethod
    def quantise(self, llr: Llrs, bits: int, step: Tensor) -> Llrs: ...

    @abstractmethod
    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Llrs], prior: Llrs, extrinsic: Llrs
    ) -> Llrs: ...

    @abstractmethod
    def decode(
        self,
        decoder: Bound[Decoder],
        llr: Llrs,
        last_stage: bool,
        last_turn: bool,
        stage: Stage | None = None,
    ) -> Llrs:
        """The posterior. What no later step can need may be left out."""

    @abstractmethod
    def info(self) -> Tensor:
        """Every user's latest information LLRs, [frame, user, k]."""

    @abstractmethod
    def load(self, llr: np.ndarray) -> Llrs:
        """From [frame, user, n]."""

    @abstractmethod
    def read(self, llr: Llrs) -> np.ndarray:
        """To [frame, user, n]."""

    @abstractmethod
    def differentiate(
        self, info_llrs: Callable[[Params], Sequence[Tensor]], values: Values, loss: Loss, bits: np.ndarray
    ) -> tuple[float, Values]:
        """The mean losses of `info_llrs(values)` added up, and its gradient."""
