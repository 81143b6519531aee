"""All that lies between the transmitters and the antennas in some frames, but for the noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.air.channels import Channels, Later, Sender
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths.offsets import as_offsets
from duidd.core.scenario.scenario import Scenario


class Propagation(NamedTuple):
    """Channels have the axes of a channel source. What a scenario does not have is None."""

    users: np.ndarray
    interferers: np.ndarray | None = None  # in units of √N0, and zero outside their bands
    inr: np.ndarray | None = None  # [frame]: their mean power over N0, on the whole allocation
    offsets: np.ndarray | None = None  # of the users' streams, and then of the interferers

    def of_frames(self, rows: Any) -> "Propagation":
        parts: list[Any] = [None if each is None else each[rows] for each in self]
        return Propagation(*parts)

    @classmethod
    def joined(cls, parts: Sequence["Propagation"]) -> "Propagation":
        wholes: list[Any] = [
            None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True)
        ]
        return cls(*wholes)


class Surroundings:
    """Draws each frame's `Propagation`."""

    def __init__(self, scenario: Scenario, shape: LinkShape, users: list[Sender], gains: np.ndarray) -> None:
        self._interferers, self._shape = scenario.interferers, shape
        others = [
            Sender(each.channel or scenario.channel, [stream])
            for stream, each in enumerate(scenario.interferers, shape.users)
        ]
        self.channels = Channels([*users, *others], shape, gains)
        self._offset_spans = np.zeros((shape.users + len(others), 2, 2))  # [stream, Hz or s, low or high]
        for choice, streams in [*users, *others]:
            spans = choice.common.frequency_offset_hz, choice.common.timing_offset_s
            self._offset_spans[streams] = [span or (0, 0) for span in spans]
        self.users_have_offsets = bool(self._offset_spans[: shape.users].any())
        self.users_move = self.channels.moves(False) or bool(self._offset_spans[: shape.users, 0].any())
        self.interferers_move = self.channels.moves(True)

    def draw(
        self, random: FrameRandom, conditions: FrameRandom, owners: np.ndarray, later: Later | None
    ) -> Propagation:
        """`random` is for the channels, and `conditions` for offsets and powers.

        `owners` has each stream's user.
        """
        users, interferers = self.channels.draw(random, later)
        if interferers is None and not self.users_have_offsets:
            return Propagation(users)
        offsets = self._offsets(conditions, owners)
        if interferers is None:
            return Propagation(users, offsets=offsets)
        low, high = np.array([each.inr_db for each in self._interferers]).T
        inr = 10 ** ((low + (high - low) * conditions.uniform(len(low))) / 10)
        amplitudes = np.sqrt(inr)[:, :, None, None, None] * self._bands[:, None, None]
        return Propagation(
            users, interferers * amplitudes.astype(np.float32), inr @ self._bands.mean(axis=1), offsets
        )

    def _offsets(self, conditions: FrameRandom, owners: np.ndarray) -> np.ndarray | None:
        """A user's layers have one oscillator and one clock."""
        transmitters = np.append(owners, owners[-1] + 1 + np.arange(len(self._interferers)))
        lots = conditions.uniform(transmitters[-1] + 1, 2)[:, transmitters]
        if not self._offset_spans.any():
            return None
        low, high = np.moveaxis(self._offset_spans, 2, 0)
        frequency_hz, timing_s = np.moveaxis(low + (high - low) * lots, 2, 0)
        return as_offsets(frequency_hz, timing_s, self._shape.subcarrier_spacing_hz)

    @property
    def _bands(self) -> np.ndarray:
        """bool [interferer, subcarrier or 1]."""
        if not any(each.prbs for each in self._interferers):
            return np.ones((len(self._interferers), 1), bool)
        blocks = np.arange(self._shape.subcarriers) // 12
        spans = [each.prbs or (0, len(blocks)) for each in self._interferers]
        return np.array([(first <= blocks) & (blocks < first + count) for first, count in spans])
