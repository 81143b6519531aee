"""The work derived from a channel estimate. Each part is done once, for kernels and definitions alike.

The kernels' arrays are not whitened. The noise variance stays apart, so that a detector's adjoint has one
number per channel matrix to account for.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels import bridge, frontend, layout
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.transmit import received_planes
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.observation import NOISE_FLOOR, Observation
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.samples import Samples
from duidd.core.maths.filters import LEAST_ERROR, TINY
from duidd.core.vectors import arrays


class _Source(NamedTuple):
    """Of the whole batch, whichever frames are still active."""

    y: np.ndarray  # [frame, antenna, 2, element]
    h: np.ndarray  # [frame, symbol*, subcarrier*, antenna, user]
    noise: np.ndarray  # [frame, symbol*, subcarrier*]


@dataclass
class KernelObservation:
    """Of the active frames, in the layout of `layout.py`."""

    link: LinkShape
    source: _Source
    frames: np.ndarray  # which of the batch these are
    noise: np.ndarray  # [frame, channel place]
    gram: np.ndarray  # [frame, user, user, 2, channel place]
    matched: np.ndarray  # [frame, user, 2, element]
    _lmmse: Any = None
    _natural: Any = None

    @classmethod
    def of(cls, tape: Tape, samples: Samples, eta: np.ndarray | None) -> "KernelObservation":
        h, grid = layout.channel_planes(samples.h), samples.h.shape[1:3]
        y, period = received_planes(samples, h), grid[0] * grid[1]
        gram, matched = frontend.gram_and_matched(h, period, y)
        power = layout.natural_real(np.einsum("fuuc->fc", gram[:, :, :, 0]), grid)
        floor = np.float32(NOISE_FLOOR) * power + np.float32(TINY)
        error = np.float32(0) if samples.err_var is None else samples.err_var.sum(axis=-1)
        noise = np.maximum(samples.n0[:, None, None] + (error if eta is None else error * eta), floor)
        tape.record([eta], [noise], lambda d_noise: [np.sum(d_noise * error * (noise > floor))])
        planes = np.take(noise.reshape(len(noise), -1), np.arange(h.shape[-1]) % period, axis=1)
        tape.record(
            [noise], [planes], lambda gradient: [layout.folded(gradient, period).reshape(noise.shape)]
        )
        return cls(samples.link, _Source(y, samples.h, noise), np.arange(len(y)), planes, gram, matched)

    @property
    def period(self) -> int:
        return self.source.h.shape[1] * self.source.h.shape[2]

    @property
    def lmmse(self) -> tuple[np.ndarray, np.ndarray]:
        self._lmmse = self._lmmse or frontend.first_filter(self.gram, self.noise)
        return self._lmmse

    @functools.cached_property
    def gain_slope(self) -> np.ndarray:
        return frontend.gain_slope(self.gram, self.lmmse[0])

    @functools.cached_property
    def real_gram(self) -> np.ndarray:
        """The Gram matrix of the real system, whose unknown 2u is Re xᵤ and 2u + 1 is Im xᵤ."""
        frames, users, _, _, width = self.gram.shape
        blocks = arrays.empty(frames, users, 2, users, 2, width)
        blocks[:, :, 0, :, 0] = blocks[:, :, 1, :, 1] = self.gram[:, :, :, 0]
        blocks[:, :, 1, :, 0], blocks[:, :, 0, :, 1] = self.gram[:, :, :, 1], -self.gram[:, :, :, 1]
        return blocks.reshape(frames, 2 * users, 2 * users, width)

    def natural(self, tape: Tape, block: Block) -> Observation:
        """As a definition sees it. The kernels give the values, and `observe` their gradients."""
        if self._natural is not None:
            return self._natural
        y, h, noise = (each if len(each) == len(self.frames) else each[self.frames] for each in self.source)
        elements, grid = (self.link.data_symbols, self.link.subcarriers), h.shape[1:3]
        y, sigma = layout.natural_complex(y, elements), noise[..., None]
        inverse, gain = layout.natural_complex(self.lmmse[0], grid), layout.natural_real(self.lmmse[1], grid)
        self._natural = Observation(
            y * sigma**-0.5,
            h * sigma[..., None] ** -0.5,
            layout.natural_complex(self.gram, grid) / sigma[..., None],
            layout.natural_complex(self.matched, elements) * (1 / sigma),
            inverse * (sigma / gain)[..., None],
            gain / np.maximum(sigma * np.einsum("...uu->...u", inverse.real), LEAST_ERROR),
        )
        bridge.record(tape, block, bridge.observe, {}, (y, h, noise), self._natural)
        return self._natural

    def blank_prior(self) -> np.ndarray:
        frames, users, _, width = self.matched.shape
        return arrays.zeros(frames, users, self.link.bits_per_symbol, width)

    def keep(self, rows: np.ndarray) -> "KernelObservation":
        """For these of the active frames."""
        kept = (arrays.take(each, rows) for each in (self.frames, self.noise, self.gram, self.matched))
        smaller = KernelObservation(self.link, self.source, *kept)
        smaller._lmmse = self._lmmse and tuple(arrays.take(each, rows) for each in self._lmmse)
        smaller._natural = self._natural and Observation(*(each[rows] for each in self._natural))
        return smaller
