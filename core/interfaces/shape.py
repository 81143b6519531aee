"""The dimensions of a link."""

from dataclasses import dataclass
from pathlib import Path

PILOT_SYMBOLS = 4


@dataclass(frozen=True)
class LinkShape:
    """What a block may know about the link that it is built for."""

    antennas: int
    users: int
    bits_per_symbol: int
    subcarriers: int
    data_symbols: int
    carrier_hz: float = 3.75e9
    subcarrier_spacing_hz: float = 30e3
    time_varying: bool = False  # whether the receiver's channel changes within a frame
    cache_dir: Path = Path("duidd-runs/cache")

    @property
    def resource_elements(self) -> int:
        return self.subcarriers * self.data_symbols

    @property
    def n(self) -> int:
        """Transmitted bits in a codeword."""
        return self.resource_elements * self.bits_per_symbol

    @property
    def symbols(self) -> int:
        """OFDM symbols in a frame, pilots included."""
        return self.data_symbols + PILOT_SYMBOLS

    @property
    def coherence(self) -> int:
        """Data symbols that share one channel matrix."""
        return 1 if self.time_varying else self.data_symbols
