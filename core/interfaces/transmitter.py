"""A link's waveforms as a whole, which the receiver takes for x = gain·(linear part + distortion)."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.grid import Bussgang
from duidd.core.interfaces.impairment import checked, fitted
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.waveform import Waveform
from duidd.core.maths.qam import constellation
from duidd.core.support.errors import DuiddError, InputError

_PROBE_ELEMENTS = 2**16  # of each stream
_LEAST_UNDONE = 0.5  # of a pilot's amplitude; to restore a weaker one would raise its noise too far
Pair = tuple[Any, Any]


class PilotDistortion(NamedTuple):
    """What the waveforms make of the pilots."""

    gain: np.ndarray  # [stream]
    share: float  # the distortion that `undo` leaves on an element with a pilot, over its mean power
    sent: np.ndarray  # [pilot symbol, subcarrier, stream]: with their distortion, unless the data change it
    undo: np.ndarray  # [pilot symbol, subcarrier]: a factor against the distortion that its streams share


class Transmitter:
    """Streams that have the same waveforms share their blocks.

    Attributes:
        blocks: All of them, each stream's in its order.
        linear, distorting: Those that are linear, and the others.
    """

    def __init__(self, link: LinkShape) -> None:
        self._link, self._pilots = link, PilotLayout.of(link)
        alike = defaultdict(list)
        for stream, choices in enumerate(link.waveform_choices):
            alike[choices].append(stream)
        self.blocks: list[Waveform] = []
        for choices, streams in alike.items():
            self.blocks += _in_order([each.build(link, tuple(streams)) for each in choices])
        self.linear = [each for each in self.blocks if each.is_linear]
        self.distorting = [each for each in self.blocks if not each.is_linear]

    def grid_of(self, symbols: np.ndarray) -> np.ndarray:
        """[frame, stream, data symbol, subcarrier] → the whole grid with its pilots, before any waveform."""
        link, pilots = self._link, self._pilots
        grid = np.zeros((len(symbols), link.users, link.symbols, link.subcarriers), np.complex64)
        grid[:, :, pilots.data_symbols] = (
            symbols if pilots.carries_data.all() else symbols * pilots.carries_data
        )
        grid[:, :, pilots.pilot_symbols] += pilots.sent().transpose(2, 0, 1)
        return grid

    def send(self, grid: np.ndarray, blocks: Sequence[Waveform] | None = None) -> np.ndarray:
        """Through `blocks`, by default all. It may work in place."""
        for block in self.blocks if blocks is None else blocks:
            send = kernel_of(block, "send") or block.send
            if len(block.streams) == self._link.users:
                grid = checked(block, send(grid), grid)
            else:
                own = grid.take(block.streams, axis=1)
                grid[:, block.streams] = checked(block, send(own), own)
        return grid

    def _probe(self) -> np.ndarray:
        link = self._link
        frames = max(2, math.ceil(_PROBE_ELEMENTS / link.resource_elements))
        random = FrameRandom(0, Purpose.TUNE, 0, frames)
        points = constellation(np.broadcast_to(link.modulation, link.users).tolist())
        labels = random.uniform(link.users, link.data_symbols, link.subcarriers) * points.shape[1]
        symbols = points[np.arange(link.users)[:, None, None], labels.astype(int)]
        for stream in link.bpsk_streams:  # TS 38.211 §5.1.1
            symbols[:, stream] = symbols[:, stream].real * (1 + 1j) * 1j ** (np.arange(link.subcarriers) % 2)
        return self.grid_of(symbols)

    def example(self, block: Waveform) -> np.ndarray:
        """What reaches `block` of a fixed probe."""
        return self.send(self._probe(), self.blocks[: self.blocks.index(block)]).take(block.streams, axis=1)

    @functools.cached_property
    def _measured(self) -> tuple[Bussgang, PilotDistortion]:
        pilots, linear = self._pilots, self.send(self._probe(), self.linear).swapaxes(0, 1)
        sent = self.send(linear.swapaxes(0, 1).copy(), self.distorting).swapaxes(0, 1)
        on_data = fitted(
            *(each[:, :, pilots.data_symbols][:, :, pilots.carries_data] for each in (linear, sent))
        )
        if self._link.carries_pilots:  # they meet the gain of the blocks behind the one that adds them
            last = np.flatnonzero([each.carries_pilots or each.is_linear for each in self.blocks])[-1]
            with_pilots = self.send(self._probe(), self.blocks[: last + 1]).swapaxes(0, 1)
            gain, known = fitted(with_pilots, sent).gain, pilots.sent()
            return on_data, PilotDistortion(gain, 0.0, known, np.ones(known.shape[:2], np.complex64))
        used, linear, sent = (
            pilots.sent().any(axis=2),
            *(each[:, :, pilots.pilot_symbols] for each in (linear, sent)),
        )
        known = clean = pilots.sent() * fitted(linear[:, :, used], sent[:, :, used]).gain
        if np.allclose(sent, sent[:, :1], atol=1e-4):
            known = sent[:, 0].transpose(1, 2, 0)
        ratio = np.sum(known * clean.conj(), axis=2) / (np.sum(np.abs(clean) ** 2, axis=2) + 1e-30)
        undo = 1 / np.where(np.abs(ratio) > _LEAST_UNDONE, ratio, 1).astype(np.complex64)
        gain, noise = fitted(linear[:, :, used], (sent * undo)[:, :, used])
        power = np.mean(np.abs(linear[:, :, used]) ** 2, axis=(1, 2)).sum()
        return on_data, PilotDistortion(gain, float(noise.sum() / power), known, undo)

    @property
    def bussgang(self) -> Bussgang | None:
        """Each stream's, on its data. None if no waveform distorts."""
        return self._measured[0] if self.distorting else None

    @property
    def on_pilots(self) -> PilotDistortion:
        return self._measured[1]

    @functools.cached_property
    def pilots(self) -> np.ndarray:
        """As they leave the waveforms, in the units of a channel that includes the data's gain."""
        return self._pilots.sent() if self.bussgang is None else self.on_pilots.sent / self.bussgang.gain

    @functools.cached_property
    def is_centred(self) -> bool:
        """Whether the elements have the mean 0 while nothing is known of the symbols."""
        if not self.linear:
            return True
        link, pilots = self._link, self._pilots
        silent = self.grid_of(np.zeros((1, link.users, link.data_symbols, link.subcarriers), np.complex64))
        return not self.send(silent, self.linear)[:, :, pilots.data_symbols][:, :, pilots.carries_data].any()

    # The way between symbols and elements, for either engine. `run` calls a block's method on its own streams
    # of the arrays, and gives the first two with those streams renewed.

    def to_elements(self, moments: Pair, run: Callable[..., Pair]) -> list[Pair]:
        """The moments behind each linear block."""
        behind = []
        for block in self.linear:
            behind.append(moments := run(block, "to_elements", *moments))
        return behind

    def to_symbols(self, estimates: Pair, behind: Sequence[Pair], run: Callable[..., Pair]) -> Pair:
        for block, moments in zip(self.linear[::-1], behind[::-1], strict=True):
            estimates = run(block, "to_symbols", *estimates, *moments)
        return estimates


def _in_order(blocks: list[Waveform]) -> list[Waveform]:
    for number, block in enumerate(blocks):
        if block.is_linear != (type(block).to_symbols is not Waveform.to_symbols):
            raise DuiddError(f"the waveform '{block.name}' must define both `to_elements` and `to_symbols`")
        if block.is_linear and number and not blocks[number - 1].is_linear:
            raise InputError(
                f"the waveform '{block.name}' is linear, so it must stand before '{blocks[number - 1].name}'"
            )
    return blocks
