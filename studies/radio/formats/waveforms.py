"""Time samples as a radio with I and Q exchanged would have taken them."""

import numpy as np

from duidd.core.interfaces.recording import TimeSamples

Waveform = TimeSamples


class Conjugated(TimeSamples):
    """With I and Q exchanged, but for a constant phase."""

    def __init__(self, original: TimeSamples) -> None:
        super().__init__(original.name, original.antennas, original.runs, original.files)
        self._original = original

    def piece(self, run: int, first: int, count: int) -> np.ndarray:
        return self._original.read(self.runs[run].start + first, count).conj()
