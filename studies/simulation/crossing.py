"""Where measured points cross a target BLER, and how far off that may be."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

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

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Errors are added as if independent. Shared frames correlate them, so this errs on the wide side."""
        value = self.value - other.value
        below = math.hypot(self.value - self.low, other.high - other.value)
        return Estimate(
            value, value - below, value + math.hypot(self.high - self.value, other.value - other.low)
        )

    def __str__(self) -> str:
        return f"{self.value:+.2f} [{self.low:+.2f}, {self.high:+.2f}]"


def figures(estimate: Estimate | None) -> tuple[float | None, float | None, float | None]:
    """As three fields of a result."""
    return (estimate.value, estimate.low, estimate.high) if estimate else (None, None, None)


def crossing(points: Iterable[Point], target: float, advise: bool = False) -> Estimate | None:
    """Log-linear interpolation between the last two points with errors that bracket `target`.

    The interval runs between the crossings of the curve's lower and upper band, so it needs no slope unless
    it leaves the points. The curve's possible bend between the two is added on either side.
    """
    points = sorted(points, key=lambda point: point.ebno_db)
    measured = [point for point in points if point.block_errors]
    brackets = [
        (a, b) for a, b in itertools.pairwise(measured) if a.bler >= target >= b.bler and a.bler > b.bler
    ]
    if not brackets:
        return None
    left, right = brackets[-1]
    share = math.log(left.bler / target) / math.log(left.bler / right.bler)
    value = left.ebno_db + share * (right.ebno_db - left.ebno_db)
    bend = _bend_db(left, right, target, share)
    if advise and bend > _NOTICEABLE_DB:
        log.warning(
            "the points at %g and %g dB are far apart, so the Eb/N0 at the target may be %.2f dB off, "
            "which its interval includes; add points near %.1f dB, or leave out the list",
            *(left.ebno_db, right.ebno_db, bend, value),
        )
    slope = _least_slope([point for point in measured if target / 5 < point.bler < 5 * target], left, right)
    leftwards = [right, *(point for point in reversed(measured) if point.ebno_db <= left.ebno_db)]
    rightwards = [left, *(point for point in points if point.ebno_db >= right.ebno_db)]
    low = -_band_end([(-each.ebno_db, math.log(target / each.bler_low)) for each in leftwards], slope, bend)
    high = _band_end([(each.ebno_db, math.log(each.bler_high / target)) for each in rightwards], slope, bend)
    return Estimate(value, max(low, min(SEARCHED_DB[0], value)), min(high, max(SEARCHED_DB[1], value)))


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
        return (math.log(a.bler / b.bler) - error) / (b.ebno_db - a.ebno_db)

    return max(limit(left, right), limit(near[0], near[-1]) if len(near) > 2 else 0)


def _bend_db(left: Point, right: Point, target: float, share: float) -> float:
    """How far the curve may lie from the straight line: as far as a Gaussian waterfall through both points
    does, or one whose slope changes by a fifth for each factor of e.
    """
    start, goal, end = (
        NormalDist().inv_cdf(min(bler, 1 - 1e-12)) for bler in (left.bler, target, right.bler)
    )
    turning = share * (1 - share) * math.log(left.bler / right.bler) / 10
    return (right.ebno_db - left.ebno_db) * max(abs((start - goal) / (start - end) - share), turning)
