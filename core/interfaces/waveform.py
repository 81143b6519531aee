"""Waveforms, which stand between a user's symbols and its resource elements."""

from abc import abstractmethod
from typing import Any

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support.lazy import Tensor


class Waveform(Block):
    """What a transmitter does to its grid. It treats frames and streams apart, and keeps a mean power of 1.

    The receiver takes one that defines only `send` as a gain and a distortion, which the link measures.
    A *linear* one also defines `to_elements` and `to_symbols`, which `moments` and `demap` then apply. It
    stands before all others, and leaves the pilots as they are.

    Attributes:
        carries_pilots: It puts pilots of its own on the data, so the link has no pilot symbols.
        streams: The numbers of the link's streams that it serves, which its arrays' stream axis has.
        pilots: The link's pilot layout, with `pilot_symbols`, `data_symbols` and `carries_data`.
    """

    kind = "waveform"
    carries_pilots = False

    def __init__(self, options: Any, link: LinkShape, streams: tuple[int, ...]) -> None:
        super().__init__(options, link)
        self.streams, self.pilots = streams, PilotLayout.of(link)

    @abstractmethod
    def send(self, grid: np.ndarray) -> np.ndarray:
        """complex64 [frame, stream, link.symbols, subcarrier], pilots included. It may work in place."""

    def to_elements(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols' moments → the elements'. All are [frame, data symbol, subcarrier, stream].

        Write it with the helpers and `ops`, so that it serves detectors in TensorFlow and in PyTorch.
        """
        raise NotImplementedError

    def to_symbols(
        self, estimate: Tensor, precision: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The elements' unbiased estimates and precisions → the symbols'.

        `mean` and `variance` are what `to_elements` gave. A symbol's own mean must not reach its estimate.
        """
        raise NotImplementedError

    @property
    def is_linear(self) -> bool:
        return type(self).to_elements is not Waveform.to_elements

    def example(self) -> np.ndarray:
        """Fixed random frames as `send` gets them, to measure a scale on. Not for use in the constructor."""
        return self.link.transmitter.example(self)

    def cost(self) -> Cost:
        """The `operations` of one of `to_elements` and `to_symbols`, for a frame of its streams."""
        return Cost()
