"""Whether a stream's DMRS is there at all.

Divided by the right sequence, pilots gather in a few delays. Noise, interference and a wrong sequence spread
evenly over all, so an F-test tells them apart with no knowledge of the noise's power. Each resource block is
whitened first, which turns interferers down. The test is then made in each direction of arrival alone, so a
weak user on many antennas is not lost among the directions that hold only noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from duidd.core.frontend.interference import drowned
from duidd.core.frontend.noise_level import estimate_noise
from duidd.core.frontend.offset_search import find_offsets
from duidd.core.maths.offsets import rotation
from duidd.core.nr.dmrs import DmrsLayout
from duidd.studies.radio.timing.slots import Allocation

SURE = 10.0  # a surprise that noise gives once in 22,000 times
SHOWS = 8.0  # for pilots that are looked for in just one place: once in 3,000 times
_LEAST_CHANCE = 1e-300
_GHOST, _GHOST_IN_THE_GROUP = 10**-2.2, 10**-1.2  # of a stronger stream: what can leak into an empty port
_SNAPSHOTS = 8  # resource elements for each antenna, from which a covariance is taken at least
_LOADING = 1e-4  # of the strongest direction's power, added to the others


class Evidence(NamedTuple):
    """Each is [frame, stream]."""

    surprise: np.ndarray  # −ln of the chance that noise would look so
    power: np.ndarray  # of its channel on an antenna, beyond the noise
    share: np.ndarray  # the same, as a part of each antenna's own power; so a noisy antenna counts for little
    offsets: np.ndarray  # with the last axis of `maths/offsets.py`

    def of_frame(self, frame: int) -> "Evidence":
        return Evidence(*(each[frame] for each in self))


def _in_directions(dmrs: DmrsLayout, grids: np.ndarray) -> np.ndarray:
    """The whitened pilots [frame, direction, pilot symbol, subcarrier], from the strongest direction on."""
    (frames, antennas), used = grids.shape[:2], grids[:, :, dmrs.allocation.start : dmrs.allocation.stop]

    def by_block(grid: np.ndarray) -> np.ndarray:
        """[frame, resource block, antenna, element]."""
        split = grid.reshape(frames, antennas, -1, dmrs.prbs, 12).transpose(0, 3, 1, 2, 4)
        return split.reshape(frames, dmrs.prbs, antennas, -1)

    samples = by_block(used)
    covariances = (samples @ samples.conj().swapaxes(2, 3)).astype(complex)
    blocks = -(-_SNAPSHOTS * antennas // samples.shape[3])
    covariances = scipy.ndimage.uniform_filter1d(covariances, blocks, axis=1)
    powers, vectors = np.linalg.eigh(covariances)
    weights = (powers.clip(0) + _LOADING * powers[..., -1:] + 1e-30) ** -0.5
    directions = np.linalg.eigh(covariances.sum(axis=1))[1][:, None, :, ::-1].conj().swapaxes(2, 3)
    matrices = directions @ (vectors * weights[..., None, :]) @ vectors.conj().swapaxes(2, 3)
    white = matrices.astype(np.complex64) @ by_block(grids.take(dmrs.pilot_symbols, axis=2))
    white = white.reshape(frames, dmrs.prbs, antennas, -1, 12).transpose(0, 2, 3, 1, 4)
    return np.asarray(white.reshape(frames, antennas, -1, 12 * dmrs.prbs))


def _paths(dmrs: DmrsLayout, y_pilots: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """[frame, stream, antenna or direction, occasion, delay], around each stream's mean delay."""
    back = rotation(offsets, dmrs.pilot_symbols, y_pilots.shape[3]).conj()
    despread = [dmrs.despread(y_pilots * back[:, each], each) for each in range(len(dmrs.streams))]
    return np.asarray(scipy.fft.fft(np.stack(despread, 1), norm="ortho"))


def _windows(delays: int) -> np.ndarray:
    """bool [delay, window]: ever wider ones around the mean delay."""
    reaches = [reach for reach in (0, 1, 2, 4, 8, 16, 32, 64, 128) if not reach or 2 * reach < delays * 0.4]
    return np.asarray(np.minimum(np.arange(delays), delays - np.arange(delays))[:, None] <= reaches)


def _surprise(dmrs: DmrsLayout, y_pilots: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Of the pilots [frame, direction, pilot symbol, subcarrier]."""
    paths = _paths(dmrs, y_pilots, offsets)
    (*_, directions, occasions, delays), windows = paths.shape, _windows(paths.shape[4])
    energy = np.sum(np.abs(paths) ** 2, axis=3, dtype=float)
    inside, inner = energy @ windows, occasions * windows.sum(axis=0)  # and its degrees of freedom
    total, whole = energy.sum(axis=3, keepdims=True), np.full((paths.shape[1], 1, 1), occasions * delays)
    groups = np.array([port // 2 % dmrs.comb for port, _, _ in dmrs.streams])
    shares_group = groups[:, None] == groups
    for stream in np.flatnonzero(shares_group.sum(axis=1) == 1).tolist():  # other cover codes hold noise
        own = y_pilots.take(dmrs.subcarriers(stream), axis=3)
        total[:, stream, :, 0], whole[stream] = np.sum(np.abs(own) ** 2, axis=(2, 3)), own[0, 0].size
    outside = (total - inside).clip(0) + 1e-9 * total + 1e-30
    chances = scipy.special.betainc(whole - inner, inner, (outside / (total + 1e-30)).clip(0, 1))

    signal = inside - outside * inner / (whole - inner)
    leaks = np.where(shares_group, _GHOST_IN_THE_GROUP, _GHOST)[..., None]
    is_no_ghost = signal >= (signal[:, None, :, :, -1] * leaks).max(axis=2)[..., None]
    # Fisher's method, over the strongest 1, 2, 4, … directions.
    counts = np.unique(np.minimum(2 ** np.arange(directions.bit_length() + 1), directions))
    sums = np.cumsum(-np.log(chances.clip(_LEAST_CHANCE)) * is_no_ghost, axis=2)[:, :, counts - 1]
    chance = scipy.special.gammaincc(counts[:, None], sums).min(axis=(2, 3))
    tries = len(counts) * windows.shape[1] * delays  # the mean delay was fitted to these very pilots
    return np.asarray(-np.log((chance * tries).clip(_LEAST_CHANCE, 1)))


def _noise(dmrs: DmrsLayout, y_pilots: np.ndarray) -> np.ndarray:
    return estimate_noise(dmrs, np.moveaxis(y_pilots, 1, 3), None)


def is_drowned(allocation: Allocation) -> bool:
    """Whether far more interference lies on its pilots than the cleanest direction in space holds."""
    dmrs, y_pilots = allocation.dmrs, allocation.grid[None].take(allocation.dmrs.pilot_symbols, axis=2)
    return bool(drowned(dmrs, y_pilots, _noise(dmrs, y_pilots))[0].any())


def weigh_pilots(dmrs: DmrsLayout, grids: np.ndarray, with_data: bool) -> Evidence:
    """`grids` is [frame, antenna, symbol, subcarrier]. One DMRS symbol shows a frequency only `with_data`."""
    y_pilots = grids.take(dmrs.pilot_symbols, axis=2)
    received = np.mean(np.abs(y_pilots) ** 2, axis=(2, 3)) + np.float32(1e-30)
    evening = received[..., None, None] ** -0.5
    y = grids.take(dmrs.data_symbols, axis=2) * evening if with_data else None
    even = y_pilots * evening
    offsets = find_offsets(dmrs, even, y, True, _noise(dmrs, even))
    paths, surprise = _paths(dmrs, y_pilots, offsets), _surprise(dmrs, _in_directions(dmrs, grids), offsets)
    profile, widest = np.mean(np.abs(paths) ** 2, axis=3), _windows(paths.shape[4])[:, -1]
    floor = profile[..., ~widest].mean(axis=3)
    powers = (profile @ widest - floor * widest.sum()) / (len(widest) * dmrs.value**2)
    return Evidence(surprise, powers.mean(axis=2), np.mean(powers / received[:, None], axis=2), offsets)


def evidence_of(allocations: Sequence[Allocation], with_data: bool = False) -> list[Evidence]:
    """For each, of its streams alone. Those with one layout are weighed together."""
    found: dict[int, Evidence] = {}
    for dmrs in dict.fromkeys(each.dmrs for each in allocations):
        places = [place for place, each in enumerate(allocations) if each.dmrs == dmrs]
        together = weigh_pilots(dmrs, np.stack([allocations[place].grid for place in places]), with_data)
        found |= {place: together.of_frame(frame) for frame, place in enumerate(places)}
    return [found[place] for place in range(len(allocations))]


def total_surprise(found: Sequence[Evidence]) -> float:
    """Of many allocations. None counts for so much that it could outvote all the others."""
    return float(sum(np.minimum(each.surprise, 5 * SURE).sum() for each in found))


def is_convincing(found: Sequence[Evidence]) -> bool:
    """Even after a search has picked the best of very many places."""
    return total_surprise(found) > 2 * SURE + 0.3 * sum(len(each.surprise) for each in found)
