"""A link together with the means to compute on it: what every study starts from."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

from duidd.core.engines import ENGINES
from duidd.core.graph.costs import ReceiverCost
from duidd.core.graph.engine import Engine
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights, as_lists
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.build import make_link
from duidd.core.link.link import Link
from duidd.core.patterns.pattern import Pattern, defaults_of, parse_pattern
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.limits import memory_available
from duidd.core.support.progress import log, progress
from duidd.core.support.provenance import OWN_CODE, PACKAGE, digest, file_digest, files_digest
from duidd.core.support.sionna_versions import sionna_stamp
from duidd.registry.discovery import installed
from duidd.studies.recordings.archive import Archive, write_archive
from duidd.studies.recordings.cell import Cell, as_recorded
from duidd.studies.recordings.decoding import Decoded, Decoder
from duidd.studies.recordings.grants import Schedule
from duidd.studies.recordings.opening import Recorded, open_recording
from duidd.studies.recordings.replay import RecordedLink
from duidd.studies.setup.shipped import ANY_UPLINK, shipped_paths
from duidd.studies.support.workspace import Workspace

_BATCH_BYTES = 2**26  # with under half, threads queue for Python; over twice gains nothing
_ALL_BATCHES_BYTES = 2**29
_SLOTS_A_BATCH = 8  # of a recording; its clock is looked at once in each


@dataclass(frozen=True)
class Bench:
    scenario: Scenario
    workspace: Workspace
    engine: str
    threads: int
    others: tuple[Scenario, ...] = ()  # further scenarios that one receiver is to serve

    @functools.cached_property
    def link(self) -> Link:
        if self.scenario.recording:
            return RecordedLink(self.scenario, self.workspace.root / "cache", self._archive)
        return make_link(self.scenario, self.workspace.root / "cache")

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
        costs = [astuple(Receiver(pattern, bench.link).cost()) for bench in self.each]
        return ReceiverCost(*map(max, zip(*costs, strict=True)))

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

    def _frame_bytes(self, receiver: Receiver, training: bool) -> int:
        shape, stages = self.link.shape, len(receiver.stages)
        moving = any(step.link.time_varying for step in receiver.steps)
        places = shape.resource_elements if moving else shape.subcarriers
        floats = 2 * shape.resource_elements * (shape.antennas + 4 * shape.users)
        codes = [each.code for each in self.link.maps]
        edges = sum(code.link.users * (code.graph.edge_count if code.graph else 0) for code in codes)
        floats += shape.users * 4 * stages * shape.n + edges * (stages if training else 1)
        estimates = 1 + sum(len(stage.refiners) for stage in receiver.stages) * (2 if training else 0.5)
        floats += round(6 * estimates * places * shape.users * (shape.antennas + shape.users))
        if interferers := len(self.scenario.interferers):
            told = 0 if self.link.estimated else 8 * shape.antennas  # the covariance and its inverse
            floats += 4 * shape.resource_elements * shape.antennas * (interferers + told)
        floats += (
            4 * shape.subcarriers * shape.antennas**2 * any(step.place.coloured for step in receiver.steps)
        )
        if self.engine == "tensorflow":  # it keeps far more for each frame
            floats *= 8 + (receiver.cost().latency_iterations if training else 1)
        return 4 * floats

    def batching(self, receiver: Receiver, training: bool = False) -> tuple[int, int]:
        """Frames a batch, and the threads that memory allows."""
        size = self._frame_bytes(receiver, training)
        if self.scenario.recording and self.scenario.recording.grants:  # which may fill the carrier
            size *= math.ceil(12 * self._recording[1].width / self.link.shape.subcarriers)
        if self.engine == "tensorflow":  # it has its own threads
            return max(1, min(40, _ALL_BATCHES_BYTES // size)), 1
        share = min(max(_ALL_BATCHES_BYTES // self.threads, _BATCH_BYTES // 2), 2 * _BATCH_BYTES)
        frames = max(1, (_BATCH_BYTES if training else share) // size)  # gradients round by batch
        frames -= frames % 10 if frames > 10 else 0  # TensorFlow definitions among kernels take ten at a time
        return min(frames, 1000), max(1, min(self.threads, _ALL_BATCHES_BYTES // (size * frames)))

    @property
    def may_fork(self) -> bool:
        """Whether frames may be drawn in a forked copy. A plugin might use threads or open files."""
        built_in = all(type(block).__module__.startswith(f"{PACKAGE}.") for block in self.link_blocks)
        return (
            self.engine == "kernels" and built_in and not any(each.scenario.recording for each in self.each)
        )

    def slot_batching(self, schedule: Schedule, receiver: Receiver) -> tuple[int, int]:
        """Recorded slots a batch, and threads.

        The first does not depend on the second, and so no result does.
        """
        whole_carrier = self._frame_bytes(receiver, False) * max(
            1, 12 * schedule.width / self.link.shape.subcarriers
        )
        size = int(min(max(2 * _BATCH_BYTES // whole_carrier, 1), _SLOTS_A_BATCH))
        threads = 1 if self.engine == "tensorflow" else self.threads
        return size, int(max(1, min(threads, _ALL_BATCHES_BYTES // (size * whole_carrier))))

    def slot_decoder(
        self, schedule: Schedule, receiver: Receiver, values: Values, early_exit: bool
    ) -> Decoder:
        cell = Cell(self.scenario, self.workspace.root / "cache")
        return Decoder(cell, schedule, receiver, values, self.new_engine, early_exit)

    @functools.cached_property
    def _recording(self) -> tuple[Recorded, Schedule]:
        keys = self.scenario.recording
        assert keys
        schedule = Schedule(self.scenario, keys.grants)
        settings = keys.sample_rate, keys.datatype, keys.start_sample
        return open_recording(keys.path, self.scenario, schedule, *settings), schedule

    @property
    def recorded_files(self) -> list[Path]:
        """Of all its scenarios that are recordings."""
        opened = [bench._recording for bench in self.each if bench.scenario.recording]
        return [path for recorded, schedule in opened for path in (*recorded.files, schedule.path) if path]

    def _archive(self) -> Archive:
        """The receiver that is told nothing finds the slots, who sends in them, and what."""
        (recorded, schedule), alone = self._recording, replace(self, others=())
        if self.scenario.interferers:
            log.warning("interferers are not added to a recording, so the scenario's have no effect")
        task = [self.scenario.describe(paths=False), alone.link_stamp]
        stem = self.workspace.root / "cache" / f"recording-{digest(task)}"
        if not Archive.exists(stem):
            bench = replace(alone, scenario=as_recorded(self.scenario), engine="kernels")
            weights = Weights.load(shipped_paths()[ANY_UPLINK])
            receiver = bench.receiver(weights.pattern)
            decoder = bench.slot_decoder(schedule, receiver, weights.values_for(receiver), early_exit=True)
            size, threads = bench.slot_batching(schedule, receiver)
            recorded.synchronise(decoder.trial)
            if recorded.trouble:
                log.warning("%s", recorded.trouble)
            slots = decoder.stream(recorded.batches(size), threads, bench.may_fork)
            write_archive(stem, _with_progress(slots, recorded.frames), schedule)
        return Archive(stem, schedule, self.scenario.settings.antennas)

    def most_frames(self, receiver: Receiver) -> int:
        """The largest batch that a user may ask for: one whose threads fit in memory."""
        frames, threads = self.batching(receiver)
        return max(frames, memory_available() // (2 * threads * self._frame_bytes(receiver, False)))

    @functools.cached_property
    def link_stamp(self) -> str:
        """The code and the data from which frames are drawn, this package's own included."""
        recorded = map(file_digest, self.recorded_files)
        return digest([OWN_CODE, *map(_stamp, self.link_blocks), *recorded, *sionna_stamp().items()])

    @property
    def link_blocks(self) -> list[Block]:
        links = [bench.link for bench in self.each]
        return [block for link in links for block in (link.code, *link.channels, link.estimator)]

    def stamp(self, receiver: Receiver, others: Iterable[Block] = ()) -> str:
        """The code and the data behind any result of `receiver` here."""
        return digest([self.link_stamp, *map(_stamp, [*receiver.steps, *others])])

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


def _with_progress(slots: Iterable[Decoded], count: int) -> Iterator[Decoded]:
    with progress("decoding the recording", count) as advance:
        for slot in slots:
            yield slot
            advance(1)


def _stamp(block: Block) -> list[str]:
    return [installed().origins[type(block)].code, files_digest(block.input_files())]
