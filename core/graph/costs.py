"""What a whole receiver costs, and the one way in which its steps' costs are added; see `docs/costs.md`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from duidd.core.graph.stages import Stage
from duidd.core.interfaces.cost import MIN_SUM_OPERATIONS, WORD_BITS, Cost
from duidd.core.interfaces.step import Step
from duidd.core.link.link import Link


@dataclass(frozen=True)
class ReceiverCost:
    """A whole pattern's work. Multiplications are for a coherence block, and the rest for a frame."""

    detector_mults: int
    decoder_iterations: int
    decoder_edge_updates: int
    stages: int
    decoder_operations: int = 0
    operations: int = 0
    latency_iterations: int = 0
    memory_bits: int = 0


class _Item(NamedTuple):
    step: Step
    stage: int  # counting from 0
    cost: Cost
    mults: float  # a coherence block of the link, over all turns
    shared: float  # likewise: what this step is the first to need of its channel estimate


def _stated(step: Step) -> Cost:
    """With the defaults filled in."""
    cost, graph = step.cost(), step.place.code.graph
    messages = (
        step.link.users * (graph.edge_count + graph.variable_count) * WORD_BITS * (step.kind == "decoder")
    )
    work = MIN_SUM_OPERATIONS * cost.decoder_edge_updates
    return replace(
        cost,
        decoder_operations=work if cost.decoder_operations is None else cost.decoder_operations,
        memory_bits=messages if cost.memory_bits is None else cost.memory_bits,
    )


def _over_users(decoders: Sequence[Step]) -> Cost:
    costs = list(map(_stated, decoders))
    keys = "decoder_edge_updates", "decoder_operations", "operations", "memory_bits"
    sums: dict[str, Any] = {key: sum(getattr(each, key) for each in costs) for key in keys}
    return replace(costs[0], **sums)


class Bill:
    def __init__(self, stages: Sequence[Stage], link: Link) -> None:
        self._stages, self._shape, self._items = stages, link.shape, list[_Item]()
        self._estimation = link.estimator.cost().operations
        self._blocks = link.shape.resource_elements / link.shape.coherence
        paid: dict[str, float] = {}
        input_bits = None
        for number, stage in enumerate(stages):
            converted_anew = stage.detector and stage.words.input_bits != input_bits
            paid, input_bits = (
                {} if stage.refiner or converted_anew else paid,
                stage.words.input_bits if stage.detector else input_bits,
            )
            for step in (step for step in stage.steps if stage.sorts or step is not stage.scheduler):
                cost = _over_users(stage.decoders) if step in stage.decoders else _stated(step)
                blocks = link.shape.coherence / step.link.coherence
                calls = stage.turns if step is stage.detector and not cost.all_turns else 1
                shared = sum(count - paid.get(name, 0) for name, count in cost.shared.items())
                self._items.append(
                    _Item(step, number, cost, blocks * calls * cost.detector_mults, blocks * shared)
                )
                paid |= cost.shared

    def operations(self, frames: Sequence[float], shares: Mapping[Step, float]) -> float:
        """Of a pass in which `frames[i]` reached stage i, and each step did the work of `shares` frames."""
        total = self._estimation * frames[0]
        for item in self._items:
            own = self._blocks * item.mults + item.cost.operations + (item.cost.decoder_operations or 0)
            total += own * shares.get(item.step, 0) + self._blocks * item.shared * frames[item.stage]
        return total

    def total(self, parameters: int, as_printed: bool = False) -> ReceiverCost:
        items, turns = self._items, [stage.turns if stage.detector else 1 for stage in self._stages]
        return ReceiverCost(
            detector_mults=round(
                sum(item.mults + item.shared - as_printed * item.cost.misprint for item in items)
            ),
            decoder_iterations=sum(item.cost.decoder_iterations for item in items),
            decoder_edge_updates=sum(item.cost.decoder_edge_updates for item in items),
            stages=len(self._stages),
            decoder_operations=round(sum(item.cost.decoder_operations or 0 for item in items)),
            operations=round(self.operations([1] * len(turns), {item.step: 1 for item in items})),
            latency_iterations=sum(turns[item.stage] * item.cost.decoder_iterations for item in items),
            memory_bits=round(self._memory_bits() + parameters * WORD_BITS),
        )

    def _memory_bits(self) -> float:
        """Samples, estimate, Gram matrix, matched filter, two LLRs a bit, and each kind's largest step."""
        shape = self._shape
        matrices = shape.resource_elements / min(
            each.detector.link.coherence for each in self._stages if each.detector
        )
        values = 2 * (shape.resource_elements + matrices * shape.users)  # for each antenna, and for each user
        inputs = max(each.words.input_bits or WORD_BITS for each in self._stages if each.detector)
        formats = [each.decoder.fixed_point for each in self._stages if each.decoder]
        llrs = max(each.input_bits + each.posterior_bits if each else 2 * WORD_BITS for each in formats)
        largest: dict[str, float] = {}
        for item in self._items:
            largest[item.step.kind] = max(largest.get(item.step.kind, 0), item.cost.memory_bits or 0)
        return (
            values * (shape.antennas * inputs + shape.users * WORD_BITS)
            + shape.users * shape.n * llrs
            + sum(largest.values())
        )
