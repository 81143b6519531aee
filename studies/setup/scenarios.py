"""Scenarios by the name of a preset or the path of a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from duidd.core.scenario.overrides import tables_and_changes
from duidd.core.scenario.reading import make_scenario
from duidd.core.scenario.scenario import FOLLOW_FROM_PUSCH, Scenario
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold, read_toml, unique_keys
from duidd.registry.discovery import installed
from duidd.studies.radio.formats.opening import stated_cell

DEFAULT_SCENARIO = "rayleigh-8x4"
PRESETS = {path.stem: path for path in sorted((Path(__file__).parents[1] / "presets").glob("*.toml"))}
_LARGEST_BYTES = 2**20  # of a scenario that does not end in .toml

ScenarioLike = str | Path | Mapping[str, Any]


def locate(name: str | Path, folder: Path = Path()) -> Path:
    for preset, path in PRESETS.items():
        if isinstance(name, str) and fold(name).replace("×", "x") == fold(preset):
            return path
    path = folder / os.path.expanduser(name)
    if not os.path.exists(path) and not path.suffix:
        raise InputError(unknown("scenario", str(name), PRESETS) + ", or the path of a TOML file")
    return path


def names_a_scenario(given: ScenarioLike) -> bool:
    """And not a recording. A scenario's file may have any name."""
    if isinstance(given, Mapping) or not (path := locate(given)).exists() or path.suffix.lower() == ".toml":
        return True
    try:
        return path.stat().st_size < _LARGEST_BYTES and bool(read_toml(path))
    except InputError:
        return False


def load_scenario(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    folder: Path = Path(),
    recording: Mapping[str, Any] | None = None,
) -> Scenario:
    """`folder` anchors a relative path, be it the scenario's own or one in its table.

    With a `[recording]` and no `[pusch]`, its files state the cell. They are opened with the keys of
    `recording` on top.
    """
    name, overrides = "custom", overrides or {}
    if not isinstance(scenario, Mapping):
        path = locate(scenario, folder)
        name, scenario, folder = path.stem, read_toml(path), path.parent
    tables, changes = tables_and_changes(scenario, overrides)
    if tables.keys().isdisjoint(("pusch", *FOLLOW_FROM_PUSCH)) and "recording" in tables | changes:
        bare = make_scenario(name, {"pusch": {}, **scenario}, folder, overrides, installed())
        assert bare.recording
        assert bare.pusch
        keys, width = bare.recording.model_copy(update=recording), bare.pusch.users[0].carrier.n_size_grid
        cell = stated_cell(keys, width, has_own_dmrs="dmrs" in changes.get("pusch", {}))
        scenario = cell | unique_keys(scenario.items())
    return make_scenario(name, scenario, folder, overrides, installed())
