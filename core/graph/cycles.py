"""A frame's time on so many multipliers and check units; `docs/costs.md` states the model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from duidd.core.graph.costs import Bill, ReceiverCost, stated
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.cost import MIN_SUM_OPERATIONS
from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range


class Hardware(NamedTuple):
    """In a cycle, a multiplier does one real multiplication, and a check unit updates one edge."""

    multipliers: int
    check_units: int


def hardware_of(multipliers: int | None, check_units: int | None) -> Hardware | None:
    """None if neither is given."""
    require_range("multipliers", multipliers, 1, limits.HARDWARE_UNITS)
    require_range("check_units", check_units, 1, limits.HARDWARE_UNITS)
    if multipliers and check_units:
        return Hardware(multipliers, check_units)
    if multipliers or check_units:
        raise InputError("cycles need both 'multipliers' and 'check_units'")
    return None


@dataclass(frozen=True, kw_only=True)
class TimedCost(ReceiverCost):
    """With a frame's `cycles` on some hardware."""

    cycles: int


class Timing(NamedTuple):
    """A frame's cycles without early exit, and the counts behind them."""

    estimator_cycles: int = 0  # with the refiners'
    detector_cycles: int = 0  # with the exchanges' and the schedulers'
    decoder_cycles: int = 0
    multiplications: int = 0  # in `detector_cycles`; a division or a square root counts as one
    check_updates: int = 0

    @property
    def cycles(self) -> int:
        """No two steps overlap."""
        return self.estimator_cycles + self.detector_cycles + self.decoder_cycles


def _decoding(decoder: Decoder, side_by_side: int, units: int) -> Timing:
    """Of so many of its code blocks. A layered row has to wait for the last, so units may stand idle."""
    cost, blocks = stated(decoder), decoder.link.users
    updates = (cost.decoder_edge_updates or (cost.decoder_operations or 0) / MIN_SUM_OPERATIONS) / blocks
    cycles = side_by_side * updates / units
    if not isinstance(decoder, MessagePassing):
        return Timing(decoder_cycles=math.ceil(cycles))
    graph, rows = decoder._graph, decoder._visits
    passes = updates / sum(map(graph.edges_in, rows))
    checks = [side_by_side * graph.checks_in(row) for row in rows]
    if decoder.layered:
        degrees = (len(graph.rows[row]) for row in rows)
        cycles = passes * sum(d * math.ceil(count / units) for d, count in zip(degrees, checks, strict=True))
    return Timing(decoder_cycles=math.ceil(cycles), check_updates=round(passes * sum(checks)))


def _steps(bill: Bill, stage: Stage, hardware: Hardware) -> Iterator[Timing]:
    refining, detecting = bill.arithmetic_of(stage)
    yield Timing(estimator_cycles=math.ceil(refining / hardware.multipliers))
    yield Timing(detector_cycles=math.ceil(detecting / hardware.multipliers), multiplications=detecting)
    for decoder in stage.decoders:
        blocks = decoder.link.users
        group = stage.group if stage.group and decoder.place.turns > 1 else blocks
        for first in range(0, blocks, group):
            yield _decoding(decoder, min(group, blocks - first), hardware.check_units)


def timing(bill: Bill, hardware: Hardware) -> Timing:
    steps = [Timing(estimator_cycles=math.ceil(bill.estimation / hardware.multipliers))]
    steps += [step for stage in bill.stages for step in _steps(bill, stage, hardware)]
    return Timing(*map(sum, zip(*steps, strict=True)))
