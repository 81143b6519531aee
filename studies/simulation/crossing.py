"""Where measured points cross a target BLER, and how far off that may be."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from duidd.core.support.progress import log
from duidd.studies.simulation.statistics import Point

SEARCHED_DB = (-40.0, 60.0)
_NOTICEABLE_DB = 0.05
_NESTED = 0.9  # the share of a point's failures that are taken to recur at its left neighbour


@dataclass(frozen=True)
class Estimate:
    """A figure in dB and its 95% interval."""

    value: float
    low: float
    high: float
    # How each group of frames moves it, up to a factor. It pairs figures from the same frames.
    influence: Sequence[float] = field(default=(), compare=False, repr=False, metadata={"json": False})

    def __sub__(self, other: "Estimate") -> "Estimate":
        """The two intervals are combined with their correlation (the MOVER rule of Zou and Donner, 2008)."""
        value, together = self.value - other.value, _correlation(self.influence, other.influence)

        def reach(one: float, two: float) -> float:
            return math.sqrt(max(one**2 + two**2 - 2 * together * one * two, 0))

        below = reach(self.value - self.low, other.high - other.value)
        above = reach(self.high - self.value, other.value - other.low)
        return Estimate(value, value - below, value + above, blend([(1, self), (-1, other)]))

    def __neg__(self) -> "Estimate":
        return Estimate(-self.value, -self.high, -self.low, [-each for each in self.influence])

    def __str__(self) -> str:
        return f"{self.value:+.2f} [{self.low:+.2f}, {self.high:+.2f}]"


def blend(terms: Sequence[tuple[float, Estimate]]) -> tuple[float, ...]:
    """The influence on a weighted sum of figures."""
    if not all(np.any(each.influence) for _, each in terms):
        return ()
    parts = (
        weight * (each.high - each.low) * np.array(each.influence) / np.linalg.norm(each.influence)
        for weight, each in terms
    )
    return tuple(np.sum(list(parts), axis=0).tolist())


def _correlation(one: Sequence[float], other: Sequence[float]) -> float:
    """Taken one standard error low, since it is itself measured. Zero if either has no groups."""
    if not (np.any(one) and np.any(other)):
        return 0.0
    measured = min(float(np.corrcoef(one, other)[0, 1]), 1 - 1e-9)
    return max(0.0, math.tanh(math.atanh(max(measured, 0)) - (len(one) - 3) ** -0.5))


def influence(points: Iterable[Point], level: float) -> tuple[float, ...]:
    """On a crossing at `level`: each group's share of the errors of the two points around it."""
    measured = sorted((point for point in points if any(point.groups)), key=lambda point: point.at)
    for left, right in itertools.pairwise(measured):
        if left.at <= level <= right.at:
            share = (level - left.at) / (right.at - left.at)
            one, other = (
                np.array(each.groups) / sum(each.groups) - 1 / len(each.groups) for each in (left, right)
            )
            return tuple(((1 - share) * one + share * other).tolist())
    return ()


def figures(estimate: Estimate | None) -> tuple[float | None, float | None, float | None]:
    """As three fields of a result."""
    return (estimate.value, estimate.low, estimate.high) if estimate else (None, None, None)


def crossing(points: Iterable[Point], target: float, advise: bool = False) -> Estimate | None:
    """Log-linear interpolation between the last two points with errors that bracket `target`.

    The interval runs between the crossings of the curve's lower and upper band, so it needs no slope unless
    it leaves the points. The curve's possible bend between the two is added on either side.
    """
    points = sorted(points, key=lambda point: point.at)
    measured = [point for point in points if point.block_errors]
    brackets = [
        (a, b) for a, b in itertools.pairwise(measured) if a.bler >= target >= b.bler and a.bler > b.bler
    ]
    if not brackets:
        return None
    left, right = brackets[-1]
    share = math.log(left.bler / target) / math.log(left.bler / right.bler)
    value = left.at + share * (right.at - left.at)
    bend = _bend_db(left, right, target, share)
    if advise and bend > _NOTICEABLE_DB:
        log.warning(
            "the points at %g and %g dB are far apart, so the threshold may be %.2f dB off, "
            "which its interval includes; add points near %.1f dB, or leave out the list",
            *(left.at, right.at, bend, value),
        )
    slope = _least_slope([point for point in measured if target / 5 < point.bler < 5 * target], left, right)
    leftwards = [right, *(point for point in reversed(measured) if point.at <= left.at)]
    rightwards = [left, *(point for point in points if point.at >= right.at)]
    low = -_band_end([(-each.at, math.log(target / each.bler_low)) for each in leftwards], slope, bend)
    high = _band_end([(each.at, math.log(each.bler_high / target)) for each in rightwards], slope, bend)
    low, high = max(low, min(SEARCHED_DB[0], value)), min(high, max(SEARCHED_DB[1], value))
    return Estimate(value, low, high, influence([left, right], value))


def _band_end(band: Sequence[tuple[float, float]], slope: float, bend: float) -> float:
    """Where a band of (place, log of its excess over the target) first reaches zero.

    Curves fall, so no bend takes that past a point whose whole interval is beyond the target.
    """
    for (start, before), (stop, after) in itertools.pairwise(band):
        if after < 0:
            return min(start + (stop - start) * before / (before - after) + bend, stop)
    place, excess = band[-1]
    return place + bend + (excess / slope if slope > 0 else math.inf)


def _spread(point: Point) -> float:
    """Half the interval of log BLER."""
    return math.log(point.bler_high / point.bler_low) / 2


def _least_slope(near: Sequence[Point], left: Point, right: Point) -> float:
    """A lower limit on the fall of log BLER a dB.

    Frames that fail at one Eb/N0 mostly fail at a lower one.
    """

    def limit(a: Point, b: Point) -> float:
        shared = _spread(a) ** 2 * min(1, a.frames / b.frames) * _NESTED
        error = math.sqrt(max(_spread(a) ** 2 + _spread(b) ** 2 - 2 * shared, 0))
        return (math.log(a.bler / b.bler) - error) / (b.at - a.at)

    return max(limit(left, right), limit(near[0], near[-1]) if len(near) > 2 else 0)


def _bend_db(left: Point, right: Point, target: float, share: float) -> float:
    """How far the curve may lie from the straight line: as far as a Gaussian waterfall through both points
    does, or one whose slope changes by a fifth for each factor of e.
    """
    start, goal, end = (
        NormalDist().inv_cdf(min(bler, 1 - 1e-12)) for bler in (left.bler, target, right.bler)
    )
    turning = share * (1 - share) * math.log(left.bler / right.bler) / 10
    return (right.at - left.at) * max(abs((start - goal) / (start - end) - share), turning)
