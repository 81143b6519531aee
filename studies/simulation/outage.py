"""The outage probability: the BLER of an ideal joint receiver, with infinitely long Gaussian codes."""

import itertools

import numpy as np

from duidd.core.air.propagation import Propagation
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Link
from duidd.studies.simulation.crossing import SEARCHED_DB, Estimate, crossing
from duidd.studies.simulation.statistics import Counts, Point, summarize
from duidd.studies.support.threads import spans

MOST_USERS = 8  # every subset of the users is looked at
_SUBCARRIERS = 24  # over which a frame's mutual information is averaged
_FRAMES_AT_A_TIME, _STEP_DB = 200, 0.25


class Outage:
    """A set S of users can be decoded, with all others N as noise, if every part T of it has

    Σ rates of T ≤ I(T ∪ N) − I(N), where I(A) = log₂ det(1 + H_Aᴴ·C⁻¹·H_A).

    C is the covariance of noise and interferers. A user outside the largest such set is in outage.
    """

    def __init__(self, link: Link, frames: int, seed: int) -> None:
        self._link, self._frames = link, frames
        users = len(link.payloads)
        self._members = (np.arange(2**users)[:, None] >> np.arange(users)) & 1 > 0  # [subset, user]
        self._rates = self._members @ np.array(link.payloads) / link.pilots.carries_data.sum()
        batches = (
            link.screen(seed, Purpose.EVALUATE, np.array(span))[0]
            for span in spans(0, frames, _FRAMES_AT_A_TIME)
        )
        parts = [self._eigenvalues(_gram(way)) for way in batches]
        self._gains = [np.concatenate(each) for each in zip(*parts, strict=True)]

    def _eigenvalues(self, gram: np.ndarray) -> list[np.ndarray]:
        """For each subset of the users, [frame, subcarrier, stream]."""
        streams = (np.flatnonzero(members[self._link.owners]) for members in self._members)
        return [np.linalg.eigvalsh(gram[..., own[:, None], own]).clip(0) for own in streams]

    def _in_outage(self, level: float) -> np.ndarray:
        """bool [frame, user]. I is submodular, so N is the set with the least I(N) − Σ rates of N."""
        n0 = float(self._link.noise_variance(np.array(level)))
        information = np.stack([np.log2(1 + gains / n0).sum(axis=2).mean(axis=1) for gains in self._gains], 1)
        return np.asarray(self._members[(information - self._rates).argmin(axis=1)])

    def point(self, level: float) -> Point:
        numbers, weights = np.arange(self._frames), np.ones(self._frames, np.int64)
        counts = Counts.of(self._frames, self._link.payloads, numbers, weights, self._in_outage(level))
        return summarize(level, counts, self._link.axis)

    def curve(self, target_bler: float) -> tuple[Estimate | None, list[Point]]:
        low, high = SEARCHED_DB
        while high - low > _STEP_DB:
            middle = (low + high) / 2
            low, high = (middle, high) if self.point(middle).above(target_bler) else (low, middle)
        centre = round(low / _STEP_DB)
        points = [self.point((centre + step) * _STEP_DB) for step in (-8, -4, -2, -1, 0, 1, 2, 3, 6)]
        points = list(itertools.takewhile(lambda point: point.block_errors, points))
        return crossing(points, target_bler), points


def _gram(way: Propagation) -> np.ndarray:
    """Hᴴ·(C/N0)⁻¹·H on some subcarriers of the first symbol, [frame, subcarrier, stream, stream]."""
    stride = max(
        1, max(each.shape[4] for each in (way.users, way.interferers) if each is not None) // _SUBCARRIERS
    )
    h = way.users[:, :, :, 0, ::stride].transpose(0, 3, 2, 1)
    weighed = h
    if way.interferers is not None:
        others = way.interferers[:, :, :, 0, ::stride].transpose(0, 3, 2, 1)
        weighed = np.linalg.inv(np.eye(h.shape[2]) + others @ others.conj().swapaxes(2, 3)) @ h
    return np.asarray(h.conj().swapaxes(2, 3) @ weighed, np.complex64)
