"""What was received in the frames that are still active."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from duidd.core.air import layout
from duidd.core.air.factored import FactoredChannel
from duidd.core.air.samples import Samples
from duidd.core.air.transmit import received_planes
from duidd.core.interfaces.grid import Bussgang, ChannelEstimate


def rows_of(values: Any, rows: np.ndarray) -> Any:
    """The same array if these are all its rows, so that the tape still knows it."""
    return values if values is None or len(values) == len(rows) else values[rows]


@dataclass(frozen=True)
class Batch:
    samples: Samples
    frames: np.ndarray  # which of them are active, rising
    all_y: np.ndarray  # [frame, antenna, 2, element]
    all_h: np.ndarray | FactoredChannel  # `samples.h`, as planes unless it is factored
    _remembered: dict[Any, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # frames and values
    new_y: np.ndarray | None = None  # of the active frames, if later steps are to get other samples

    @classmethod
    def of(cls, samples: Samples) -> "Batch":
        if isinstance(samples.h, FactoredChannel):
            return cls(samples, np.arange(samples.frames), received_planes(samples), samples.h)
        h = layout.channel_planes(samples.h)
        return cls(samples, np.arange(samples.frames), received_planes(samples, h), h)

    def keep(self, rows: np.ndarray) -> "Batch":
        return replace(self, frames=self.frames[rows], new_y=rows_of(self.new_y, rows))

    def remembered(self, key: Any, make: Callable[[], np.ndarray]) -> np.ndarray:
        """Of an array [frame, …] that no stage or parameter changes, so that later stages only pick rows."""
        if key not in self._remembered or not {*self.frames.tolist()} <= {*self._remembered[key][0].tolist()}:
            self._remembered[key] = self.frames, make()
        frames, values = self._remembered[key]
        return np.asarray(rows_of(values, np.searchsorted(frames, self.frames)))

    @functools.cached_property
    def first_y(self) -> np.ndarray:
        return rows_of(self.all_y, self.frames)

    @property
    def y(self) -> np.ndarray:
        """As `Grid.y`."""
        return self.first_y if self.new_y is None else self.new_y

    @property
    def first_covariance(self) -> np.ndarray | None:
        return rows_of(self.samples.noise_covariance, self.frames)

    @property
    def bussgang(self) -> Bussgang | None:
        found = self.samples.bussgang
        return found and Bussgang(*(rows_of(part, self.frames) for part in found))

    @property
    def n0(self) -> np.ndarray:
        return rows_of(self.samples.n0, self.frames)

    @property
    def offsets(self) -> np.ndarray | None:
        return rows_of(self.samples.offsets, self.frames)

    @property
    def first_estimate(self) -> ChannelEstimate:
        return ChannelEstimate(*(rows_of(part, self.frames) for part in self.samples.estimate))
