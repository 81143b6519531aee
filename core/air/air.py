"""From the bits of the streams to the samples at the antennas."""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from duidd.core.air import layout
from duidd.core.air.propagation import Propagation
from duidd.core.air.samples import FROM_SOURCE_AXES, Samples, Transmission, Truth, on_grid
from duidd.core.air.transmit import modulate, sent_grid, through
from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.impairment import checked
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths import offsets
from duidd.core.maths.qam import constellation
from duidd.core.vectors import arrays


class Use(IntEnum):
    """Each has random numbers of its own, so that none shifts another's."""

    BITS = 0
    CHANNEL = 1
    NOISE = 2
    PILOT_NOISE = 3  # or the impairments', where the whole grid has one noise
    LEVEL = 4
    LOT = 5
    CONDITIONS = 6  # offsets, and the powers of interferers
    INTERFERENCE = 7

    def at_attempt(self, attempt: int) -> int:
        """Each transmission of a transport block has room for eight uses."""
        return self + 8 * attempt


Random = Callable[[Use], FrameRandom]


class Air:
    """Where data and pilots keep apart, each is worked out alone, and only when it is needed.

    Otherwise the frame's whole grid is.
    """

    def __init__(self, shape: LinkShape, data_needed: bool) -> None:
        """`data_needed` says that the data's samples are read before an engine has them."""
        self._shape, self._pilots = shape, PilotLayout.of(shape)
        overlap = np.isin(self._pilots.pilot_symbols, self._pilots.data_symbols).any()
        self._apart = not (data_needed or overlap or shape.impairments)

    def send(self, code_bits: np.ndarray, way: Propagation, n0: np.ndarray, random: Random) -> Samples:
        """The samples of a receiver that knows the users' channels, and the mean power of all else."""
        h = self.true_channel(way)
        y: np.ndarray | Transmission
        if self._apart and way.interferers is None and way.offsets is None:
            elements, sent = self._sent_apart(code_bits)
            y = Transmission(elements, h, n0**0.5, random(Use.NOISE)._next())

            def pilots() -> np.ndarray:
                return np.moveaxis(self._pilots_alone(way.users, sent, n0, random(Use.PILOT_NOISE)), 1, 3)
        else:
            grid = self._whole_grid(code_bits, way, n0, random)
            y = np.moveaxis(grid.take(self._pilots.data_symbols, axis=2), 1, 3)

            def pilots() -> np.ndarray:
                return np.moveaxis(grid.take(self._pilots.pilot_symbols, axis=2), 1, 3)

        told = n0 if way.inr is None else (n0 * (1 + way.inr)).astype(np.float32)
        truth = Truth(h, n0, functools.partial(self.true_covariance, way, n0))
        y_pilots, seeds = functools.cache(pilots), random(Use.NOISE)._seeds()
        return Samples(
            self._shape, y, h, told, code_bits=code_bits, y_pilots=y_pilots, truth=truth, seeds=seeds
        )

    def _on_data(self, channel: np.ndarray) -> np.ndarray:
        return channel.take(self._pilots.data_symbols, axis=3) if channel.shape[3] > 1 else channel

    def true_channel(self, way: Propagation) -> np.ndarray:
        """With the axes of `Samples.h`. Under a frequency offset, only a part stays on its own subcarrier."""
        channel = self._on_data(way.users)
        if way.offsets is not None:
            own, shape = way.offsets[:, : self._shape.users], self._shape
            staying = np.sinc(own[:, :, None, None, :1] / offsets.SYMBOL)
            symbols = self._pilots.data_symbols[: shape.data_symbols // shape.coherence]
            channel = channel * (staying * offsets.rotation(own, symbols, shape.subcarriers))
        return on_grid(channel.transpose(FROM_SOURCE_AXES), self._shape)

    def true_covariance(self, way: Propagation, n0: np.ndarray) -> np.ndarray | None:
        """Of noise and interferers, as `Samples.noise_covariance`. None if there is only noise."""
        if way.interferers is None:
            return None
        columns = self._on_data(way.interferers).transpose(FROM_SOURCE_AXES)
        relative = columns @ columns.conj().swapaxes(3, 4) + np.eye(self._shape.antennas, dtype=np.float32)
        return np.asarray(relative * n0[:, None, None, None, None])

    def _sent_apart(self, code_bits: np.ndarray) -> tuple[Callable[[], np.ndarray], np.ndarray]:
        """`Transmission.elements`, and the pilots [frame or 1, stream, pilot symbol, subcarrier]."""
        shape, pilots = self._shape, self._pilots
        if self._data_kernels is not None:
            return functools.partial(self._data_alone, code_bits, self._data_kernels), self._sent_pilots
        grid = sent_grid(code_bits, shape)
        data = grid.take(pilots.data_symbols, axis=2).reshape(*grid.shape[:2], -1)
        planes = functools.partial(layout.complex_planes, data, arrays.padded(shape.resource_elements))
        return planes, grid.take(pilots.pilot_symbols, axis=2)

    @functools.cached_property
    def _data_kernels(self) -> list[Any] | None:
        """Each waveform's, if all have one and serve every stream."""
        blocks = self._shape.waveforms
        kernels = [
            len(each.streams) == self._shape.users and kernel_of(each, "send", "_data") for each in blocks
        ]
        return kernels if all(kernels) else None

    def _data_alone(self, code_bits: np.ndarray, kernels: list[Any]) -> np.ndarray:
        return functools.reduce(lambda planes, send: send(planes), kernels, modulate(code_bits, self._shape))

    @functools.cached_property
    def _sent_pilots(self) -> np.ndarray:
        shape = self._shape
        return sent_grid(np.zeros((1, shape.users, shape.n), np.uint8), shape).take(
            self._pilots.pilot_symbols, axis=2
        )

    def _pilots_alone(
        self, h: np.ndarray, sent: np.ndarray, n0: np.ndarray, random: FrameRandom
    ) -> np.ndarray:
        """[frame, antenna, pilot symbol, subcarrier]."""
        noise = random.complex_normal(self._shape.antennas, *sent.shape[2:])
        on_pilots = h.take(self._pilots.pilot_symbols, axis=3) if h.shape[3] > 1 else h
        return through(on_pilots, np.broadcast_to(sent, (len(h), *sent.shape[1:])), noise, np.sqrt(n0))

    def _whole_grid(
        self, code_bits: np.ndarray, way: Propagation, n0: np.ndarray, random: Random
    ) -> np.ndarray:
        shape = self._shape
        noise = random(Use.NOISE).complex_normal(shape.antennas, shape.symbols, shape.subcarriers)
        arriving = self._arriving(noise, code_bits, way, n0, random(Use.INTERFERENCE))
        return self.impaired(arriving, random(Use.PILOT_NOISE))

    def impaired(self, grid: np.ndarray, random: FrameRandom) -> np.ndarray:
        """[frame, antenna, symbol, subcarrier] with its noise, behind the impairments."""
        for block in self._shape.impairments:
            grid = checked(block, (kernel_of(block, "apply") or block.apply)(grid, random), grid)
        return grid

    def without_noise(
        self, code_bits: np.ndarray, way: Propagation, n0: np.ndarray, random: FrameRandom
    ) -> np.ndarray:
        """[frame, antenna, symbol, subcarrier]. N0 sets the interferers' power."""
        shape = self._shape
        silence = np.zeros((len(n0), shape.antennas, shape.symbols, shape.subcarriers), np.complex64)
        return self._arriving(silence, code_bits, way, n0, random)

    def _arriving(
        self, grid: np.ndarray, code_bits: np.ndarray, way: Propagation, n0: np.ndarray, random: FrameRandom
    ) -> np.ndarray:
        """`grid` comes in units of √N0, and gains all that is sent."""
        shape = self._shape
        own, theirs = (None, None) if way.offsets is None else np.split(way.offsets, [shape.users], axis=1)
        if way.interferers is not None:
            interfering = self._interfering(way.interferers.shape[1], random)
            grid = _with_offsets(way.interferers, interfering, theirs, grid, np.ones_like(n0))
        return _with_offsets(way.users, sent_grid(code_bits, shape), own, grid, np.sqrt(n0))

    def _interfering(self, count: int, random: FrameRandom) -> np.ndarray:
        """Random 16-QAM.

        On the uplink's DMRS symbols, QPSK of the same mean power on every other subcarrier.
        """
        shape = self._shape
        labels = np.packbits(random.bits(count, shape.symbols, shape.subcarriers, 4), axis=-1)[..., 0] >> 4
        sent = constellation(4)[labels]
        if shape.dmrs:
            on_its_comb = np.arange(shape.subcarriers) % 2 == np.arange(count)[:, None, None] % 2
            dmrs = constellation(2)[labels[:, :, self._pilots.pilot_symbols] >> 2]
            sent[:, :, self._pilots.pilot_symbols] = dmrs * (on_its_comb * np.float32(2**0.5))
        return np.asarray(sent)


def _with_offsets(
    channel: np.ndarray, sent: np.ndarray, own: np.ndarray | None, others: np.ndarray, amplitude: np.ndarray
) -> np.ndarray:
    """As `through`, for senders that have the offsets `own`."""
    if own is not None and own.any():
        sent = sent * offsets.rotation(own, np.arange(sent.shape[2]), sent.shape[3])[:, :, 0]
    if own is not None and own[..., 0].any():
        return np.asarray(
            others * amplitude[:, None, None, None] + offsets.leaked(channel * sent[:, :, None], own)
        )
    return through(channel, sent, others, amplitude)
