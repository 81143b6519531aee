from typing import Any

import pydantic

from duidd import core
from duidd.core import Cost, InputError, LinkShape, Place, SionnaDetector


class KBest(SionnaDetector):
    """Sionna's K-best tree search. It takes no prior."""

    name = "kbest"

    class Options(core.Options):
        k: int = pydantic.Field(16, ge=1, le=256, description="paths kept at each level")

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        if link.users > link.antennas:
            raise InputError("'kbest' needs at least as many antennas as users")

    def build(self, mimo: Any) -> Any:
        users, bits = self.link.users, self.link.bits_per_symbol
        return mimo.KBestDetector("bit", users, min(self.options.k, 2 ** (users * bits)), "qam", bits)

    def cost(self) -> Cost:
        b, u, t, q = core.DetectorWork(self).sizes
        paths = [min(self.options.k, 2 ** (q * level)) for level in range(u)]
        tree = sum(count * (4 * level + 4 * 2**q) for level, count in enumerate(paths))
        return Cost(4 * b * u**2 + t * (4 * b * u + tree + u * q))
