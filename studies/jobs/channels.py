"""Writing a channel set out, and describing one."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.air.channels import normalized
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.support.files import atomic
from duidd.core.support.files.arrays import list_arrays
from duidd.core.support.files.formats import output_format, write_arrays
from duidd.core.support.progress import notices_muted
from duidd.studies.reports import channel_plots, plots
from duidd.studies.reports.views import Shown
from duidd.studies.setup.bench import Bench

_DRAWS, _SUBCARRIERS = 1000, 8  # sampled for the condition numbers
_SHOWN = {"antennas": 256, "users": 4, "subcarriers": 60}  # of a file, at most
_MAP_ARRAYS = ("positions", "no_path", "base_station")


@dataclass(frozen=True)
class TracedChannels(Shown):
    path: str
    positions: int
    without_path: int | None
    plot: str | None


@dataclass(frozen=True)
class ChannelSummary(Shown):
    """Condition numbers are those of the scenario's antennas and users, after power control."""

    shape: list[int]
    axes: list[str]
    antennas: int
    users: int
    gain_db: dict[str, float]
    condition_number: dict[str, float]
    plot: str
    variable: str | None = None
    left_out: int | None = None
    training: int | None = None
    evaluation: int | None = None
    power_control: bool = True  # each user is scaled to a mean |h|² of 1 in each frame


def trace_channels(channel: ChannelSource, path: Path) -> TracedChannels:
    """Write the channel's set to `path`, and its coverage map beside it if it has positions."""
    suffix = output_format(path, ".h5", ".hdf5", ".npz", ".mat", ".npy")
    channel.prepare()
    cached, gains_db = channel.cache_files()[0], channel.facts()["gains_db"]
    stored = list_arrays(cached)
    _export(cached, path, suffix)
    if not stored.keys() >= set(_MAP_ARRAYS):
        return TracedChannels(str(path), len(gains_db), None, None)
    arrays = {name: stored[name].read() for name in _MAP_ARRAYS}
    plot = plots.save(
        channel_plots.coverage_map(arrays, gains_db), path.with_name(f"{path.stem}-coverage.png")
    )
    return TracedChannels(str(path), len(gains_db), len(arrays["no_path"]), str(plot))


def _export(cached: Path, path: Path, suffix: str) -> None:
    """Other formats than HDF5 have no attributes, so there the variable's name tells its axes."""
    arrays = (
        {}
        if suffix in (".h5", ".hdf5")
        else {name: each.read() for name, each in list_arrays(cached).items()}
    )
    if suffix in (".npz", ".mat"):
        h = arrays.pop("h")
        write_arrays(path, {"H_Freq_set" if h.ndim == 3 else "H_Time_Freq_set": h, **arrays})
        return
    with atomic.replacing(path) as partial, partial.open("wb") as file, cached.open("rb") as source:
        if suffix == ".npy":
            np.save(file, arrays["h"], allow_pickle=False)
        else:
            shutil.copyfileobj(source, file)


def _spread(values: np.ndarray) -> dict[str, float]:
    quantiles = np.quantile(values, [0, 0.1, 0.5, 0.9, 1]).tolist()
    return dict(zip(("min", "10%", "median", "90%", "max"), quantiles, strict=True))


def scenario_of_file(path: str | Path, bench_of: Callable[[dict[str, Any]], Bench]) -> dict[str, Any]:
    """A link as large as the file allows. The smallest one is built first, to read the file's extent."""
    scenario = {"channel": {"name": "file", "path": path}, "data_symbols": 3, "bits_per_symbol": 8}
    with notices_muted():  # the link that is built next gives them
        extent = bench_of(scenario | {"antennas": 1, "users": 1, "subcarriers": 2}).link.channel.extent()
    return scenario | {key: min(extent[key], most) for key, most in _SHOWN.items()}


def summarize_channels(bench: Bench, title: str) -> ChannelSummary:
    """Gains and condition numbers over a thousand frames, with their plot."""
    link, folder = bench.link, bench.workspace.planned_folder("channels")
    facts, gains_db, conditions = link.channel.facts(), [], []
    for first in range(0, _DRAWS, 10):
        h = link.channel.draw(FrameRandom(0, Purpose.TUNE, first, 10))
        gains_db.append(10 * np.log10(np.mean(np.abs(h) ** 2, axis=(2, 3, 4)) + 1e-300))
        matrices = normalized(h, axes=(2, 3, 4))[:, :, :, 0, :: max(1, h.shape[4] // _SUBCARRIERS)]
        conditions.append(np.linalg.cond(matrices.transpose(0, 3, 2, 1)).clip(max=1e9))
    gains = facts.pop("gains_db", np.ravel(gains_db))
    facts = {"shape": list(h.shape[1:]), "axes": ["user", "antenna", "symbol", "subcarrier"]} | facts
    plot = plots.save(channel_plots.distributions(gains, np.ravel(conditions), title), folder / "channels")
    return ChannelSummary(
        **facts,
        antennas=link.shape.antennas,
        users=link.shape.users,
        power_control=link.channel.power_control,
        gain_db=_spread(gains),
        condition_number=_spread(np.ravel(conditions)),
        plot=str(plot),
    )
