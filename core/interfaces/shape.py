"""The dimensions of a link."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
        dmrs: The pilot layout of a 5G slot, or None on the paper's link.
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
        return SLOT_SYMBOLS if self.dmrs else self.data_symbols + _PILOT_SYMBOLS

    @property
    def coherence(self) -> int:
        """Data symbols that share one channel matrix."""
        return 1 if self.time_varying else self.data_symbols
