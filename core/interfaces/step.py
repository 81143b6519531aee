"""What the blocks that a pattern names have in common. Each is defined in plain TensorFlow."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support.lazy import Tensor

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
