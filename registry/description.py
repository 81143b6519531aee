"""What `plugins list` and `plugins show` say of a block."""

import inspect
from dataclasses import dataclass
from typing import Any, Literal, cast, get_args, get_origin

from duidd.core.graph.parameters import Parameters
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import STEP_KINDS
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.detector import DetectorWords
from duidd.core.interfaces.step import Place, Step
from duidd.core.link.link import Link
from duidd.core.scenario.scenario import AnyChannel
from duidd.registry.conformance.subject import uses_kernel
from duidd.registry.discovery import installed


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


def _takes(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return ", ".join(map(str, get_args(annotation)))
    if get_origin(annotation) is tuple:
        return "numbers" if ... in get_args(annotation) else f"{len(get_args(annotation))} numbers"
    return (
        _takes(get_args(annotation)[0])
        if get_args(annotation)
        else getattr(annotation, "__name__", "any").lower()
    )


def describe(block: type[Block], link: Link | None = None) -> PluginInfo:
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
