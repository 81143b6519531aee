"""What a whole receiver costs, and the one way in which its steps' costs are added; see `docs/costs.md`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from duidd.core.graph.datapath import Datapath, exchange_products, is_all_integer
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.cost import WORD_BITS, Cost, whole_if_near
from duidd.core.interfaces.step import Step
from duidd.core.link.link import Link


@dataclass(frozen=True)
class ReceiverCost:
    """A whole pattern's work, in the worst case.

    Attributes:
        detector_mults: Real multiplications of the detectors and exchanges, for one coherence block.
        decoder_iterations: Of all stages. A sequence of rows counts as its share of the edges.
        decoder_edge_updates: For all users of a frame. A code with no Tanner graph has none.
        stages: Their number.
        decoder_operations: Of the decoders, for a frame.
        operations: Of all steps and the estimator, for a frame.
        latency_iterations: Decoder iterations on the critical path, with a decoder for each user.
        memory_bits: Of the samples, the LLRs, the parameters and the steps' own buffers.
    """

    detector_mults: int
    decoder_iterations: float
    decoder_edge_updates: int
    stages: int
    decoder_operations: int = 0
    operations: int = 0
    latency_iterations: float = 0
    memory_bits: int = 0


@dataclass(frozen=True)
class Buffer:
    """A part of a receiver's memory.

    Attributes:
        name: What it holds.
        values: How many real numbers; None where a block states only its bits.
        bits: Of them all.
    """

    name: str
    values: int | None
    bits: int


class _Item(NamedTuple):
    """A line of the bill. Multiplications are for one coherence block of the link."""

    step: Step
    stage: Stage
    cost: Cost
    own_mults: float  # over all turns
    shared_mults: float  # of what this step is the first to need of its channel estimate
    own_weight: float = 1  # of such a multiplication among the operations: less for narrow words
    shared_weight: float = 1


def stated(step: Step) -> Cost:
    """With the defaults filled in: a decoder does min-sum, and holds its graph's messages and posteriors."""
    cost, graph = step.cost(), step.place.code.graph
    cost = replace(cost, decoder_operations=cost._decoder_operations())
    if cost.memory_bits is None:
        values = graph.edge_count + graph.variable_count if graph and step.kind == "decoder" else 0
        cost = replace(cost, memory_bits=step.link.users * values * WORD_BITS)
    return cost


def _over_maps(stage: Stage) -> Cost:
    """Its decoders work side by side, so all but their iterations add up."""
    costs = list(map(stated, stage.decoders))
    keys = "decoder_edge_updates", "decoder_operations", "operations", "memory_bits"
    sums: dict[str, Any] = {key: sum(getattr(each, key) for each in costs) for key in keys}
    return replace(costs[0], decoder_iterations=stage.decoder_iterations, **sums)


class Bill:
    """Each step's cost, with the work that steps share charged once for each channel estimate."""

    def __init__(self, stages: Sequence[Stage], link: Link) -> None:
        self.stages, self._link, self._shape = stages, link, link.shape
        transmitter = link.shape.transmitter
        once = (each.cost().operations for each in link.blocks_on_air if each not in transmitter.linear)
        self.estimation = link.estimator.cost().operations + sum(once)
        self._one_way = sum(each.cost().operations for each in transmitter.linear)  # to elements, or back
        self._on_air_bits = sum(each.cost().memory_bits or 0 for each in link.blocks_on_air)
        self._coherence_blocks = link.shape.resource_elements / link.shape.coherence  # in a frame
        self._items: list[_Item] = []
        paid: dict[str, float] = {}
        input_bits = None
        for stage in stages:
            converted_anew = stage.detector and stage.detector_words.input_bits != input_bits
            if stage.refiners or converted_anew:
                paid = {}
            if stage.detector:
                input_bits = stage.detector_words.input_bits
            for step in stage.steps:
                if stage.sorts or step is not stage.scheduler:
                    self._items.append(self._item(stage, step, paid))
                    paid |= self._items[-1].cost.shared

    def _item(self, stage: Stage, step: Step, paid: Mapping[str, float]) -> _Item:
        cost = _over_maps(stage) if step is stage.decoder else self._with_waveforms(step, stated(step))
        blocks = self._shape.coherence / step.link.coherence  # more after a refiner that follows the symbols
        if stage.integers and step.kind != "refiner":
            return self._in_integers(stage, step, cost, blocks)
        calls = stage.turns if step is stage.detector and not cost.all_turns else 1
        unpaid = sum(count - paid.get(name, 0) for name, count in cost.shared.items())
        return _Item(step, stage, cost, blocks * calls * cost.detector_mults, blocks * unpaid)

    def _in_integers(self, stage: Stage, step: Step, cost: Cost, blocks: float) -> _Item:
        """What its programs and sums do, in place of what the steps state. The sums go to one of them."""
        integers, shape = stage.integers, self._shape
        assert integers
        sums = exchange_products(stage, self._link.owners) * shape.coherence * shape.bits_per_symbol
        if step is stage.detector:
            own, shared = integers.own_multiplications(stage.group), integers.shared_multiplications()
            mults, weighed = blocks * own.number + sums, blocks * own.weighed + sums * integers.weight
            weights = weighed / mults, shared.weighed / (shared.number or 1)
            return _Item(step, stage, Cost(), mults, blocks * shared.number, *weights)
        own_cost = cost if step is stage.decoder else Cost()
        return _Item(step, stage, own_cost, 0 if stage.detector else sums, 0, integers.weight)

    def _with_waveforms(self, step: Step, cost: Cost) -> Cost:
        """What the link's waveforms add to a detector or a refiner, whatever its plugin."""
        place, streams, symbols = step.place, step.link.users, step.link.coherence
        if step.kind == "refiner":
            return replace(cost, operations=cost.operations + self._one_way * (place.stage > 1))
        if step.kind != "detector":
            return cost
        to_elements = (place.stage > 1) + 1 - 1 / place.turns if cost.all_turns else place.has_prior
        mults = (1 + to_elements) * self._one_way * symbols / step.link.resource_elements
        shrinking = {"distortion": 6 * streams**3 + 4 * streams**2 * (1 + symbols)}  # see `docs/costs.md`
        shared = {**cost.shared, **shrinking} if self._shape.transmitter.distorting else cost.shared
        return replace(cost, detector_mults=cost.detector_mults + mults, shared=shared)

    def operations(self, frames: Sequence[float], shares: Mapping[Step, float]) -> float:
        """Of a pass in which `frames[i]` reached stage i, and each step did the work of `shares` frames."""
        total = self.estimation * frames[0]
        for step, stage, cost, own_mults, shared_mults, own_weight, shared_weight in self._items:
            own = (
                self._coherence_blocks * own_mults * own_weight
                + cost.operations
                + (cost.decoder_operations or 0)
            )
            total += own * shares.get(step, 0)
            total += self._coherence_blocks * shared_mults * shared_weight * frames[stage.number - 1]
        return total

    def total(self, parameters: int, as_printed: bool = False) -> ReceiverCost:
        """`as_printed` counts multiplications as the paper's Table I does."""
        items, costs = self._items, [item.cost for item in self._items]
        mults = sum(item.own_mults + item.shared_mults - as_printed * item.cost.misprint for item in items)
        one_whole_frame = [1] * len(self.stages), {item.step: 1 for item in items}
        latency = sum(_in_series(item.stage) * item.cost.decoder_iterations for item in items)
        return ReceiverCost(
            detector_mults=round(mults),
            decoder_iterations=whole_if_near(sum(cost.decoder_iterations for cost in costs)),
            decoder_edge_updates=sum(cost.decoder_edge_updates for cost in costs),
            stages=len(self.stages),
            decoder_operations=round(sum(cost.decoder_operations or 0 for cost in costs)),
            operations=round(self.operations(*one_whole_frame)),
            latency_iterations=whole_if_near(latency),
            memory_bits=sum(each.bits for each in self.buffers(parameters)),
        )

    def arithmetic_of(self, stage: Stage) -> tuple[int, int]:
        """A frame's operations in the stage's refiners, and in its other steps before the decoder."""
        refining = detecting = 0.0
        for step, _, cost, own_mults, shared_mults, *_ in (
            item for item in self._items if item.stage is stage
        ):
            count = self._coherence_blocks * (own_mults + shared_mults)
            count += cost.operations * (step.kind != "decoder")
            refining += count * (step.kind == "refiner")
            detecting += count * (step.kind != "refiner")
        return round(refining), round(detecting)

    def buffers(self, parameters: int) -> list[Buffer]:
        """An all-integer receiver has those of its C model. Any other has each kind's largest step's too."""
        own = {"waveforms_and_impairments": self._on_air_bits}
        for item in self._items:
            own[item.step.kind] = max(own.get(item.step.kind, 0), item.cost.memory_bits or 0)
        if is_all_integer(self.stages):
            words, own["decoder"] = Datapath(self.stages, self._link).words(), 0
        else:
            words = self._words(parameters)
        buffers = [Buffer(name, values, values * bits) for name, (values, bits) in words.items()]
        return buffers + [Buffer(name, None, round(bits)) for name, bits in own.items() if bits]

    def _words(self, parameters: int) -> dict[str, tuple[int, int]]:
        """How many values the buffers around the steps hold, and their bits."""
        shape, detecting = self._shape, [stage for stage in self.stages if stage.detector]
        coherence = min(stage.detector.link.coherence for stage in detecting if stage.detector)
        by_element = 2 * shape.resource_elements  # real values of an antenna, or of a stream
        by_matrix = by_element // coherence * shape.users
        sample_bits = max(stage.detector_words.input_bits or WORD_BITS for stage in detecting)
        formats = [stage.fixed_point for stage in self.stages if stage.decoder]
        llr_bits = max(
            ((each.input_bits, each.posterior_bits) if each else (WORD_BITS,) * 2 for each in formats),
            key=sum,
        )
        return {
            "samples": (by_element * shape.antennas, sample_bits),
            "channel": (by_matrix * shape.antennas, sample_bits),
            "gram": (by_matrix * shape.users, WORD_BITS),
            "matched": (by_element * shape.users, WORD_BITS),
            "decoder_input": (shape.users * shape.n, llr_bits[0]),
            "posterior": (shape.users * shape.n, llr_bits[1]),
            "parameters": (parameters, WORD_BITS),
        }


def _in_series(stage: Stage) -> int:
    """With no detector, a turn need not wait for the one before."""
    return stage.turns if stage.detector else 1
