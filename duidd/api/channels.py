"""`channels trace` and `channels show`."""

from pathlib import Path
from typing import Unpack

from duidd.api.common import NO_LINK, Common, Context
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.studies.jobs.channels import (
    ChannelSummary,
    TracedChannels,
    scenario_of_file,
    summarize_channels,
    trace_channels,
)
from duidd.studies.setup.scenarios import PRESETS, ScenarioLike


def channels_trace(
    scenario: ScenarioLike = "raytraced-16x4", *, out: str | Path | None = None, **common: Unpack[Common]
) -> TracedChannels:
    """Compute a scenario's channel set, or take it from the cache, and draw its coverage map."""
    context = Context(common, unused=NO_LINK[1:])
    channel = context.bench(scenario).link.channel
    if not channel.cache_files():
        raise InputError(f"the channel '{channel.name}' has no set to compute")
    path = Path(out).expanduser() if out else context.workspace.planned_folder("channels") / "channels.h5"
    atomic.require_writable(path)
    return trace_channels(channel, path)


def channels_show(
    source: ScenarioLike, *, variable: str | None = None, axes: str | None = None, **common: Unpack[Common]
) -> ChannelSummary:
    """Describe a channel file, or the channel of a scenario: shape, gains, condition numbers and a plot."""
    context = Context(common, unused=NO_LINK[1:])
    context.overrides |= {
        f"channel.{key}": value for key, value in {"variable": variable, "axes": axes}.items() if value
    }
    title = Path(source).name if isinstance(source, str | Path) else "channels"
    if (
        isinstance(source, str | Path)
        and str(source).lower() not in PRESETS
        and Path(source).suffix.lower() != ".toml"
    ):
        source = scenario_of_file(source, context.bench)
    return summarize_channels(context.bench(source), title)
