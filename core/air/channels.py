"""The channels of all who transmit in a frame, each from its own source."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.scenario.scenario import Choice
from duidd.core.support.errors import DuiddError, InputError, NumericalError
from duidd.core.support.progress import log
from duidd.core.vectors import arrays


class Sender(NamedTuple):
    """Streams whose channels one table of the scenario describes."""

    choice: Choice
    streams: list[int]


class _Draw(NamedTuple):
    """One call of a source."""

    source: ChannelSource
    rows: list[int]  # of what it returns
    streams: list[int]  # that get those rows


class Later(NamedTuple):
    """A retransmission whose channels go on from those of the first."""

    innovations: Sequence[FrameRandom]  # one for each retransmission so far
    interval_s: float


class Channels:
    """Senders that draw from one finite set share their random numbers, so they take distinct positions.

    The users' streams come first, and then one for each interferer.
    """

    def __init__(self, senders: Sequence[Sender], shape: LinkShape, gains: np.ndarray) -> None:
        """`gains` has the amplitude of each user's stream."""
        self._users, self._streams = len(gains), sum(len(sender.streams) for sender in senders)
        self._gains = np.append(gains, np.ones(self._streams - len(gains))).astype(np.float32)
        pools: dict[Hashable, list[tuple[Sender, ChannelSource]]] = {}
        for number, sender in enumerate(senders):
            source = sender.choice.build_channel(replace(shape, users=len(sender.streams)))
            pool = source._pool() if len(senders) > 1 else None
            pools.setdefault(number if pool is None else pool, []).append((sender, source))
        self._pools = [_draws_of(members, shape) for members in pools.values()]
        self._draws = [draw for pool in self._pools for draw in pool]
        self.sources = list(dict.fromkeys(draw.source for draw in self._draws))
        self._warned: set[str] = set()

    def moves(self, interferers: bool) -> bool:
        """Whether a channel of the users changes within a frame; or else one of the interferers."""
        theirs = (draw for draw in self._draws if (draw.streams[0] >= self._users) == interferers)
        return any(draw.source.time_varying for draw in theirs)

    def draw(self, random: FrameRandom, later: Later | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The users' and the interferers', as [frame, stream, antenna, symbol or 1, subcarrier or 1]."""
        channels: dict[ChannelSource, np.ndarray] = {}
        for pool in self._pools:
            *others, last = dict.fromkeys(draw.source for draw in pool)
            channels |= {source: self._checked_draw(source, copy.copy(random), later) for source in others}
            channels[last] = self._checked_draw(last, random, later)
        interferers = range(self._users, self._streams)
        return self._joined(channels, range(self._users)), self._joined(
            channels, interferers
        ) if interferers else None

    def _joined(self, channels: dict[ChannelSource, np.ndarray], streams: range) -> np.ndarray:
        draws = [draw for draw in self._draws if draw.streams[0] in streams]
        first = channels[draws[0].source]
        if len(draws) == 1 and first.shape[1] == len(streams) and (self._gains[streams] == 1).all():
            return first
        grid = np.max([channels[draw.source].shape[2:] for draw in draws], axis=0)
        h = np.empty((len(first), len(streams), *grid), np.complex64)
        for draw in draws:
            for row, stream in zip(draw.rows, draw.streams, strict=True):
                np.multiply(
                    channels[draw.source][:, row], self._gains[stream], out=h[:, stream - streams.start]
                )
        return h

    def _checked_draw(self, source: ChannelSource, random: FrameRandom, later: Later | None) -> np.ndarray:
        h = drawn(source, random, later)
        if source.name not in self._warned and (fault := undeclared_motion(source, h)):
            self._warned.add(source.name)
            log.warning("%s", fault)
        return h


def _draws_of(members: list[tuple[Sender, ChannelSource]], shape: LinkShape) -> list[_Draw]:
    """Each sender's source draws for the streams of the whole pool, and the sender keeps its own rows."""
    if len({getattr(source.options, "evaluation_share", None) for _, source in members}) > 1:
        raise InputError("channels that come from one set must have one evaluation_share")
    total = sum(len(sender.streams) for sender, _ in members)
    draws, choices, first_row = list[_Draw](), list[Choice](), 0
    for sender, source in members:
        if sender.choice in choices:
            source = draws[choices.index(sender.choice)].source
        elif len(members) > 1:
            source = sender.choice.build_channel(replace(shape, users=total))
        draws.append(_Draw(source, list(range(first_row, first_row + len(sender.streams))), sender.streams))
        choices.append(sender.choice)
        first_row += len(sender.streams)
    return draws


def undeclared_motion(source: ChannelSource, h: np.ndarray) -> str | None:
    """What to tell the author of a source whose channels `h` move although it says that they do not."""
    if source.time_varying or h.shape[3] == 1 or np.array_equal(h[:, :, :, 0], h[:, :, :, -1]):
        return None
    return (
        f"the channel '{source.name}' changes within a frame but does not set `time_varying = True`, so "
        "estimators average over time and costs are too low; set it on the class"
    )


def require_channel_shape(h: np.ndarray, frames: int, link: LinkShape, symbols: int, source: str) -> None:
    leading = frames, link.users, link.antennas
    if h.shape not in {(*leading, t, s) for t in (1, symbols) for s in (1, link.subcarriers)}:
        raise DuiddError(
            f"'{source}' returned a channel of shape {h.shape}; it must be [frame, user, antenna] = "
            f"{leading}, then {symbols} or 1 symbols and {link.subcarriers} or 1 subcarriers"
        )


def drawn(source: ChannelSource, random: FrameRandom, later: Later | None = None) -> np.ndarray:
    """A source's channels, checked and with its power control."""
    h = np.ascontiguousarray(source._later(random, *later) if later else source.draw(random), np.complex64)
    require_channel_shape(h, random.frames, source.link, source.link.symbols, source.name)
    if not arrays.all_finite(h.view(np.float32)):
        raise NumericalError(f"the channel '{source.name}' returned NaN or infinity")
    return normalized(h, axes=(2, 3, 4)) if source.power_control and not source._prescaled else h


def normalized(h: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Power control: a mean |h|² of 1 over `axes`. A silent user stays silent."""
    power = np.square(np.abs(h), dtype=np.float64).mean(axis=axes, keepdims=True)
    return (h / np.sqrt(np.where(power > 0, power, 1))).astype(np.complex64)
