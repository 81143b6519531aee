"""The quantity along which a link's curves run."""

import math
from typing import NamedTuple

from duidd.core.support.errors import InputError

EBNO, SNR = "Eb/N0", "SNR"


class Axis(NamedTuple):
    """A *level* is a place on it, in dB. The SNR is a user's, on one antenna and data element."""

    name: str = EBNO
    bits_db: float | None = 0.0  # a user's information bits on a data element; None if the users differ
    ceiling: float = math.inf  # a recording's own SNR: noise can be added to it, and not taken away
    load: float | None = None  # all users' information bits over all of a frame's elements, pilots included

    @property
    def as_recorded(self) -> list[float] | None:
        """The level at which a recording gets no further noise, as a list of levels."""
        return [self.ceiling] if math.isfinite(self.ceiling) else None

    def snr(self, level: float) -> float:
        return level if self.name == SNR else round(level + (self.bits_db or 0), 6)

    def ebno(self, level: float) -> float | None:
        if self.bits_db is None:
            return None
        return level if self.name == EBNO else round(level - self.bits_db, 6)

    def level(self, name: str, value: float) -> float:
        """Of a value of the quantity `name`."""
        if name == self.name and value > self.ceiling:
            raise InputError(
                f"the recording's own SNR is {self.ceiling:.2f} dB, and noise can only be added, so "
                f"{value:g} dB is out of reach"
            )
        if name == self.name:
            return value
        if self.as_recorded:
            raise InputError("a recording has no one Eb/N0; give the SNR (--snr)")
        if self.bits_db is None:
            raise InputError("the users' rates differ, so there is no one Eb/N0; give the SNR (--snr)")
        return value + (self.bits_db if name == EBNO else -self.bits_db)
