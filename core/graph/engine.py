"""What the graph builder asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic

import numpy as np

from duidd.core.graph.parameters import Bound, Values
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange, Llrs, StageLLRs
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.link.samples import Samples
from duidd.core.support.errors import NumericalError
from duidd.core.support.lazy import Tensor

History = Sequence[StageLLRs[Llrs]]


def not_finite(block: Block) -> NumericalError:
    stage = f" in stage {block.place.stage}" if hasattr(block, "place") else ""
    return NumericalError(f"the {block.kind} '{block.name}'{stage} returned NaN or infinity")


class Engine(ABC, Generic[Llrs]):
    """One pass at a time, on one thread. `Llrs` are a batch's LLRs, in a layout that only the engine knows.

    It carries the state of the pass: the channel estimate with the work derived from it, each block's own
    state, and the frames that are still active.
    """

    def __init__(self, link: LinkShape) -> None:
        self.link = link
        self.finished = False  # no frame is active
        self.iterations = 0.0  # of decoders, summed over the code blocks

    @abstractmethod
    def begin(self, samples: Samples, eta: Tensor | None, early_exit: bool) -> None:
        """Start a pass, for the noise variance N0 + η·(estimation error)."""

    @abstractmethod
    def prior(self, exchange: Bound[Exchange], history: History[Llrs]) -> Llrs: ...

    @abstractmethod
    def detect(self, detector: Bound[Detector], prior: Llrs | None) -> Llrs:
        """On streams. A prior of None is zero."""

    @abstractmethod
    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Llrs], prior: Llrs, extrinsic: Llrs
    ) -> Llrs: ...

    @abstractmethod
    def decode(self, decoder: Bound[Decoder], llr: Llrs, last: bool) -> Llrs:
        """The posterior, which is not worked out if this is the `last` thing that is needed."""

    @abstractmethod
    def info(self) -> Tensor:
        """Every user's latest information LLRs, [frame, user, k]."""

    @abstractmethod
    def gather(self, llr: Llrs, places: np.ndarray) -> Llrs:
        """As `link.streams.gathered`."""

    @abstractmethod
    def load(self, llr: np.ndarray) -> Llrs:
        """From [frame, user, n]."""

    @abstractmethod
    def read(self, llr: Llrs) -> np.ndarray:
        """To [frame, user, n]."""

    @abstractmethod
    def differentiate(
        self, info_llr: Callable[[Params], Tensor], values: Values, loss: Loss, bits: np.ndarray
    ) -> tuple[float, Values]:
        """The mean loss of `info_llr(values)`, and its gradient."""
