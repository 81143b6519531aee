"""The Eb/N0 at which a receiver reaches a target BLER."""

import itertools
import math
from collections.abc import Callable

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


def find_threshold(
    simulator: Simulator, target: float, stopping: Stopping, guess: float = 0, rough: bool = False
) -> tuple[Estimate | None, list[Point]]:
    """Bracket the target with few frames, then measure the bracket to `stopping`. Also gives those points.

    Where the interval reaches well past them, a point is added there, unless a `rough` interval will do.
    """
    glance = Stopping(0.3, min(100, stopping.min_frames), min(stopping.max_frames, math.ceil(20 / target)))
    points: dict[float, Point] = {}

    def seems_above(level: float) -> bool:
        point = simulator.point(level, glance, decided_against=target)
        return point.above(target)

    def is_above(level: float) -> bool:
        points[level] = point = simulator.point(level, stopping)
        return point.above(target)

    step = _SPACING
    bracket = _bracket(seems_above, round(guess / step) * step, step)
    while bracket and step > _FINEST_SPACING:
        left, right = (simulator.point(level, glance) for level in bracket)
        if right.block_errors and left.bler_low < _STEEPEST * right.bler_high:
            break
        step /= 2
        bracket = _bracket(seems_above, bracket[0], step)
    while bracket and _SPACING <= step < _WIDEST_SPACING:
        left, right = (simulator.point(level, Stopping.exactly(glance.max_frames)) for level in bracket)
        if right.upper_bound or left.bler > _FLATTEST * right.bler:
            break
        step *= 2
        bracket = _bracket(seems_above, bracket[0] // step * step, step)
    if bracket:
        _bracket(is_above, bracket[0], step)
    for widening in range(0 if rough else _WIDENINGS):
        if (estimate := crossing(points.values(), target)) is None:
            break
        for end, outward, bound in ((min(points), -1, estimate.low), (max(points), 1, estimate.high)):
            if outward * (bound - end) > step / 2 and not (outward > 0 and points[end].upper_bound):
                is_above(end + outward * step * 2**widening)
    estimate = crossing(points.values(), target)
    if not rough:
        _warn_if_vague(estimate, target, list(points.values()))
    return estimate, sorted(points.values(), key=lambda point: point.at)


def _warn_if_vague(estimate: Estimate | None, target: float, points: list[Point]) -> None:
    if estimate is None and all(point.above(target) for point in points):
        return
    if estimate is None or max(estimate.high - estimate.value, estimate.value - estimate.low) > _VAGUE_DB:
        log.warning(
            "%d frames a point are too few to %s where the BLER crosses %g%%; ask for more",
            max(point.frames for point in points),
            "bound" if estimate else "find",
            100 * target,
        )


def trace_curve(
    simulator: Simulator, target: float, stopping: Stopping, guess: float = 0
) -> tuple[Estimate | None, list[Point]]:
    """The threshold, and a curve around it from 20 times the target BLER to a fifth of it."""
    threshold, bracket = find_threshold(simulator, target, stopping, guess)
    rough = Stopping(max(stopping.precision, 0.25), 200, min(stopping.max_frames, math.ceil(150 / target)))
    if threshold is None:
        return None, bracket or [simulator.point(float(level), rough) for level in range(-10, 41, 10)]
    spacing = min(b.at - a.at for a, b in itertools.pairwise(bracket))
    points, step = list(bracket), min(2 * spacing, _WIDEST_SPACING)
    while points[0].bler < min(20 * target, 0.9) and len(points) < 10:
        points.insert(0, simulator.point(points[0].at - step, rough))
    while points[-1].block_errors and points[-1].bler > target / 5 and points[-1].at < threshold.value + 5:
        points.append(simulator.point(points[-1].at + step, rough))
    return threshold, points


def waterfall(simulator: Simulator) -> float:
    """Roughly where the BLER is 10%, for commands that look at one level."""
    found, _ = find_threshold(simulator, 0.1, Stopping.exactly(200), rough=True)
    if found is None:
        raise InputError("this receiver does not reach 10% BLER, so say where to look (--ebno or --snr)")
    return round(found.value, 1)
