"""What the blocks that a pattern names have in common. Each is defined in plain TensorFlow."""

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support.errors import InputError
from duidd.core.support.lazy import Tensor

Params = Mapping[str, Tensor]


@dataclass(frozen=True)
class Parameter:
    """A trainable real array of any shape. Training clips it to [low, high] after every step.

    `start` is the array, or a function from a NumPy generator to it. A `shared` one is the same for every
    step of this plugin in a pattern. One that is `frozen` is set by a weights file alone.
    """

    start: ArrayLike | Callable[[np.random.Generator], ArrayLike]
    low: float = -math.inf
    high: float = math.inf
    shared: bool = False
    frozen: bool = False

    def _example(self) -> ArrayLike:
        """A value that it could start at."""
        return self.start(np.random.default_rng(0)) if callable(self.start) else self.start


@dataclass(frozen=True)
class Place:
    """Where a step stands in its pattern."""

    code: Code
    stage: int = 1  # counting from 1
    iterations: int = 1  # the `:N` of the step
    only_detector: bool = False  # the pattern has a single detector
    has_state: bool = False  # the previous decoder was the same plugin, so its state is passed on
    turns: int = 1  # how often the stage runs, once for each group of users
    discount: float = 1.0  # of a min-sum decoder's gradient through its checks, in each iteration
    refined: bool = False  # an earlier refiner has estimated the channel
    coloured: bool = False  # there is a noise covariance, from an earlier refiner or the impairments
    noise_refined: bool = False  # an earlier refiner has estimated the noise
    last_step: float | None = None  # if the previous decoder was the same plugin: its first `step`, or 0
    crc: tuple[int, int] | None = None  # of a decoder's code blocks, if any: its bits and polynomial

    @property
    def has_prior(self) -> bool:
        """Whether a detector here is ever told anything."""
        return self.stage > 1 or self.turns > 1


class Edit(NamedTuple):
    """A change to a step that a search may try."""

    options: Mapping[str, Any]  # those that change; None takes one back to its default
    iterations: int | None = None  # the new `:N`, or None to keep it


class Step(Block):
    """A block with a place in a pattern, trainable parameters and a cost.

    The variables of Keras layers and torch modules among its attributes are parameters too.
    """

    default_iterations: ClassVar[int | None] = None  # None: the step takes no `:N`
    search_options: ClassVar[Mapping[str, Sequence[Any]]] = {}  # the values that a search tries
    search_savings: ClassVar[Mapping[str, Sequence[Any]]] = {}  # likewise, if it counts operations or memory
    search_iterations: ClassVar[Sequence[int]] = ()  # for a detector; a decoder's follow from the budget
    searched_by_default: ClassVar[bool] = True  # False: only where a study names it
    mixes_modulations: ClassVar[bool] = False  # a detector or refiner that heeds `link.modulation`
    shares_parameters: bool = False  # all of them, with every step of this plugin in a pattern
    training: bool = False  # while its definition runs: whether that is for a step of training

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link)
        self.place = place
        if link.stream_bits and self.kind in ("detector", "refiner") and not self.mixes_modulations:
            raise InputError(
                f"the {self.kind} '{self.name}' needs one modulation for all users, and these have "
                f"{sorted(set(link.stream_bits))} bits a symbol; give them MCSs of one modulation, or pass "
                "link.modulation to its `moments` and `demap` and set `mixes_modulations = True`"
            )
        if getattr(self, "uses_pilots", False) and link.carries_pilots:
            raise InputError(
                f"the {self.kind} '{self.name}' uses the pilot symbols, and this link has none, since its "
                "waveform carries the pilots; a step that does without them sets `uses_pilots = False`"
            )

    def parameters(self) -> Mapping[str, Parameter]:
        return {}

    def cost(self) -> Cost:
        return Cost()

    def warnings(self) -> Sequence[str]:
        """Choices of options that are allowed, but known to fail."""
        return ()

    @classmethod
    def iterations_for(cls, options: Any) -> int | None:
        """Its `:N` where the pattern gives none."""
        return cls.default_iterations

    def search_edits(self, generator: random.Random) -> Iterable[Edit]:
        """A few neighbours, the most promising first, for options that have too many values to list."""
        return ()

    @classmethod
    def worth_searching(cls, stage: int) -> bool:
        """False in a stage where the block only repeats another."""
        return True

    def _rehearse(self, params: Params) -> None:
        """Call the definition on a frame of zeros, so that Keras builds its layers."""
