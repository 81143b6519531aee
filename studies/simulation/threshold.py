"""The Eb/N0 at which a receiver reaches a target BLER."""

import itertools
import math
from collections.abc import Callable

from duidd.core.link.link import Supply
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.simulation.crossing import SEARCHED_DB, Estimate, crossing
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.statistics import Point

_FINEST_SPACING, _SPACING, _WIDEST_SPACING = 1 / 32, 0.5, 2.0
_FLATTEST, _STEEPEST = 1.35, 4  # BLER ratios across a bracket: flatter hides the slope, steeper the bend
_WIDENINGS = 3
_VAGUE_DB = 2.0


def _bracket(above: Callable[[float], bool], start: float, step: float) -> tuple[float, float] | None:
    """Two values `step` apart, the BLER above target at the first alone: widen, then bisect."""
    near, direction, stride = start, 1 if above(start) else -1, step
    while True:
        far = min(max(near + direction * stride, SEARCHED_DB[0]), SEARCHED_DB[1])
        if far == near:
            return None
        if above(far) != (direction == 1):
            break
        near, stride = far, stride * 2 if near != start else stride
    low, high = sorted((near, far))
    while high - low > step:
        middle = low + step * round((high - low) / step / 2)
        low, high = (middle, high) if above(middle) else (low, middle)
    return low, high


class _Search:
    """A *bracket* is two levels a `step` apart, with the BLER above the target at the first alone."""

    def __init__(self, simulator: Simulator, target: float, stopping: Stopping) -> None:
        self._simulator, self._target, self._stopping = simulator, target, stopping
        most = min(stopping.max_frames, math.ceil(20 / target))
        self._glance = Stopping(0.3, min(100, stopping.min_frames), most)
        self.points: dict[float, Point] = {}  # those that were measured in full
        self.step = _SPACING

    def _seems_above(self, level: float) -> bool:
        return self._simulator.point(level, self._glance, decided_against=self._target).above(self._target)

    def _is_above(self, level: float) -> bool:
        point = self._simulator.point(level, self._stopping)
        self.points[point.at] = point
        return point.above(self._target)

    def _too_steep(self, bracket: tuple[float, float]) -> bool:
        left, right = (self._simulator.point(level, self._glance) for level in bracket)
        return not right.block_errors or left.bler_low >= _STEEPEST * right.bler_high

    def _too_flat(self, bracket: tuple[float, float]) -> bool:
        frames = Stopping.exactly(self._glance.max_frames)
        left, right = (self._simulator.point(level, frames) for level in bracket)
        return not right.upper_bound and left.bler <= _FLATTEST * right.bler

    def measure_bracket(self, guess: float) -> None:
        """Find it with few frames, fit its step to the curve's slope, and then measure it in full."""
        guess = min(guess, self._simulator.axis.ceiling)
        bracket = _bracket(self._seems_above, round(guess / self.step) * self.step, self.step)
        while bracket and self.step > _FINEST_SPACING and self._too_steep(bracket):
            self.step /= 2
            bracket = _bracket(self._seems_above, bracket[0], self.step)
        while bracket and _SPACING <= self.step < _WIDEST_SPACING and self._too_flat(bracket):
            self.step *= 2
            bracket = _bracket(self._seems_above, bracket[0] // self.step * self.step, self.step)
        if bracket:
            _bracket(self._is_above, bracket[0], self.step)

    def cover(self, estimate: Estimate, reach: float) -> None:
        """Add a point `reach` dB beyond the outermost, on each side where the interval goes well past it."""
        lowest, highest = min(self.points), max(self.points)
        if lowest - estimate.low > self.step / 2:
            self._is_above(lowest - reach)
        if estimate.high - highest > self.step / 2 and not self.points[highest].upper_bound:
            self._is_above(highest + reach)


def find_threshold(
    simulator: Simulator, target: float, stopping: Stopping, guess: float = 0, rough: bool = False
) -> tuple[Estimate | None, list[Point]]:
    """Where the BLER crosses `target`, and the points that this rests on.

    Where the interval reaches well past them, points are added, unless a `rough` interval will do.
    """
    search = _Search(simulator, target, stopping)
    search.measure_bracket(guess)
    for widening in range(0 if rough else _WIDENINGS):
        if estimate := crossing(search.points.values(), target):
            search.cover(estimate, search.step * 2**widening)
    points = sorted(search.points.values(), key=lambda point: point.at)
    estimate = crossing(points, target)
    if not rough:
        _warn_if_vague(estimate, target, points, simulator.supply)
    return estimate, points


def _warn_if_vague(
    estimate: Estimate | None, target: float, points: list[Point], supply: Supply | None
) -> None:
    if estimate is None and all(point.above(target) for point in points):
        return
    if estimate is None or max(estimate.high - estimate.value, estimate.value - estimate.low) > _VAGUE_DB:
        most = f"{max(point.frames for point in points)} frames a point"
        log.warning(
            "%s are too few to %s where the BLER crosses %g%%; %s",
            f"the recording's {supply.independent} slots for this" if supply else most,
            "bound" if estimate else "find",
            100 * target,
            "record more, or raise the target" if supply else "ask for more",
        )


def trace_curve(
    simulator: Simulator, target: float, stopping: Stopping, guess: float = 0
) -> tuple[Estimate | None, list[Point]]:
    """The threshold, and a curve around it from 20 times the target BLER to a fifth of it."""
    threshold, bracket = find_threshold(simulator, target, stopping, guess)
    return threshold, curve_around(simulator, target, stopping, threshold, bracket)


def curve_around(
    simulator: Simulator, target: float, stopping: Stopping, threshold: Estimate | None, bracket: list[Point]
) -> list[Point]:
    """The points that a threshold rests on, with rougher ones on both sides."""
    rough = Stopping(max(stopping.precision, 0.25), 200, min(stopping.max_frames, math.ceil(150 / target)))
    if threshold is None:
        levels = dict.fromkeys(min(float(level), simulator.axis.ceiling) for level in range(-10, 41, 10))
        return bracket or [simulator.point(level, rough) for level in levels]
    spacing = min(b.at - a.at for a, b in itertools.pairwise(bracket))
    points, step = list(bracket), min(2 * spacing, _WIDEST_SPACING)
    while points[0].bler < min(20 * target, 0.9) and len(points) < 10:
        points.insert(0, simulator.point(points[0].at - step, rough))
    farthest = min(threshold.value + 5, simulator.axis.ceiling)
    while points[-1].block_errors and points[-1].bler > target / 5 and points[-1].at < farthest:
        points.append(simulator.point(points[-1].at + step, rough))
    return points


def waterfall(simulator: Simulator) -> float:
    """Roughly where the BLER is 10%, for commands that look at one level. A recording stays as it is."""
    if simulator.axis.as_recorded:
        return simulator.axis.ceiling
    found, _ = find_threshold(simulator, 0.1, Stopping.exactly(200), rough=True)
    if found is None:
        raise InputError("this receiver does not reach 10% BLER, so say where to look (--ebno or --snr)")
    return round(found.value, 1)
