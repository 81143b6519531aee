"""Schedulers, which say in what order the users are detected and decoded."""

from abc import abstractmethod
from typing import ClassVar, Literal

from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.step import Step
from duidd.core.support.lazy import Tensor


class Scheduler(Step):
    """It holds from its stage until the next one is named. An order has no gradient, so it trains nothing."""

    kind = "scheduler"
    takes_turns: ClassVar[bool] = True  # False: all users at once, as if no scheduler were named
    sorts_once: ClassVar[bool] = False  # where it is named, and not again in each later stage

    @property
    def group(self) -> int:
        """The users in a turn. The last turn takes what is left."""
        return 1

    @property
    def order_in_integers(self) -> Literal["strongest", "index"] | None:
        """Which of `serial`'s orders its `priority` is, if any. A detector with `inner_bits` needs one."""
        return None

    @abstractmethod
    def priority(self, observation: Observation, prior: Tensor) -> Tensor:
        """float32 [frame, user]. The highest goes first, and of equals the lower index."""
