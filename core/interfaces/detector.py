"""MIMO detectors."""

from abc import abstractmethod
from typing import ClassVar

from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.step import Params, Step
from duidd.core.support.lazy import Tensor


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
