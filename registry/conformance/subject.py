"""A block under test, on a small link."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.engines import ENGINES
from duidd.core.engines.kernels import bridge
from duidd.core.engines.kernels.transmit import received
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.block import Block, has_kernel
from duidd.core.interfaces.catalog import STEP_KINDS, Catalog
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Link
from duidd.core.link.samples import Samples
from duidd.core.link.scenario_file import make_scenario
from duidd.core.patterns.pattern import parse_pattern, resolve
from duidd.core.patterns.syntax import Word

FRAMES = 4
_LINK = {"antennas": 4, "users": 2, "subcarriers": 12, "data_symbols": 4}
_TABLE = {"code": "code", "channel": "channel", "estimator": "csi"}
_METHOD = {
    "detector": "detect",
    "decoder": "decode",
    "exchange": "prior",
    "loss": "loss",
    "code": "encode",
    "refiner": "refine",
    "scheduler": "priority",
}
# Each holds the block in an early and in a late stage.
_PATTERNS = {
    "detector": "{0} ldpc:2 {0} ldpc:2",
    "decoder": "lmmse {0} mmse_pic {0}",
    "refiner": "{0} lmmse ldpc:2 {0} mmse_pic ldpc:2",
    "scheduler": "{0} mmse_pic ldpc:2 mmse_pic ldpc:2",
    "exchange": "lmmse ldpc:2 {0} mmse_pic ldpc:2 {0} mmse_pic ldpc:2",
}


class Breach(Exception):
    """What is wrong, and how to mend it."""


def uses_kernel(block: type[Block]) -> bool:
    return block.kind in _METHOD and has_kernel(block, _METHOD[block.kind])


def relative_error(found: Any, expected: Any) -> float:
    found, expected = np.asarray(found, complex), np.asarray(expected, complex)
    return float(np.linalg.norm(found - expected) / (np.linalg.norm(expected) + 1e-12))


@dataclass
class Subject:
    block: type[Block]
    word: Word
    overrides: Mapping[str, Any]
    catalog: Catalog
    folder: Path
    _links: dict[str, Link] = field(default_factory=dict)  # so that each definition is traced once

    @property
    def options(self) -> dict[str, Any]:
        return {**self.block.example_options(self.folder), **self.word.options}

    def link(self, **changes: Any) -> Link:
        if str(changes) not in self._links:
            self._links[str(changes)] = self._new_link(changes)
        return self._links[str(changes)]

    def _new_link(self, changes: dict[str, Any]) -> Link:
        table = (
            {_TABLE[self.block.kind]: {"name": self.block.name, **self.options}}
            if self.block.kind in _TABLE
            else {"csi": "ls" if self.block.kind == "refiner" else "perfect"}
        )
        return Link(
            make_scenario("check", _LINK | table, Path(), {**self.overrides, **changes}, self.catalog),
            self.folder,
        )

    def receiver(self, link: Link) -> Receiver:
        text = "lmmse ldpc:8"
        if self.block.kind in STEP_KINDS:
            count = self.word.iterations or (
                min(
                    getattr(self.block, "default_iterations", None) or 0,
                    4 if self.block.kind == "decoder" else 2,
                )
                or None
            )
            text = _PATTERNS[self.block.kind].format(
                resolve(replace(self.word, iterations=count, options=self.options), self.catalog)
            )
        return Receiver(parse_pattern(text, self.catalog), link)

    def loss(self, link: Link) -> Any:
        block, options = (
            (self.block, self.options) if self.block.kind == "loss" else (self.catalog.find("bce"), {})
        )
        return block(block.Options(**options), link.shape)


def draw(link: Link, ebno_db: float, first_frame: int = 0, frames: int = FRAMES) -> Samples:
    """With arrays that a check may change."""
    samples = link.draw(0, Purpose.TUNE, first_frame, frames, ebno_db)
    return replace(samples, y=received(samples), h=samples.h.copy())


def joined(batches: list[Samples]) -> Samples:
    def whole(parts: list[Any]) -> Any:
        return None if parts[0] is None else np.concatenate(parts)

    names = "y", "h", "n0", "err_var", "info_bits", "code_bits"
    arrays = {name: whole([getattr(each, name) for each in batches]) for name in names}
    return Samples(
        batches[0].link,
        **arrays,
        y_pilots=lambda: whole([each.y_pilots and each.y_pilots() for each in batches]),
    )


def nudged(receiver: Receiver) -> Values:
    """Values off their starts, where a term that is multiplied by zero would hide a fault."""
    generator, values = np.random.default_rng(0), {}
    for name, start in receiver.starting_values().items():
        bounds = receiver.parameters[name]
        step = generator.uniform(0.02, 0.08, start.shape)
        if start.ndim > 1:  # so that a matrix's sums stay small
            step *= generator.choice([-1, 1], start.shape) * min(1, 4 / len(start) ** 0.5)
        values[name] = np.clip(
            np.where(start + step > bounds.high, start - step, start + step), bounds.low, bounds.high
        ).astype(np.float32)
    return values


def engines_agree(subject: Subject) -> str:
    """In a whole receiver, as a graph and, where there is one, as a kernel."""
    link = subject.link()
    receiver, samples, loss = subject.receiver(link), draw(link, 0.0), subject.loss(link)
    values, found = nudged(receiver), {}
    with bridge.uncompiled():
        for name, kind in ENGINES.items():
            try:
                value, gradient = receiver.loss_and_gradient(
                    engine := kind(link.shape), samples, values, loss
                )
            except (TypeError, AttributeError, NotImplementedError) as error:
                raise Breach(
                    f"it fails when traced as a graph ({str(error)[:200]}); use tf operations on tensors, "
                    "not NumPy, .numpy() or a Python `if`"
                ) from None
            flat = np.concatenate(list(gradient.values()), axis=None)
            found[name] = np.array(value), flat, receiver.run(engine, samples, values).info
    mend = (
        "change the kernel or its adjoint to match the definition"
        if uses_kernel(subject.block)
        else "keep no state between calls, and draw no random numbers"
    )
    for what, most, one, other in zip(
        ("loss", "gradient", "LLRs"), (1e-4, 1e-2, 1e-4), found["kernels"], found["tensorflow"], strict=True
    ):
        if not (gap := relative_error(one, other)) <= most:
            raise Breach(f"the engines differ in the {what} by {gap:.1e}, where {most:g} is allowed; {mend}")
    return (
        "kernel against definition"
        if uses_kernel(subject.block)
        else "no kernel; its definition runs on both"
    )
