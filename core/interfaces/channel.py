"""Channel sources."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.support.errors import InputError


class ChannelSource(Block):
    """Where channels come from. Keep the constructor quick: load on the first `draw`.

    Attributes:
        power_control: Scale each user to a mean |h|² of 1 in each frame. A scenario may override it.
        time_varying: Set it to True if `draw` gives a channel that changes from symbol to symbol.
            Estimators then follow the channel in time, and detectors are charged for every symbol.
    """

    kind = "channel"
    power_control: bool = True
    _prescaled = False  # `draw` applies `power_control` itself

    @property
    def time_varying(self) -> bool:
        return False

    @abstractmethod
    def draw(self, random: FrameRandom) -> np.ndarray:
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

    def _later(
        self, random: FrameRandom, innovations: Sequence[FrameRandom], interval_s: float
    ) -> np.ndarray:
        """What `draw(random)` has become after one interval for each of the `innovations`."""
        if self.time_varying:
            raise InputError(
                f"harq_spacing_slots: the channel '{self.name}' moves, and cannot be followed beyond one "
                "slot; use a tdl model of TS 38.104, such as A30, or a channel that does not move"
            )
        return self.draw(random)

    def _pool(self) -> Hashable:
        """What is equal for sources that may draw the same positions. None: it draws afresh each time."""
        return type(self), self.options.model_dump_json()
