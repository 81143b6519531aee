"""Blocks by name. The registry fills a catalog; everything else only reads one."""

from collections.abc import Iterator, Mapping
from typing import Any

from duidd.core.interfaces.block import Block
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold

Defaults = Mapping[str, Mapping[str, Any]]  # each option's default, by the name of its step

STEP_KINDS = ("detector", "exchange", "decoder", "refiner", "scheduler")
KINDS = (*STEP_KINDS, "code", "waveform", "channel", "impairment", "estimator", "loss", "recording", "log")


def namespace(kind: str) -> tuple[str, ...]:
    """The kinds that a name must be unique among: a pattern does not say which kind a step is."""
    return STEP_KINDS if kind in STEP_KINDS else (kind,)


class Catalog:
    def __init__(self) -> None:
        self._blocks: list[type[Block]] = []
        self.first_release: Defaults = {}  # its blocks: what files that record no defaults were written for

    def add(self, block: type[Block]) -> None:
        self._blocks.append(block)

    def __iter__(self) -> Iterator[type[Block]]:
        return iter(self._blocks)

    def matching(self, name: str, kinds: tuple[str, ...] = KINDS) -> list[type[Block]]:
        return [block for block in self._blocks if block.name == fold(name) and block.kind in kinds]

    def find(self, name: str, kinds: tuple[str, ...] = KINDS) -> type[Block]:
        if found := self.matching(name, kinds):
            return found[0]
        names = {block.name for block in self._blocks if block.kind in kinds}
        raise InputError(unknown(kinds[0] if len(kinds) == 1 else "plugin", name, names))
