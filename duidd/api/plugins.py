"""`plugins list`, `show`, `check` and `new`."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Unpack, cast, get_args, get_origin

from duidd.api.common import NO_LINK, Common, Context
from duidd.core.graph.parameters import Parameters
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import KINDS, STEP_KINDS, Catalog
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.detector import DetectorWords
from duidd.core.interfaces.step import Place, Step
from duidd.core.link.link import Link
from duidd.core.patterns.syntax import Word, read_words
from duidd.core.scenario.scenario import AnyChannel
from duidd.core.support.errors import InputError
from duidd.registry.conformance import Check, check_block
from duidd.registry.conformance.subject import uses_kernel
from duidd.registry.discovery import installed
from duidd.registry.scaffold import write_package
from duidd.studies.reports.views import Shown


@dataclass(frozen=True)
class PluginInfo:
    """`parameters` are those of a second stage with default options; only `plugins_show` fills them in."""

    name: str
    kind: str
    distribution: str
    version: str
    summary: str
    description: str
    options: dict[str, dict[str, Any]]
    parameters: list[str]
    kernel: bool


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


def _takes(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return ", ".join(map(str, get_args(annotation)))
    if get_origin(annotation) is tuple:
        return f"{len(get_args(annotation))} numbers"
    return (
        _takes(get_args(annotation)[0])
        if get_args(annotation)
        else getattr(annotation, "__name__", "any").lower()
    )


def _describe(block: type[Block], link: Link | None = None) -> PluginInfo:
    common = DetectorWords.model_fields if block.kind == "detector" else {}
    options: dict[str, dict[str, Any]] = {
        key: {
            "takes": _takes(field.annotation),
            "default": "required"
            if field.is_required()
            else str(field.get_default(call_default_factory=True)),
            "meaning": field.description or "",
        }
        for key, field in (common | block.Options.model_fields).items()
    }
    if issubclass(block, ChannelSource):
        for key, field in AnyChannel.model_fields.items():
            takes, default = ("bool", block.power_control) if key == "power_control" else ("2 numbers", None)
            options.setdefault(key, {"takes": takes, "default": str(default), "meaning": field.description})
    parameters: list[str] = []
    if link and block.kind in STEP_KINDS:
        step = cast(type[Step], block)
        try:
            place = Place(link.code, 2, step.default_iterations or 1, has_state=True)
            built = step(step.Options(), link.shape, place)
            parameters = list(Parameters({built: (2, built.kind)}, False).names[built])
        except ValueError:  # it has required options, or refuses this link
            parameters = ["(they depend on its options)"]
    origin, text = installed().origins[block], inspect.cleandoc(block.__doc__ or "")
    return PluginInfo(
        block.name,
        block.kind,
        origin.distribution,
        origin.version,
        text.partition("\n")[0],
        text,
        options,
        parameters,
        uses_kernel(block),
    )


def _named(name: str) -> list[type[Block]]:
    """A detector and an estimator may share a name."""
    return installed().matching(installed().find(name).name)


def plugins_list(**common: Unpack[Common]) -> Plugins:
    """List every installed block."""
    Context(common, unused=NO_LINK)
    blocks = sorted(installed(), key=lambda block: (KINDS.index(block.kind), block.name))
    return Plugins([_describe(block) for block in blocks], installed().problems)


def plugins_show(name: str, **common: Unpack[Common]) -> Plugins:
    """Describe the blocks of this name."""
    link = Context(common, unused=NO_LINK[1:]).bench({"users": 2}).link
    return Plugins([_describe(block, link) for block in _named(name)], installed().problems)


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
