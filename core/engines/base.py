"""What the graph builder asks of an engine. An engine object serves one pass, on one thread."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.blocks import Block, Loss
from duidd.core.errors import NumericalError
from duidd.core.samples import Samples
from duidd.core.shape import LinkShape
from duidd.core.steps import Decoded, Decoder, Detector, Exchange, Params, StageLLRs


class Goal(NamedTuple):
    """What a decoder's kernel may leave out."""

    last: bool  # nothing follows: only the information LLRs are needed
    early_exit: bool


class Effort(NamedTuple):
    iterations: float  # summed over the blocks
    settled: np.ndarray | None = None  # [frame]: all checks hold; the posterior and the state leave it out


def not_finite(block: Block) -> NumericalError:
    stage = f" in stage {block.place.stage}" if hasattr(block, "place") else ""
    return NumericalError(f"the {block.kind} '{block.name}'{stage} returned NaN or infinity")


class Engine(ABC):
    def __init__(self, link: LinkShape) -> None:
        self.link = link

    @abstractmethod
    def layout_llr(self, llr: np.ndarray) -> Any:
        """[frame, user, n] → this engine's layout."""

    @abstractmethod
    def natural_llr(self, llr: Any) -> np.ndarray:
        """This engine's layout → [frame, user, n]."""

    @abstractmethod
    def observe(self, samples: Samples, eta: Any | None) -> Any:
        """The work that stages share, for the noise variance N0 + η·(estimation error)."""

    @abstractmethod
    def detect(self, block: Detector, params: Params, observation: Any, prior: Any | None) -> Any: ...

    @abstractmethod
    def exchange(
        self, block: Exchange, method: str, params: Params, history: Sequence[StageLLRs], *llrs: Any
    ) -> Any: ...

    @abstractmethod
    def decode(
        self, block: Decoder, params: Params, llr: Any, state: Any, goal: Goal
    ) -> tuple[Decoded, Effort]: ...

    @abstractmethod
    def differentiate(
        self,
        info_llr: Callable[[Params], Any],
        values: Mapping[str, np.ndarray],
        loss: Loss,
        bits: np.ndarray,
    ) -> tuple[float, dict[str, np.ndarray]]:
        """The mean loss of `info_llr(values)`, and its gradient."""

    def keep(self, frames: np.ndarray, observation: Any, history: Sequence[StageLLRs]) -> Any:
        """The last two arguments, for `frames` alone. Needed by an engine whose decoders settle frames."""
        raise NotImplementedError
