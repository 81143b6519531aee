"""Where an integer receiver keeps its values, and what its exchange reads: for its costs and its C model.

Nothing here depends on the weights: one that happens to be zero keeps its multiplication and its buffer.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from duidd.core.air.block_map import BlockMap, RateMatchedMap
from duidd.core.compiler.integer import mixing
from duidd.core.compiler.integer.mixing import Source
from duidd.core.compiler.integer.program import Level, Port
from duidd.core.graph.integer_stages import llrs_read_by
from duidd.core.graph.integers import IntegerStage
from duidd.core.graph.stages import Stage
from duidd.core.link.link import Link
from duidd.core.maths.tanner import TannerGraph

Sources = Mapping[str, Sequence[Source]]  # by the name of a mix in `BoundStage`
Origin = tuple[int, str]  # the number of the stage that wrote some LLRs, and their kind
_OF_THE_OBSERVATION = {
    Port.BLOCK_STORE: "block_store",
    Port.ELEMENT_STORE: "element_store",
    Port.GAIN: "gains",
}


def is_all_integer(stages: Sequence[Stage]) -> bool:
    """From the first detector on, whatever refiners stand before that."""
    return not any(stage.refiners for stage in stages[1:]) and all(
        stage.integers and (not stage.decoder or (stage.fixed_point and stage.decoder.place.code.graph))
        for stage in stages
    )


@functools.lru_cache(maxsize=64)
def sources_in(stage: Stage) -> Sources:
    """The LLRs that each of the stage's weighted sums can depend on. The first stage has no history."""
    if not stage.exchange:
        return {"decoder_input": [mixing.EXTRINSIC]} if stage.detector else {}
    prior, to_decoder = llrs_read_by(stage.exchange)
    return {
        "opening": prior * (stage.number > 1),
        "renewed": prior * (stage.turns > 1),
        "decoder_input": [source for source in to_decoder if stage.number > 1 or source[1] is None],
    }


def exchange_products(stage: Stage, owners: np.ndarray) -> int:
    """The multiplications for one bit of all streams. The last turn's users need no new prior."""
    if not stage.detector:  # the last input goes to this decoder's step
        return len(owners)
    counts = {name: len(sources) for name, sources in sources_in(stage).items()}
    renewed = np.count_nonzero(owners < (stage.turns - 1) * (stage.group or 0))
    return int(sum(count * (renewed if name == "renewed" else len(owners)) for name, count in counts.items()))


@functools.lru_cache(maxsize=32)
def _most_repeats(block_map: BlockMap) -> int:
    if not isinstance(block_map, RateMatchedMap):
        return 1
    return int(np.bincount(block_map.places[0][block_map.carries_bit]).max())


class Datapath:
    """Of stages that are `is_all_integer`. A stage's LLRs take the place of earlier ones that nothing needs.

    Attributes:
        symbols, coherence_blocks: The elements in a block, and the blocks in a frame.
        llr_bits: The width of each buffer of LLRs, by its name.
    """

    def __init__(self, stages: Sequence[Stage], link: Link, sources: Sequence[Sources] | None = None) -> None:
        self._stages, self._link = stages, link
        self._integers = [cast(IntegerStage, stage.integers) for stage in stages]
        self.intakes = [each.intake for each in self._integers if each.takes_in]
        self.symbols = self.intakes[0].front.symbols
        self.coherence_blocks = link.shape.resource_elements // self.symbols
        self.llr_bits = {"prior": max(each.front.bits for each in self.intakes)}
        self._homes: dict[Origin, str] = {}
        needed_until: dict[Origin, int] = {}
        for stage, own in zip(stages, sources or map(sources_in, stages), strict=True):
            for mix, read in own.items():
                for origin in (self._origin(stage, mix, source) for source in read):
                    needed_until[origin] = max(needed_until.get(origin, 0), stage.number - (mix == "opening"))
        for stage, integers in zip(stages, self._integers, strict=True):
            taken = {
                home for origin, home in self._homes.items() if needed_until.get(origin, 0) >= stage.number
            }
            for kind, (bits, _) in integers.units[-1]._asdict().items():
                names = kind, *(f"{kind}_{count}" for count in range(2, len(stages) + 1))
                origin = self._origin(stage, "", (kind, None))
                home = self._homes.setdefault(origin, next(name for name in names if name not in taken))
                self.llr_bits[home] = max(self.llr_bits.get(home, 0), bits)

    def _origin(self, stage: Stage, mix: str, source: Source) -> Origin:
        kind, place = source
        history = [*range(1, stage.number - 1), stage.number - (mix != "renewed")]
        number = stage.number if place is None else history[place]
        while kind == "extrinsic" and not self._stages[number - 1].detector:
            number -= 1
        return number, kind

    def buffer_of(self, stage: Stage, source: Source, mix: str = "") -> str:
        """The name of the buffer that has these LLRs. A source without a place is the stage's own."""
        return "prior" if source == mixing.PRIOR else self._homes[self._origin(stage, mix, source)]

    def rows_of(self, port: Port) -> int:
        """The most that an observation's program puts out."""
        rows = max(sum(each.port is port for each in intake.outputs) for intake in self.intakes)
        return rows if port is Port.GAIN else max(rows, 1)

    def words(self) -> dict[str, tuple[int, int]]:
        """By buffer: how many values it holds, and their bits."""
        shape, found = self._link.shape, dict[str, tuple[int, int]]()

        def add(name: str, port: Port, rows: int, bits: int) -> None:
            places = shape.resource_elements if port.level is Level.ELEMENT else self.coherence_blocks
            found.update({name: (rows * places, bits)} if rows else {})

        for number, front in enumerate((each.front for each in self.intakes), 1):
            for port, rows, bits in (
                (Port.SAMPLES, 2 * front.antennas, front.input_bits),
                (Port.CHANNEL, 2 * front.antennas * front.streams, front.input_bits),
                (Port.NOISE, 1, front.bits),
                (Port.ERROR, int(front.estimated), front.bits),
                (Port.WHITENER, 2 * front.antennas**2 * front.coloured, front.bits),
            ):
                add(port.name.lower() + f"_{number}" * (number > 1), port, rows, bits)
        for port, name in _OF_THE_OBSERVATION.items():
            add(name, port, self.rows_of(port), self.llr_bits["prior"])
        found |= {name: (shape.users * shape.n, bits) for name, bits in self.llr_bits.items()}
        return found | self._words_of_decoders()

    def _words_of_decoders(self) -> dict[str, tuple[int, int]]:
        formats = [stage.fixed_point for stage in self._stages if stage.fixed_point]
        message, given, posterior, _ = map(max, zip(*formats, strict=True))
        graphs = {each: cast(TannerGraph, each.code.graph) for each in self._link.maps}
        variables = sum(each.code_blocks * graph.variable_count for each, graph in graphs.items())
        sent = max(each.code_blocks // len(each.users) * len(graph.sent) for each, graph in graphs.items())
        degree = max(int(np.bincount(graph.base_edges[:, 1]).max()) for graph in graphs.values())
        return {
            "combined": (sent, given + (max(map(_most_repeats, graphs)) - 1).bit_length()),
            "block_inputs": (variables, given),
            "block_posteriors": (variables, posterior),
            "messages": (sum(each.code_blocks * graph.edge_count for each, graph in graphs.items()), message),
            "sums": (max(graph.variable_count for graph in graphs.values()), posterior + degree.bit_length()),
        }
