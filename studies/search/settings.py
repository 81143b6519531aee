"""A study's settings, and the TOML file that holds them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import pydantic
from pydantic import Field

from duidd.core.graph.costs import ReceiverCost
from duidd.core.link.scenario import Scenario, flatten, scenario_keys
from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.core.support.files.text import read_toml, require_format
from duidd.core.support.options import Options, validate
from duidd.registry.discovery import installed
from duidd.studies.scenarios import ScenarioLike, load_scenario, locate

FORMAT = 1
_DEFAULT_ITERATIONS = 12


class Study(Options):
    study: str | None = None
    mode: Literal["best", "pareto"] = "best"
    max_detector_mults: int | None = Field(None, ge=0)
    max_decoder_iterations: int | None = Field(None, ge=0, le=limits.STEP_ITERATIONS)
    max_decoder_edge_updates: int | None = Field(None, ge=0)
    max_stages: int = Field(4, ge=1, le=16)
    blocks: str | None = Field(None, min_length=1)
    min_iterations: int = Field(
        1, ge=0, le=limits.STEP_ITERATIONS
    )  # a stage; 0 allows detector after detector
    patterns: tuple[str, ...] = ()
    target_bler: float = Field(0.01, ge=1e-6, le=0.5)
    seed: int = Field(0, ge=0, le=limits.SEED)
    trials: int = Field(50, ge=1, le=100_000)
    timeout: float | None = Field(None, gt=0)
    sampler: Literal["model", "random"] = "model"
    steps: int = Field(40, ge=0, le=limits.TRAINING_STEPS)  # of a trial's training
    frames: int | None = Field(None, ge=10, le=limits.FRAMES)  # a point, to rank a trial
    finalists: int | None = Field(None, ge=1, le=1000)
    final_steps: int = Field(400, ge=0, le=limits.TRAINING_STEPS)
    final_frames: int | None = Field(None, ge=10, le=limits.FRAMES)

    @pydantic.field_validator("blocks", mode="before")
    @classmethod
    def _joined(cls, value: Any) -> Any:
        return " ".join(map(str, value)) if isinstance(value, list | tuple) else value

    @pydantic.field_validator("patterns", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @property
    def ranking_frames(self) -> int:
        return self.frames or round(40 / self.target_bler)

    @property
    def reporting_frames(self) -> int:
        return self.final_frames or round(300 / self.target_bler)

    @property
    def budget(self) -> "Budget":
        iterations = self.max_decoder_iterations
        if iterations is None and self.max_decoder_edge_updates is None:
            iterations = _DEFAULT_ITERATIONS
        return Budget(self.max_detector_mults, iterations, self.max_decoder_edge_updates, self.max_stages)


@dataclass(frozen=True)
class Budget:
    """Caps on the fields of `ReceiverCost`. None is no cap."""

    detector_mults: int | None
    decoder_iterations: int | None
    decoder_edge_updates: int | None
    stages: int

    def allows(self, cost: ReceiverCost) -> bool:
        return all(cap is None or getattr(cost, key) <= cap for key, cap in vars(self).items())

    def __str__(self) -> str:
        return ", ".join(f"{key} ≤ {cap:,}" for key, cap in asdict(self).items() if cap is not None)


def load_study(
    source: ScenarioLike, given: Mapping[str, Any], overrides: Mapping[str, Any]
) -> tuple[Scenario, Study]:
    """`source` is a scenario, or a study file: one with the key `scenario`. `given` overrides the file."""
    given = {key: value for key, value in given.items() if value is not None}
    path = None if isinstance(source, Mapping) else locate(source)
    table = read_toml(path) if path else {}
    if path is None or not ("scenario" in table or table.keys() & Study.model_fields.keys()):
        return load_scenario(source, overrides), validate(Study, given, "search")
    require_format(table.pop("format", FORMAT), FORMAT, path)
    scenario, changes = table.pop("scenario", None), table.pop("set", {})
    study = validate(
        Study,
        {"study": path.stem} | table | given,
        f"study {path}",
        elsewhere=scenario_keys(installed(), "set."),
    )
    if not isinstance(scenario, str | dict) or not isinstance(changes, dict):
        raise InputError(f"study {path}: 'scenario' must be a preset, a path or a table, and 'set' a table")
    if misplaced := sorted(changes.keys() & Study.model_fields.keys()):
        raise InputError(f"study {path}: '{misplaced[0]}' belongs to the study; move it above [set]")
    changes = {key: _beside(path, key, value) for key, value in flatten(changes).items()}
    return load_scenario(scenario, changes | dict(overrides), path.parent), study


def _beside(study_file: Path, key: str, value: Any) -> Any:
    return study_file.parent / Path(str(value)).expanduser() if key.endswith(".path") else value
