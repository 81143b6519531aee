"""The dimensions of a link."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from duidd.core.interfaces.grid import Bussgang
    from duidd.core.interfaces.impairment import Impairment
    from duidd.core.interfaces.transmitter import Transmitter
    from duidd.core.interfaces.waveform import Waveform

SLOT_SYMBOLS = 14
_PILOT_SYMBOLS = 4


@dataclass(frozen=True)
class LinkShape:
    """What a block may know about its link.

    Attributes:
        antennas: Of the receiver.
        users: The streams, one for each layer. For a decoder they are its code blocks.
        bits_per_symbol: Of the modulation; the most, if the streams differ.
        subcarriers, data_symbols: The grid of resource elements that carry data.
        carrier_hz, subcarrier_spacing_hz: In Hz.
        time_varying: Whether the receiver's channel changes within a frame.
        cache_dir: Where a channel source may keep files.
        stream_bits: Each stream's bits a symbol if they differ, and otherwise empty.
        bpsk_streams: Those that send π/2-BPSK, which detectors see as QPSK.
        dmrs: The pilot layout of a 5G slot, or None on the paper's link.
        waveforms: The link's blocks of that kind, in their order. Each says which `streams` it serves.
        impairments: Likewise, for all antennas.
        distortion: Each stream's gain and distortion behind its waveforms, or None if all are linear.
    """

    antennas: int
    users: int
    bits_per_symbol: int
    subcarriers: int
    data_symbols: int
    carrier_hz: float = 3.75e9
    subcarrier_spacing_hz: float = 30e3
    time_varying: bool = False
    cache_dir: Path = Path("duidd-runs/cache")
    stream_bits: tuple[int, ...] = ()
    dmrs: Any = None
    waveform_choices: tuple[tuple[Any, ...], ...] = ()  # each stream's plugins with their options, or empty
    impairment_choices: tuple[Any, ...] = ()
    bpsk_streams: tuple[int, ...] = ()

    @functools.cached_property
    def transmitter(self) -> "Transmitter":
        from duidd.core.interfaces.transmitter import Transmitter

        return Transmitter(self)

    @property
    def waveforms(self) -> "list[Waveform]":
        return self.transmitter.blocks

    @property
    def distortion(self) -> "Bussgang | None":
        return self.transmitter.bussgang

    @functools.cached_property
    def impairments(self) -> "list[Impairment]":
        return [each.build(self) for each in self.impairment_choices]

    @property
    def carries_pilots(self) -> bool:
        """Whether a waveform puts the pilots on the data, so that they have no symbols of their own."""
        return any(each.block.carries_pilots for choices in self.waveform_choices for each in choices)

    @property
    def modulation(self) -> int | tuple[int, ...]:
        """For `moments`, `posterior` and `demap`."""
        return self.stream_bits or self.bits_per_symbol

    @property
    def resource_elements(self) -> int:
        return self.subcarriers * self.data_symbols

    @property
    def n(self) -> int:
        """Places for bits in a stream."""
        return self.resource_elements * self.bits_per_symbol

    @property
    def symbols(self) -> int:
        """OFDM symbols in a frame, pilots included."""
        return SLOT_SYMBOLS if self.dmrs else self.data_symbols + _PILOT_SYMBOLS * (not self.carries_pilots)

    @property
    def coherence(self) -> int:
        """Data symbols that share one channel matrix."""
        return 1 if self.time_varying else self.data_symbols
