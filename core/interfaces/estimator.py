"""Channel estimators."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import LinkShape


class ChannelStatistics(NamedTuple):
    """What a link can tell its estimator. Each is measured on training channels when it is called."""

    across_subcarriers: Callable[[], np.ndarray]
    of_each_stream: Callable[[int], list[tuple[np.ndarray, np.ndarray]]]


class Estimator(Block):
    """Channel state from received pilots."""

    kind = "estimator"
    oracle: ClassVar[bool] = False  # the receiver is told the true channel, and `estimate` is never called
    needs_pilot_symbols: ClassVar[bool] = True  # False: it knows of a waveform that `carries_pilots`

    def __init__(self, options: Any, link: LinkShape, statistics: ChannelStatistics) -> None:
        super().__init__(options, link)
        self.pilots = PilotLayout.of(link)
        self._statistics = statistics

    def covariance(self) -> np.ndarray:
        """The channel source's E[h hᴴ], [subcarrier, subcarrier]."""
        return self._statistics.across_subcarriers()

    def covariances(self, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each stream's E[h hᴴ] across `width` adjacent subcarriers, and across the symbols."""
        return self._statistics.of_each_stream(width)

    @abstractmethod
    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """complex64 [frame, antenna, pilot symbol, subcarrier] and N0 [frame] →

        the channel [frame, user, antenna, data symbol or 1, subcarrier] and its error variance
        [frame, user, subcarrier]. Where a waveform carries the pilots, all symbols are pilot symbols.
        """

    def cost(self) -> Cost:
        """`operations` a frame. By default those of a full matrix from a user's pilots to all subcarriers."""
        link = self.link
        rows = link.users * link.antennas * (link.data_symbols // link.coherence)
        return Cost(
            operations=0
            if self.oracle
            else rows * 4 * link.subcarriers * (1 + link.subcarriers / self.pilots.comb)
        )
