"""The blocks that a pattern names: detectors, exchanges and decoders.

Each is defined in plain TensorFlow. A method `<name>_kernel(tape, …)` beside a method `<name>` stands
in for it on the CPU; see `kernels/tape.py`.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from duidd.core.blocks import Block, Code
from duidd.core.cost import Cost
from duidd.core.lazy import Tensor
from duidd.core.observation import Observation
from duidd.core.shape import LinkShape

Params = Mapping[str, Tensor]


@dataclass(frozen=True)
class Parameter:
    """A trainable number, or a list of them. Training clips it to [low, high] after every step."""

    start: float | Sequence[float]
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Place:
    """Where a step stands in its pattern."""

    code: Code
    stage: int = 1  # counting from 1; the first stage has no prior
    iterations: int = 1  # the `:N` of the step
    only_detector: bool = False  # the pattern has a single detector
    has_state: bool = False  # the previous decoder was the same plugin, so its state is passed on


class Step(Block):
    """A block with a place in a pattern, trainable parameters and a cost."""

    default_iterations: ClassVar[int | None] = None  # None: the step takes no `:N`
    search_options: ClassVar[Mapping[str, Sequence[Any]]] = {}  # the values that a search tries
    search_iterations: ClassVar[Sequence[int]] = ()  # for a detector; a decoder's follow from the budget
    searched_by_default: ClassVar[bool] = True  # False: only where a study names it

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link)
        self.place = place

    def parameters(self) -> Mapping[str, Parameter]:
        return {}

    def cost(self) -> Cost:
        return Cost()

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        """False in a stage where the block only repeats another."""
        return True


class Detector(Step):
    """From an observation and prior LLRs to extrinsic LLRs."""

    kind = "detector"
    oracle: ClassVar[bool] = False  # its prior is the transmitted bits: a bound, never searched

    @property
    def extrinsic(self) -> bool:
        """Whether a bit's output is independent of that bit's own prior."""
        return True

    @abstractmethod
    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        """`prior` and the result are [frame, symbol, subcarrier, user, bit]. The first prior is zero."""

    @abstractmethod
    def cost(self) -> Cost:
        """Real multiplications for `link.coherence` resource elements."""


class StageLLRs(NamedTuple):
    """What a finished stage leaves for later exchanges, each [frame, user, n]."""

    extrinsic: Tensor
    decoder_input: Tensor
    posterior: Tensor


class Exchange(Step):
    """What a detector is told, and what its decoder hears. `history` holds every earlier stage."""

    kind = "exchange"

    @abstractmethod
    def prior(self, history: Sequence[StageLLRs], params: Params) -> Tensor:
        """The detector's prior, [frame, user, n]."""

    @abstractmethod
    def decoder_input(
        self, history: Sequence[StageLLRs], prior: Tensor, extrinsic: Tensor, params: Params
    ) -> Tensor:
        """The decoder's input, [frame, user, n]."""


class Decoded(NamedTuple):
    """A decoder's result."""

    posterior: Tensor  # [frame, user, n]
    info: Tensor  # [frame, user, k]
    state: Tensor | None = None  # [frame, …]


class Decoder(Step):
    """From LLRs of the transmitted bits to posteriors, on `place.code`."""

    kind = "decoder"

    @abstractmethod
    def decode(self, llr: Tensor, state: Tensor | None, params: Params) -> Decoded:
        """`llr` is [frame, user, n]. `state` is the previous decoder's if `place.has_state`, else None."""

    def cost(self) -> Cost:
        updates = self.place.iterations * self.link.users * self.place.code.graph.edge_count
        return Cost(decoder_iterations=self.place.iterations, decoder_edge_updates=updates)
