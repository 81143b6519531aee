"""A link together with the means to compute on it: what every study starts from."""

import functools
from collections.abc import Iterable
from dataclasses import astuple, dataclass, replace
from typing import Any

from duidd.core.engines import ENGINES
from duidd.core.graph.costs import ReceiverCost
from duidd.core.graph.cycles import Hardware, TimedCost, timing
from duidd.core.graph.engine import Batching, Engine
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights, as_lists
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.build import make_link
from duidd.core.link.link import Link
from duidd.core.patterns.pattern import Pattern, defaults_of, parse_pattern
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.progress import log
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.radio.replay.link import RecordedLink
from duidd.studies.setup.shipped import ANY_UPLINK, shipped_paths
from duidd.studies.support import memory
from duidd.studies.support.stamps import block_stamp, link_stamp
from duidd.studies.support.workspace import Workspace


@dataclass(frozen=True)
class Bench:
    scenario: Scenario
    workspace: Workspace
    engine: str
    threads: int
    others: tuple[Scenario, ...] = ()  # further scenarios that one receiver is to serve
    hardware: Hardware | None = None  # on which `cost` counts cycles

    @functools.cached_property
    def link(self) -> Link:
        cache_dir = self.workspace.root / "cache"
        if self.scenario.recording:
            return RecordedLink(self.scenario, cache_dir, shipped_paths()[ANY_UPLINK], self.threads)
        return make_link(self.scenario, cache_dir)

    @functools.cached_property
    def each(self) -> list["Bench"]:
        """A bench for each scenario."""
        if not self.others:
            return [self]
        benches = [replace(self, scenario=scenario, others=()) for scenario in (self.scenario, *self.others)]
        vars(benches[0])["link"] = self.link
        return benches

    def cost(self, pattern: Pattern) -> ReceiverCost:
        """Each count at its largest over the scenarios."""
        receivers = [Receiver(pattern, bench.link) for bench in self.each]
        counts = map(max, zip(*(astuple(each.cost()) for each in receivers), strict=True))
        if self.hardware is None:
            return ReceiverCost(*counts)
        return TimedCost(*counts, cycles=max(timing(each.bill, self.hardware).cycles for each in receivers))

    def prepare(self) -> None:
        for bench in self.each:
            bench.link.prepare()

    def new_engine(self, shape: LinkShape | None = None) -> Engine:
        return ENGINES[self.engine](shape or self.link.shape)

    def receiver(self, pattern: str) -> Receiver:
        receiver = Receiver(parse_pattern(pattern, installed()), self.link)
        for text in {
            f"'{step.name}': {each}" for step in receiver.steps for each in step.warnings()
        } - self._warned:
            log.warning("%s", text)
            self._warned.add(text)
        return receiver

    @functools.cached_property
    def _warned(self) -> set[str]:
        return set()

    @property
    def wishes(self) -> Batching:
        """How its engine likes its frames."""
        return ENGINES[self.engine].batching

    def batching(self, receiver: Receiver, training: bool = False) -> tuple[int, int]:
        """Frames a batch, and the threads that memory allows."""
        return memory.batching(receiver, self.wishes, self.threads, training)

    def most_frames(self, receiver: Receiver) -> int:
        """The largest batch that a user may ask for."""
        return memory.most_frames(receiver, self.wishes, self.threads)

    @functools.cached_property
    def link_stamp(self) -> str:
        """The code and the data from which frames are drawn, this package's own included."""
        return digest([link_stamp(bench.link) for bench in self.each])

    @property
    def link_blocks(self) -> list[Block]:
        links = [bench.link for bench in self.each]
        return [
            block
            for link in links
            for block in (link.code, *link.channels, link.estimator, *link.blocks_on_air)
        ]

    def stamp(self, receiver: Receiver, others: Iterable[Block] = ()) -> str:
        """The code and the data behind any result of `receiver` here."""
        return digest([self.link_stamp, *map(block_stamp, [*receiver.steps, *others])])

    def identity(self, receiver: Receiver, others: Iterable[Block] = ()) -> dict[str, Any]:
        """All that results on this bench depend on. It holds no path, so it survives a move."""
        return {
            "scenario": self.scenario.describe(paths=False),
            "pattern": str(receiver.pattern),
            "engine": self.engine,
            "inputs": self.stamp(receiver, others),
        }

    def plugin_versions(self, receiver: Receiver) -> dict[str, str]:
        origins = {
            type(block): installed().origins[type(block)] for block in [*self.link_blocks, *receiver.steps]
        }
        return {
            f"{block.kind}.{block.name}": f"{origin.distribution} {origin.version}"
            for block, origin in origins.items()
        }

    def weights(self, receiver: Receiver, values: Values, **origin: Any) -> Weights:
        where = {"scenario_name": self.scenario.name, "scenario": self.scenario.describe()}
        blocks = {
            "defaults": defaults_of(receiver.pattern.steps()),
            "plugins": self.plugin_versions(receiver),
        }
        return Weights(str(receiver.pattern), as_lists(values), where | blocks | origin)
