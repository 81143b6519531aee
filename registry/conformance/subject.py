"""A block under test, on a small link."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.engines import ENGINES
from duidd.core.engines.kernels.transmit import received
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.block import Block, has_kernel
from duidd.core.interfaces.catalog import STEP_KINDS, Catalog
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Link
from duidd.core.link.samples import Samples
from duidd.core.link.scenario import make_scenario
from duidd.core.patterns.pattern import parse_pattern, resolve
from duidd.core.patterns.syntax import Word

FRAMES = 4
_LINK = {"antennas": 4, "users": 2, "subcarriers": 12, "data_symbols": 4}
_TABLE = {"code": "code", "channel": "channel", "estimator": "csi"}
_METHOD = {"detector": "detect", "decoder": "decode", "exchange": "prior", "loss": "loss", "code": "encode"}
# Each holds the block in an early and in a late stage.
_PATTERNS = {
    "detector": "{0} ldpc:2 {0} ldpc:2",
    "decoder": "lmmse {0} mmse_pic {0}",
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

    @property
    def options(self) -> dict[str, Any]:
        return {**self.block.example_options(self.folder), **self.word.options}

    def link(self, **changes: Any) -> Link:
        table = (
            {_TABLE[self.block.kind]: {"name": self.block.name, **self.options}}
            if self.block.kind in _TABLE
            else {}
        )
        return Link(
            make_scenario("check", _LINK | table, Path(), {**self.overrides, **changes}, self.catalog),
            self.folder,
        )

    def receiver(self, link: Link) -> Receiver:
        text = "lmmse ldpc:8"
        if self.block.kind in STEP_KINDS:
            count = self.word.iterations or (
                min(getattr(self.block, "default_iterations", None) or 0, 4) or None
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


def nudged(receiver: Receiver) -> Values:
    """Values off their starts, where a term that is multiplied by zero would hide a fault."""
    generator, values = np.random.default_rng(0), {}
    for name, start in receiver.starting_values().items():
        bounds = receiver.parameters[name]
        step = generator.uniform(0.02, 0.08, start.shape)
        values[name] = np.clip(
            np.where(start + step > bounds.high, start - step, start + step), bounds.low, bounds.high
        ).astype(np.float32)
    return values


def engines_agree(subject: Subject) -> str:
    """In a whole receiver, as a graph and, where there is one, as a kernel."""
    link = subject.link()
    receiver, samples, loss = subject.receiver(link), draw(link, 0.0), subject.loss(link)
    values, found = nudged(receiver), {}
    for name, engine in ENGINES.items():
        try:
            value, gradient = receiver.loss_and_gradient(engine(link.shape), samples, values, loss)
        except (TypeError, AttributeError, NotImplementedError) as error:
            raise Breach(
                f"it fails when traced as a graph ({str(error)[:200]}); use tf operations on tensors, "
                "not NumPy, .numpy() or a Python `if`"
            ) from None
        info = receiver.run(engine(link.shape), samples, values).info if name == "kernels" else None
        found[name] = np.array(value), np.concatenate(list(gradient.values()), axis=None), info
    reference = ENGINES["tensorflow"](link.shape)
    reference.jit = False  # type: ignore[attr-defined]
    expected = (*found["tensorflow"][:2], receiver.run(reference, samples, values).info)
    mend = (
        "change the kernel or its adjoint to match the definition"
        if uses_kernel(subject.block)
        else "keep no state between calls, and draw no random numbers"
    )
    for what, most, one, other in zip(
        ("loss", "gradient", "LLRs"), (1e-4, 1e-2, 1e-4), found["kernels"], expected, strict=True
    ):
        if not (gap := relative_error(one, other)) <= most:
            raise Breach(f"the engines differ in the {what} by {gap:.1e}, where {most:g} is allowed; {mend}")
    return (
        "kernel against definition"
        if uses_kernel(subject.block)
        else "no kernel; its definition runs on both"
    )
