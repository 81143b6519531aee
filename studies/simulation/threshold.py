"""The Eb/N0 at which a receiver reaches a target BLER."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.statistics import Point

SEARCHED_DB = (-40.0, 60.0)
_FINEST_SPACING, _SPACING, _WIDEST_SPACING = 1 / 32, 0.5, 2.0
_FLATTEST, _STEEPEST = (
    1.35,
    4,
)  # BLER ratios across a bracket: flatter hides the slope, steeper hides the bend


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


def crossing(points: Iterable[Point], target: float) -> Estimate | None:
    """Log-linear interpolation between the last two points with errors that bracket `target`.

    The points share frames, so their intervals are taken to move together, and the slope turns the
    interval of the BLER into one of Eb/N0.
    """
    measured = sorted((point for point in points if point.block_errors), key=lambda point: point.ebno_db)
    brackets = [
        (a, b) for a, b in itertools.pairwise(measured) if a.bler >= target >= b.bler and a.bler > b.bler
    ]
    if not brackets:
        return None
    left, right = brackets[-1]
    fall, width = math.log(left.bler / right.bler), right.ebno_db - left.ebno_db
    share = math.log(left.bler / target) / fall

    def shifted(at_left: float, at_right: float) -> float:
        excess = (1 - share) * math.log(at_left / left.bler) + share * math.log(at_right / right.bler)
        return left.ebno_db + width * (share + excess / fall)

    return Estimate(
        left.ebno_db + width * share,
        shifted(left.bler_low, right.bler_low),
        shifted(left.bler_high, right.bler_high),
    )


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
    simulator: Simulator, target: float, stopping: Stopping, guess: float = 0
) -> tuple[Estimate | None, list[Point]]:
    """Bracket the target with few frames, then measure the bracket to `stopping`. Also gives those points."""
    glance = Stopping(0.3, min(100, stopping.min_frames), min(stopping.max_frames, math.ceil(20 / target)))
    points: dict[float, Point] = {}

    def seems_above(ebno_db: float) -> bool:
        point = simulator.point(ebno_db, glance, decided_against=target)
        return point.block_errors > target * point.blocks

    def is_above(ebno_db: float) -> bool:
        points[ebno_db] = point = simulator.point(ebno_db, stopping)
        return point.block_errors > target * point.blocks

    step = _SPACING
    bracket = _bracket(seems_above, round(guess / step) * step, step)
    while bracket and step > _FINEST_SPACING:
        left, right = (simulator.point(ebno_db, glance) for ebno_db in bracket)
        if right.block_errors and left.bler_low < _STEEPEST * right.bler_high:
            break
        step /= 2
        bracket = _bracket(seems_above, bracket[0], step)
    while bracket and _SPACING <= step < _WIDEST_SPACING:
        left, right = (simulator.point(ebno_db, Stopping.exactly(glance.max_frames)) for ebno_db in bracket)
        if left.block_errors > _FLATTEST * right.block_errors:
            break
        step *= 2
        bracket = _bracket(seems_above, bracket[0] // step * step, step)
    if bracket:
        _bracket(is_above, bracket[0], step)
    found = sorted(points.values(), key=lambda point: point.ebno_db)
    return crossing(found, target), found


def trace_curve(
    simulator: Simulator, target: float, stopping: Stopping, guess: float = 0
) -> tuple[Estimate | None, list[Point]]:
    """The threshold, and a curve around it from 20 times the target BLER to a fifth of it."""
    threshold, bracket = find_threshold(simulator, target, stopping, guess)
    rough = Stopping(max(stopping.precision, 0.25), 200, min(stopping.max_frames, math.ceil(150 / target)))
    if threshold is None:
        return None, bracket or [simulator.point(float(ebno_db), rough) for ebno_db in range(-10, 41, 10)]
    points, step = list(bracket), min(2 * (bracket[1].ebno_db - bracket[0].ebno_db), _WIDEST_SPACING)
    while points[0].bler < min(20 * target, 0.9) and len(points) < 10:
        points.insert(0, simulator.point(points[0].ebno_db - step, rough))
    while (
        points[-1].block_errors and points[-1].bler > target / 5 and points[-1].ebno_db < threshold.value + 5
    ):
        points.append(simulator.point(points[-1].ebno_db + step, rough))
    return threshold, points
