"""A receiver's costs on stated hardware, as `cost` reports them."""

from dataclasses import dataclass, field

from duidd.core.graph.costs import Buffer, ReceiverCost
from duidd.core.graph.cycles import Hardware, TimedCost, timing
from duidd.core.graph.receiver import Receiver
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown, record_of


@dataclass(frozen=True, kw_only=True)
class HardwareCost(TimedCost, Shown):
    """One frame at a time, without early exit.

    Attributes:
        multipliers, check_units, clock_hz: As they were given.
        estimator_cycles, detector_cycles, decoder_cycles: The parts of `cycles`. Refiners count to the first.
        multiplications, check_updates: Of a frame. The first are those in `detector_cycles`.
        latency_s: From a frame's last sample to its bits; None without a clock.
        throughput_bps: All users' payload bits a second; likewise.
        memory: The parts of `memory_bits`.
    """

    multipliers: int
    check_units: int
    clock_hz: float | None
    estimator_cycles: int
    detector_cycles: int
    decoder_cycles: int
    multiplications: int
    check_updates: int
    latency_s: float | None
    throughput_bps: float | None
    memory: list[Buffer] = field(hash=False)

    def _table(self) -> Table:
        rows: list[list[Cell]] = [[each.name, each.values, each.bits] for each in self.memory]
        return Table(["buffer", "values", "bits"], rows)

    def _repr_html_(self) -> str:
        rows = [[key.replace("_", " "), value] for key, value in record_of(self).items()]
        return Table(["cost", "value"], rows).html() + self._table().html()


def on_hardware(
    receiver: Receiver, counts: ReceiverCost, hardware: Hardware, clock_hz: float | None
) -> HardwareCost:
    taken = timing(receiver.bill, hardware)
    seconds = clock_hz and taken.cycles / clock_hz
    return HardwareCost(
        **vars(counts) | hardware._asdict() | taken._asdict(),
        cycles=taken.cycles,
        clock_hz=clock_hz,
        latency_s=seconds,
        throughput_bps=sum(receiver.link.payloads) / seconds if seconds else None,
        memory=receiver.bill.buffers(receiver.parameters.count),
    )
