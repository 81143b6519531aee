"""What every plugin has in common, and the blocks that make up the link.

The blocks that make up a receiver are in `steps.py`. An LLR is log P(1)/P(0) throughout.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from duidd.core import options as settings
from duidd.core.lazy import Tensor
from duidd.core.pilots import PilotLayout
from duidd.core.shape import LinkShape
from duidd.core.tanner import TannerGraph

if TYPE_CHECKING:
    from duidd.core.randomness import FrameRandom


class Block(ABC):
    """A plugin: a `name`, its `Options`, and the methods of its kind."""

    kind: ClassVar[str]
    name: ClassVar[str]
    Options: ClassVar[type[settings.Options]] = settings.Options
    jit: ClassVar[bool] = True  # compile the TensorFlow definition with XLA

    def __init__(self, options: Any, link: LinkShape) -> None:
        self.options = options
        self.link = link

    def input_files(self) -> list[Path]:
        """The files that its results depend on. By default, those that its options name."""
        return [value for _, value in self.options if isinstance(value, Path)]

    @classmethod
    def example_options(cls, folder: Path) -> dict[str, Any]:
        """Options for `duidd plugins check`, if the defaults will not do. Files may go in `folder`."""
        return {}


class Code(Block):
    """A binary code of `link.n` transmitted bits. The constructor sets `k` and `graph`."""

    kind = "code"
    k: int
    graph: TannerGraph

    @abstractmethod
    def encode(self, info_bits: np.ndarray) -> np.ndarray:
        """uint8 [word, k] → uint8 [word, n], in the order of transmission."""


class ChannelSource(Block):
    """Where channels come from. Keep the constructor quick: load on the first `draw`."""

    kind = "channel"
    power_control: bool = True  # scale each user to a mean |h|² of 1 in each frame; a scenario may override
    _prescaled: ClassVar[bool] = False  # `draw` applies `power_control` itself

    @property
    def time_varying(self) -> bool:
        return False

    @abstractmethod
    def draw(self, random: "FrameRandom") -> np.ndarray:
        """complex [frame, user, antenna, link.symbols or 1, subcarrier or 1], from `random` alone."""

    def frequency_covariance(self) -> np.ndarray | None:
        """E[h hᴴ] across subcarriers, if known. Otherwise the link measures it on training channels."""
        return None

    def prepare(self) -> None:
        """Do any slow one-time work now, so that it is not timed and workers receive its result."""

    def cache_files(self) -> list[Path]:
        """Files in `link.cache_dir` that a remote worker needs."""
        return []

    def extent(self) -> dict[str, int]:
        """The most `antennas`, `users` and `subcarriers` that a finite set can serve."""
        return {}

    def facts(self) -> dict[str, Any]:
        """What `duidd channels show` reports about a finite set."""
        return {}


class Estimator(Block):
    """Channel state from received pilots."""

    kind = "estimator"
    oracle: ClassVar[bool] = False  # the receiver is told the true channel, and `estimate` is never called

    def __init__(self, options: Any, link: LinkShape, covariance: Callable[[], np.ndarray]) -> None:
        super().__init__(options, link)
        self.pilots = PilotLayout(link)
        self.covariance = covariance  # gives the channel source's [subcarrier, subcarrier] covariance

    @abstractmethod
    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """complex64 [frame, antenna, 4 pilot symbols, subcarrier] and N0 [frame] →

        the channel [frame, user, antenna, data symbol or 1, subcarrier] and its error variance
        [frame, user, subcarrier].
        """


class Loss(Block):
    """A training objective."""

    kind = "loss"

    @abstractmethod
    def loss(self, info_llr: Tensor, info_bits: Tensor) -> Tensor:
        """float32 [frame, user, k] both → each block's loss [frame, user]. Training takes the mean."""
