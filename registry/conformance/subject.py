"""A block under test, on a small link."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.air.transmit import received
from duidd.core.engines import ENGINES
from duidd.core.engines.kernels import bridge
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.block import Block, has_kernel
from duidd.core.interfaces.catalog import STEP_KINDS, Catalog
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.build import make_link
from duidd.core.link.link import Link
from duidd.core.patterns.pattern import parse_pattern, resolve
from duidd.core.patterns.syntax import Word
from duidd.core.scenario.reading import make_scenario
from duidd.core.scenario.scenario import CHAINS
from duidd.core.support.errors import InputError
from duidd.core.support.nests import map_present

FRAMES = 4
_LINK = {"antennas": 4, "users": 2, "subcarriers": 12, "data_symbols": 4}
_WIDER = {"subcarriers": 37, "data_symbols": 7}  # several resource blocks, and no whole number of vectors
_UPLINK = {
    "antennas": 4,
    "pusch": {"n_size_bwp": 1, "users": [{"dmrs": {"dmrs_port_set": [port]}} for port in (0, 2)]},
}
_TABLE = {"code": "code", "channel": "channel", "estimator": "csi"} | {
    kind: key for key, kind in CHAINS.items()
}
_METHOD = {
    "detector": "detect",
    "decoder": "decode",
    "exchange": "prior",
    "loss": "loss",
    "code": "encode",
    "refiner": "refine",
    "scheduler": "priority",
    "waveform": "to_symbols",
}
# Each holds the block in an early and in a late stage.
_PATTERNS = {
    "detector": "{0} {decoder} {0} {decoder}",
    "decoder": "lmmse {0} mmse_pic {0}",
    "refiner": "{0} lmmse {decoder} {0} mmse_pic {decoder}",
    "scheduler": "{0} mmse_pic {decoder} mmse_pic {decoder}",
    "exchange": "lmmse {decoder} {0} mmse_pic {decoder} {0} mmse_pic {decoder}",
}
# Equal LLRs, as from a detector that clips, tie in min-sum, whose gradient is then a matter of choice.
_SMOOTH_DECODER = "ldpc:2[rule=sumproduct]"
_MOST_GAP = {"loss": 1e-4, "gradient": 1e-2, "LLRs": 1e-4}  # between the engines, relative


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
    pattern: str | None = None  # the receiver that a block of the link is tried with
    _links: dict[str, Link] = field(default_factory=dict)  # so that each definition is traced once

    @property
    def options(self) -> dict[str, Any]:
        return {**self.block.example_options(self.folder), **self.word.options}

    def link(self, **changes: Any) -> Link:
        if str(changes) not in self._links:
            self._links[str(changes)] = self._new_link(changes)
        return self._links[str(changes)]

    def _new_link(self, changes: dict[str, Any]) -> Link:
        table = {"csi": "ls" if self.block.kind == "refiner" else "perfect"} | self.block.example_link()
        if self.block.kind in _TABLE:
            table[_TABLE[self.block.kind]] = {"name": self.block.name, **self.options}
        if self.on_uplink:
            return self._make(_UPLINK | table, changes)
        link = self._make(_LINK | table, changes)
        if self.block.kind == "decoder" and not any(key.startswith("code") for key in self.overrides):
            return self._with_fitting_code(link, table, changes)
        return link

    @property
    def on_uplink(self) -> bool:
        return any(key.partition(".")[0] == "pusch" for key in self.overrides)

    def _make(self, table: dict[str, Any], changes: dict[str, Any]) -> Link:
        scenario = make_scenario("check", table, Path(), {**self.overrides, **changes}, self.catalog)
        return make_link(scenario, self.folder)

    def _with_fitting_code(self, link: Link, table: dict[str, Any], changes: dict[str, Any]) -> Link:
        """`link`, or if the decoder refuses its code, one with the first installed code that it takes."""
        others = (block for block in self.catalog if block.kind == "code")
        for code in (None, *others):
            with contextlib.suppress(InputError, AttributeError):
                if code:
                    choice = {"name": code.name, **code.example_options(self.folder)}
                    return self._accepted(self._make(_LINK | table | {"code": choice}, changes))
                return self._accepted(link)
        return link

    def _accepted(self, link: Link) -> Link:
        self.receiver(link).cost()
        return link

    def receiver(self, link: Link) -> Receiver:
        if self.block.kind in STEP_KINDS:
            most = 4 if self.block.kind == "decoder" else 2
            count = self.word.iterations or min(getattr(self.block, "default_iterations", None) or 0, most)
            step = resolve(replace(self.word, iterations=count or None, options=self.options), self.catalog)
            decoder = "" if self.block.kind == "decoder" else self._decoder_for(link, _SMOOTH_DECODER)
            text = _PATTERNS[self.block.kind].format(step, decoder=decoder)
        else:
            text = self.pattern or f"lmmse {self._decoder_for(link, 'ldpc:8')}"
        return Receiver(parse_pattern(text, self.catalog), link)

    def _decoder_for(self, link: Link, usual: str) -> str:
        """The first installed decoder that takes the link's code."""
        for name in [usual, *(block.name for block in self.catalog if block.kind == "decoder")]:
            with contextlib.suppress(InputError, AttributeError):
                Receiver(parse_pattern(f"lmmse {name}", self.catalog), link).cost()
                return name
        raise InputError(
            f"no installed decoder takes the code '{link.code.name}'; load one, and name it with --pattern"
        )

    def loss(self, link: Link) -> Any:
        block, options = (
            (self.block, self.options) if self.block.kind == "loss" else (self.catalog.find("bce"), {})
        )
        return block(block.Options(**options), link.shape)


def draw(link: Link, ebno_db: float, first_frame: int = 0, frames: int = FRAMES) -> Samples:
    """With arrays that a check may change."""
    samples = link.draw(0, Purpose.TUNE, first_frame, frames, ebno_db)
    return replace(samples, y=received(samples), h=samples.estimate.h.copy())


def joined(batches: list[Samples]) -> Samples:
    def whole(parts: list[Any]) -> Any:
        return None if parts[0] is None else np.concatenate(parts)

    names = "y", "h", "n0", "err_var", "info_bits", "code_bits", "noise_covariance"
    arrays = {name: whole([getattr(each, name) for each in batches]) for name in names}
    return Samples(
        batches[0].link,
        **arrays,
        bussgang=map_present(lambda *parts: np.concatenate(parts), *(each.bussgang for each in batches)),
        has_gain=batches[0].has_gain,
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


def _gap_in_llrs(subject: Subject, link: Link) -> float:
    receiver, samples = subject.receiver(link), draw(link, 0.0)
    kernels, meant = (
        receiver.run(ENGINES[name](link.shape), samples, nudged(receiver)).info
        for name in ("kernels", "tensorflow")
    )
    return relative_error(kernels, meant)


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
        gaps = dict(zip(_MOST_GAP, map(relative_error, found["kernels"], found["tensorflow"]), strict=True))
        if subject.block.kind == "detector" and not subject.overrides:
            gaps["LLRs"] = np.maximum(gaps["LLRs"], _gap_in_llrs(subject, subject.link(**_WIDER)))
    mend = (
        "change the kernel or its adjoint to match the definition"
        if uses_kernel(subject.block)
        else "the same definition gave two results: look for values that it keeps between calls, random "
        "numbers, or a choice between equal values that rounding decides"
    )
    for what, most in _MOST_GAP.items():
        if not (gap := gaps[what]) <= most:
            raise Breach(f"the engines differ in the {what} by {gap:.1e}, where {most:g} is allowed; {mend}")
    return (
        "kernel against definition"
        if uses_kernel(subject.block)
        else "no kernel; its definition runs on both"
    )
