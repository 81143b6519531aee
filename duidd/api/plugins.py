"""`plugins list`, `show`, `check` and `new`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from duidd.api.common import NO_LINK, Common, Context
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import KINDS, Catalog
from duidd.core.patterns.syntax import Word, read_words
from duidd.core.support.errors import InputError
from duidd.registry.conformance import Check, check_block
from duidd.registry.description import PluginInfo, describe
from duidd.registry.discovery import installed
from duidd.registry.scaffold import write_package
from duidd.studies.reports.views import Shown


@dataclass(frozen=True)
class Plugins(Shown):
    plugins: list[PluginInfo]
    problems: list[str]  # packages that failed to load, and names that clashed


@dataclass(frozen=True)
class CheckReport(Shown):
    passed: bool
    checks: list[Check]


@dataclass(frozen=True)
class NewPlugin:
    folder: str
    module: str


def _named(name: str) -> list[type[Block]]:
    """A detector and an estimator may share a name."""
    return installed().matching(installed().find(name).name)


def plugins_list(**common: Unpack[Common]) -> Plugins:
    """List every installed block."""
    Context(common, unused=NO_LINK)
    blocks = sorted(installed(), key=lambda block: (KINDS.index(block.kind), block.name))
    return Plugins([describe(block) for block in blocks], installed().problems)


def plugins_show(name: str, **common: Unpack[Common]) -> Plugins:
    """Describe the blocks of this name."""
    link = Context(common, unused=NO_LINK[1:]).bench({"users": 2}).link
    return Plugins([describe(block, link) for block in _named(name)], installed().problems)


def plugins_check(
    name: str | type[Block], *, pattern: str | None = None, **common: Unpack[Common]
) -> CheckReport:
    """Test a block against its kind's contract.

    Args:
        name: A class, or a name with options as in a pattern.
        pattern: The receiver that a code, an estimator or a loss is tried with.
    """
    context, catalog = Context(common, unused=NO_LINK[1:]), Catalog()
    if isinstance(name, str):
        word, *others = read_words(name)
        if others:
            raise InputError("plugins check takes one name")
        blocks = _named(word.name)
    else:
        word, blocks = Word(name.name, None, {}, 0), [name]
    for block in [*blocks, *installed()]:
        catalog.add(block)
    if pattern is not None and not any(block.kind in ("code", "estimator", "loss") for block in blocks):
        raise InputError(
            f"--pattern is for a code, an estimator or a loss, and '{word.name}' is none of these"
        )
    checks = [
        check for block in blocks for check in check_block(block, word, context.overrides, catalog, pattern)
    ]
    return CheckReport(all(check.passed for check in checks), checks)


def plugins_new(
    kind: str, name: str, *, folder: str | Path = ".", framework: str = "tensorflow", **common: Unpack[Common]
) -> NewPlugin:
    """Write an installable package with a working plugin and its test."""
    Context(common, unused=NO_LINK)
    return NewPlugin(*map(str, write_package(kind, name, Path(folder), installed(), framework)))
