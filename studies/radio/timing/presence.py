"""Whether a stream's DMRS is there at all.

Divided by the right sequence, pilots gather in a few delays. Noise, interference and a wrong sequence spread
evenly over all, so an F-test tells them apart with no knowledge of the noise's power.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from duidd.core.frontend.offset_search import find_offsets, whitening
from duidd.core.maths.offsets import rotation
from duidd.core.nr.dmrs import DmrsLayout
from duidd.studies.radio.timing.slots import Allocation

SURE = 10.0  # a surprise that noise gives once in 22,000 times
_MOST_SURPRISE = 700.0
_GHOST, _GHOST_IN_THE_GROUP = 10**-2.2, 10**-1.2  # of a stronger stream: what can leak into an empty port
_DEVIATIONS = 3.0


class Evidence(NamedTuple):
    """Each is [frame, stream]."""

    surprise: np.ndarray  # −ln of the chance that noise would look so
    power: np.ndarray  # of its channel on an antenna, beyond the noise
    share: np.ndarray  # the same, as a part of each antenna's own power; so a noisy antenna counts for little
    offsets: np.ndarray  # with the last axis of `maths/offsets.py`

    def of_frame(self, frame: int) -> "Evidence":
        return Evidence(*(each[frame] for each in self))


def weigh_pilots(dmrs: DmrsLayout, y_pilots: np.ndarray, offsets: np.ndarray | None = None) -> Evidence:
    """`y_pilots` is [frame, antenna, pilot symbol, subcarrier]."""
    received = np.mean(np.abs(y_pilots) ** 2, axis=(2, 3))
    y_pilots = y_pilots / np.sqrt(received + np.float32(1e-30))[..., None, None]
    offsets = find_offsets(dmrs, y_pilots, None, True) if offsets is None else offsets
    back = rotation(offsets, dmrs.pilot_symbols, y_pilots.shape[3]).conj()
    despread = np.stack(
        [dmrs.despread(y_pilots * back[:, each], each) for each in range(len(dmrs.streams))], 1
    )
    paths = scipy.fft.fft(despread, norm="ortho")  # [frame, stream, antenna, occasion, delay]
    white = whitening(y_pilots)[:, None] @ paths.reshape(*paths.shape[:3], -1)

    delays, rows = paths.shape[4], paths.shape[2] * paths.shape[3]
    reaches = [reach for reach in (0, 1, 2, 4, 8, 16, 32, 64, 128) if not reach or 2 * reach < delays * 0.4]
    inside = np.array(
        [np.minimum(np.arange(delays), delays - np.arange(delays)) <= reach for reach in reaches]
    ).T
    counts = inside.sum(axis=0)
    energy = np.sum(np.abs(white.reshape(paths.shape)) ** 2, axis=(2, 3), dtype=float)
    outside_share = (energy @ ~inside + 1e-300) / (energy.sum(axis=2, keepdims=True) + 1e-300)
    chances = scipy.special.betainc(rows * (delays - counts), rows * counts, outside_share.clip(0, 1))
    tries = 2 * len(reaches) * delays  # the offsets were fitted to these very pilots
    surprise = -np.log((chances.min(axis=2) * tries).clip(np.exp(-_MOST_SURPRISE), 1))

    profile, widest = np.mean(np.abs(paths) ** 2, axis=3), inside[:, -1]  # [frame, stream, antenna, delay]
    floor, scale = profile[..., ~widest].mean(axis=3), delays * dmrs.value**2
    shares = (profile @ widest - floor * counts[-1]) / scale
    share, power = shares.mean(axis=2), np.mean(shares * received[:, None], axis=2)
    groups = np.array([port // 2 % dmrs.comb for port, _, _ in dmrs.streams])
    leaks = np.where(groups[:, None] == groups, _GHOST_IN_THE_GROUP, _GHOST)
    # Beside a strong interferer a share is known only roughly, and may even come out negative.
    doubt = _DEVIATIONS * floor.mean(axis=2) * (counts[-1] / paths.shape[3]) ** 0.5 / scale
    is_no_ghost = share + doubt >= (share[:, None] * leaks).max(axis=2)
    return Evidence(surprise * is_no_ghost, power, share, offsets)


def evidence_of(allocations: Sequence[Allocation]) -> list[Evidence]:
    """For each, of its streams alone. Those with one layout are weighed together."""
    found: dict[int, Evidence] = {}
    for dmrs in dict.fromkeys(each.dmrs for each in allocations):
        places = [place for place, each in enumerate(allocations) if each.dmrs == dmrs]
        together = weigh_pilots(dmrs, np.stack([allocations[place].pilots for place in places]))
        found |= {place: together.of_frame(frame) for frame, place in enumerate(places)}
    return [found[place] for place in range(len(allocations))]


def total_surprise(found: Sequence[Evidence]) -> float:
    """Of many allocations. None counts for so much that it could outvote all the others."""
    return float(sum(np.minimum(each.surprise, 5 * SURE).sum() for each in found))


def is_convincing(found: Sequence[Evidence]) -> bool:
    """Even after a search has picked the best of very many places."""
    return total_surprise(found) > 2 * SURE + 0.3 * sum(len(each.surprise) for each in found)
