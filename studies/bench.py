"""A link together with the means to compute on it: what every study starts from."""

import functools
import inspect
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from duidd.core.blocks import Block
from duidd.core.engines import ENGINES
from duidd.core.engines.base import Engine
from duidd.core.link import Link
from duidd.core.pattern import parse_pattern
from duidd.core.receiver import Receiver, Values
from duidd.core.scenario import Scenario
from duidd.core.weights import Weights, as_lists
from duidd.registry.discovery import BY_CALL, installed
from duidd.studies.workspace import Workspace, digest

_BATCH_BYTES = 2**26  # with under half, threads queue for Python; over twice gains nothing
_ALL_BATCHES_BYTES = 2**29


@dataclass(frozen=True)
class Bench:
    scenario: Scenario
    workspace: Workspace
    engine: str
    threads: int

    @functools.cached_property
    def link(self) -> Link:
        return Link(self.scenario, self.workspace.root / "cache")

    def new_engine(self) -> Engine:
        return ENGINES[self.engine](self.link.shape)

    def receiver(self, pattern: str) -> Receiver:
        return Receiver(parse_pattern(pattern, installed()), self.link)

    def batching(self, receiver: Receiver, training: bool = False) -> tuple[int, int]:
        """Frames a batch, and the threads that memory allows."""
        shape, stages = self.link.shape, len(receiver.stages)
        places = shape.resource_elements if shape.time_varying else shape.subcarriers
        floats = 2 * shape.resource_elements * (shape.antennas + 4 * shape.users)
        floats += shape.users * (
            4 * stages * shape.n + self.link.code.graph.edge_count * (stages if training else 1)
        )
        floats += 6 * places * shape.users * (shape.antennas + shape.users)
        if self.engine == "tensorflow":  # it has its own threads, and keeps far more for each frame
            iterations = receiver.cost().decoder_iterations if training else 1
            return max(1, min(40, _ALL_BATCHES_BYTES // (4 * floats * (8 + iterations)))), 1
        share = min(max(_ALL_BATCHES_BYTES // self.threads, _BATCH_BYTES // 2), 2 * _BATCH_BYTES)
        frames = max(1, (_BATCH_BYTES if training else share) // (4 * floats))  # gradients round by batch
        frames -= frames % 10 if frames > 10 else 0  # TensorFlow definitions among kernels take ten at a time
        return min(frames, 1000), max(1, min(self.threads, _ALL_BATCHES_BYTES // (4 * floats * frames)))

    def _blocks(self, receiver: Receiver) -> list[type[Block]]:
        choices = self.scenario.code, self.scenario.channel, self.scenario.csi
        return list(
            dict.fromkeys([choice.block for choice in choices] + [type(step) for step in receiver.steps])
        )

    def plugin_versions(self, receiver: Receiver) -> dict[str, str]:
        origins = installed().origins
        return {
            f"{block.kind}.{block.name}": f"{origins[block].distribution} {origins[block].version}"
            for block in self._blocks(receiver)
        }

    def identity(self, receiver: Receiver, others: Iterable[type[Block]] = ()) -> dict[str, Any] | None:
        """All that results on this bench depend on, or None if some code has no file to tell its state."""
        code = [_code_digest(block) for block in [*self._blocks(receiver), *others]]
        files = [
            (path.stat().st_size, path.stat().st_mtime_ns) for path in self.scenario.files() if path.exists()
        ]
        described = {
            "scenario": self.scenario.describe(),
            "pattern": str(receiver.pattern),
            "engine": self.engine,
        }
        return (
            None if None in code else described | {"inputs": digest([code, files, metadata.version("duidd")])}
        )

    def weights(self, receiver: Receiver, values: Values, **origin: Any) -> Weights:
        where = {"scenario_name": self.scenario.name, "scenario": self.scenario.describe()}
        return Weights(str(receiver.pattern), as_lists(values), where | origin)


@functools.cache
def _code_digest(block: type[Block]) -> str | None:
    origin, module = installed().origins[block], sys.modules.get(block.__module__)
    if origin.source is not None:
        return origin.version
    if origin == BY_CALL or not getattr(module, "__file__", None):
        return None
    file = Path(inspect.getfile(block))
    files = sorted(file.parent.rglob("*.py")) if getattr(module, "__package__", None) else [file]
    return digest([origin.version, *(path.read_bytes() for path in files)])
