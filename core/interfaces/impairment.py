"""Impairments, which stand between the antennas and the samples."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.grid import Bussgang
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support.errors import DuiddError, NumericalError
from duidd.core.vectors import arrays

_PROBE_SAMPLES = 2**13  # on each antenna, at each power


class Impairment(Block):
    """What a receiver's hardware does to all that arrives, noise included. It treats frames apart.

    Attributes:
        pilots: The link's pilot layout, with `pilot_symbols` and `data_symbols`.
    """

    kind = "impairment"

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        self.pilots = PilotLayout.of(link)

    @abstractmethod
    def apply(self, samples: np.ndarray, random: FrameRandom) -> np.ndarray:
        """complex64 [frame, antenna, link.symbols, subcarrier]. It may work in place."""

    def bussgang(self, power: np.ndarray) -> Bussgang:
        """For Gaussian samples u of the powers [case, antenna], `apply` gives gain·(u + noise).

        By default that is measured. The power of the result must rise with that of the samples.
        """
        link, found = self.link, []
        frames = math.ceil(_PROBE_SAMPLES / (link.symbols * link.subcarriers))
        unit = FrameRandom(0, Purpose.TUNE, 0, frames).complex_normal(
            link.antennas, link.symbols, link.subcarriers
        )
        for each in power:
            samples = unit * np.sqrt(each, dtype=np.float32)[:, None, None]
            result = checked(self, self.apply(samples.copy(), FrameRandom(1, Purpose.TUNE, 0, frames)), unit)
            found.append(fitted(samples.swapaxes(0, 1), result.swapaxes(0, 1)))
        return Bussgang(*map(np.array, zip(*found, strict=True)))

    def cost(self) -> Cost:
        """The receiver's `operations` a frame. By default it finds each antenna's power, and scales it."""
        return Cost(operations=4 * self.link.antennas * self.link.resource_elements)


def fitted(given: np.ndarray, result: np.ndarray) -> Bussgang:
    """The least-squares fit of result = gain·(given + noise), for each row of the first axis."""
    given, result = (each.reshape(len(each), -1).astype(complex) for each in (given, result))
    gain = np.sum(result * given.conj(), axis=1) / (np.sum(np.abs(given) ** 2, axis=1) + 1e-30)
    gain = np.where(np.abs(gain) > 1e-6, gain, 1e-6)
    noise = np.mean(np.abs(result / gain[:, None] - given) ** 2, axis=1)
    return Bussgang(gain.astype(np.complex64), noise.astype(np.float32))


def checked(block: Block, result: Any, given: np.ndarray) -> np.ndarray:
    """A waveform's or an impairment's result, as complex64."""
    if np.shape(result) != given.shape:
        raise DuiddError(
            f"the {block.kind} '{block.name}' returned the shape {np.shape(result)}; it must return that of "
            f"its input, {given.shape}"
        )
    values = np.ascontiguousarray(result, np.complex64)
    if not arrays.all_finite(values.view(np.float32)):
        raise NumericalError(f"the {block.kind} '{block.name}' returned NaN or infinity")
    return values
