"""Scenarios by the name of a preset or the path of a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from duidd.core.scenario.reading import make_scenario
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold, read_toml
from duidd.registry.discovery import installed

DEFAULT_SCENARIO = "rayleigh-8x4"
PRESETS = {path.stem: path for path in sorted((Path(__file__).parents[1] / "presets").glob("*.toml"))}

ScenarioLike = str | Path | Mapping[str, Any]


def locate(name: str | Path, folder: Path = Path()) -> Path:
    for preset, path in PRESETS.items():
        if isinstance(name, str) and fold(name).replace("×", "x") == fold(preset):
            return path
    path = folder / os.path.expanduser(name)
    if not os.path.exists(path) and not path.suffix:
        raise InputError(unknown("scenario", str(name), PRESETS) + ", or the path of a TOML file")
    return path


def load_scenario(
    scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None, folder: Path = Path()
) -> Scenario:
    """`folder` anchors a relative path, be it the scenario's own or one in its table."""
    if isinstance(scenario, Mapping):
        return make_scenario("custom", scenario, folder, overrides or {}, installed())
    path = locate(scenario, folder)
    return make_scenario(path.stem, read_toml(path), path.parent, overrides or {}, installed())
