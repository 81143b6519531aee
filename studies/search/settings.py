"""A study's settings, and the TOML file that holds them."""

import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pydantic
from pydantic import Field

from duidd.core.graph.costs import ReceiverCost
from duidd.core.interfaces.randomness import Purpose
from duidd.core.scenario.reading import scenario_keys
from duidd.core.scenario.scenario import Scenario, flatten
from duidd.core.support import limits
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold, read_toml, require_format
from duidd.core.support.options import Options, validate
from duidd.registry.discovery import installed
from duidd.studies.search.budget import CAPS, Budget
from duidd.studies.setup.scenarios import ScenarioLike, load_scenario, locate
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.simulator import Stopping
from duidd.studies.support.secrets import scrubbed

FORMAT = 1
USUAL_CAPS = {"decoder_iterations": 12, "stages": 4}
_LOOSE_CAPS = {"decoder_iterations": 200, "stages": 16}  # under mean operations, late stages are nearly free
_BOUNDING_ITERATIONS = {"decoder_edge_updates", "operations", "latency_iterations", "cycles"}
PLUGIN_STEPS = 40  # of training, for a trial whose plugins have parameters
DEFAULT_OBJECTIVES = ("detector_mults", "decoder_iterations")
_COSTS = (*ReceiverCost.__dataclass_fields__, "mean_operations", "cycles")
_SHORT_COSTS = {"latency": "latency_iterations", "memory": "memory_bits"}


class Study(Options):
    study: str | None = None
    mode: Literal["best", "pareto"] = "best"
    max_detector_mults: int | None = Field(None, ge=0)
    max_decoder_iterations: float | None = Field(None, ge=0, le=limits.STEP_ITERATIONS)
    max_decoder_edge_updates: int | None = Field(None, ge=0)
    max_operations: int | None = Field(None, ge=0)
    max_mean_operations: int | None = Field(None, ge=0)
    max_latency: float | None = Field(None, ge=0)
    max_memory_bits: int | None = Field(None, ge=0)
    max_cycles: int | None = Field(None, ge=1)
    multipliers: int | None = Field(None, ge=1, le=limits.HARDWARE_UNITS)  # that cycles are counted on
    check_units: int | None = Field(None, ge=1, le=limits.HARDWARE_UNITS)
    objectives: tuple[str, ...] = Field(DEFAULT_OBJECTIVES, min_length=1, max_length=4)  # a front's costs
    baseline: tuple[str, ...] = ()
    aggregate: Literal["worst", "mean"] = "worst"
    max_stages: int | None = Field(None, ge=1, le=16)
    blocks: str | None = Field(None, min_length=1)
    min_iterations: int = Field(1, ge=0, le=limits.STEP_ITERATIONS)  # a stage; 0 lets detectors adjoin
    patterns: tuple[str, ...] = ()
    target_bler: float = Field(0.01, ge=1e-6, le=0.5)
    seed: int = Field(0, ge=0, le=limits.SEED)
    early_exit: bool = True
    trials: int = Field(50, ge=1, le=100_000)
    timeout: float | None = Field(None, gt=0)
    sampler: Literal["model", "random"] = "model"
    edits: int | None = Field(None, ge=0, le=100_000)  # that are raced for each trial
    steps: int | None = Field(None, ge=0, le=limits.TRAINING_STEPS)  # of a trial's training
    frames: int | None = Field(None, ge=10, le=limits.FRAMES)  # a point, to rank a trial
    finalists: int | None = Field(None, ge=1, le=1000)
    final_steps: int = Field(400, ge=0, le=limits.TRAINING_STEPS)
    final_frames: int | None = Field(None, ge=10, le=limits.FRAMES)

    @pydantic.field_validator("max_decoder_iterations", "max_latency")
    @classmethod
    def _whole(cls, value: float | None) -> float | None:
        return int(value) if value is not None and value.is_integer() else value

    @pydantic.field_validator("blocks", mode="before")
    @classmethod
    def _joined(cls, value: Any) -> Any:
        return " ".join(map(str, value)) if isinstance(value, list | tuple) else value

    @pydantic.field_validator("objectives", mode="before")
    @classmethod
    def _costs(cls, value: Any) -> Any:
        words = re.split(r"[,\s]+", value.strip("[](), ")) if isinstance(value, str) else value
        keys = [_SHORT_COSTS.get(key := fold(str(word)), key) for word in words]
        for key in (key for key in keys if key not in _COSTS):
            raise ValueError(unknown("cost", key, _COSTS))
        return list(dict.fromkeys(keys))

    @pydantic.model_validator(mode="after")
    def _front(self) -> "Study":
        if "objectives" in self.model_fields_set:
            if self.mode == "best" and "mode" in self.model_fields_set:
                raise ValueError("'objectives' are the costs of a front, so they need mode = pareto")
            self.__dict__["mode"] = "pareto"
        if len({bool(self.multipliers), bool(self.check_units), self._counts("cycles")}) > 1:
            raise ValueError("'multipliers' and 'check_units' go together with a budget or a front of cycles")
        return self

    @pydantic.field_validator("patterns", "baseline", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [str(each) if isinstance(each, Path) else each for each in value]
        return [str(value)] if isinstance(value, str | Path) else value

    def _counts(self, *endings: str) -> bool:
        return any(key.endswith(endings) for key in self.counted)

    @property
    def counted(self) -> list[str]:
        """The costs that the study caps or trades."""
        return list(dict.fromkeys([*self.objectives, *self.stated_caps]))

    @property
    def counts_word_lengths(self) -> bool:
        return self._counts("operations", "bits", "cycles")

    @property
    def ranking_frames(self) -> int:
        return self.frames or round(40 / self.target_bler)

    @property
    def reporting_frames(self) -> int:
        return self.final_frames or round(300 / self.target_bler)

    @property
    def ranking(self) -> Measurement:
        stopping = Stopping.exactly(self.ranking_frames)
        return Measurement(self.target_bler, stopping, self.seed, self.early_exit, Purpose.TUNE)

    @property
    def reporting(self) -> Measurement:
        stopping = Stopping.exactly(self.reporting_frames)
        return Measurement(self.target_bler, stopping, self.seed, self.early_exit)

    @property
    def stated_caps(self) -> dict[str, float]:
        return {cost: cap for key, cost in CAPS.items() if (cap := getattr(self, key)) is not None}

    @property
    def budget(self) -> Budget:
        caps = (USUAL_CAPS if self.max_mean_operations is None else _LOOSE_CAPS) | self.stated_caps
        if self.max_decoder_iterations is None and _BOUNDING_ITERATIONS & caps.keys():
            del caps["decoder_iterations"]
        return Budget({cost: caps[cost] for cost in CAPS.values() if cost in caps})


def load_study(
    source: ScenarioLike | Sequence[ScenarioLike], given: Mapping[str, Any], overrides: Mapping[str, Any]
) -> tuple[list[Scenario], Study]:
    """`source` is one scenario or more, or starts with a study file. `given` overrides the file."""
    given = {key: value for key, value in given.items() if value is not None}
    first, *others = [source] if isinstance(source, str | Path | Mapping) else source or [""]
    path = None if isinstance(first, Mapping) else locate(first)
    table, further = read_toml(path) if path else {}, [load_scenario(each, overrides) for each in others]
    if path is None or not table.keys() & {"scenario", "scenarios", *Study.model_fields}:
        return [load_scenario(first, overrides), *further], validate(Study, given, "search")
    require_format(table.pop("format", FORMAT), FORMAT, path)
    named, changes = table.pop("scenario", None) or table.pop("scenarios", None), table.pop("set", {})
    elsewhere = scenario_keys(installed(), "set.")
    study = validate(Study, {"study": path.stem} | table | given, f"study {path}", elsewhere=elsewhere)
    scenarios = named if isinstance(named, list) and named else [named]
    if not all(isinstance(each, str | dict) for each in scenarios) or not isinstance(changes, dict):
        raise InputError(
            f"study {path}: 'scenario' must be a preset, a path, a table or a list of them, and 'set' a table"
        )
    if misplaced := sorted(changes.keys() & Study.model_fields.keys()):
        raise InputError(f"study {path}: '{misplaced[0]}' belongs to the study; move it above [set]")
    if "baseline" not in given:
        beside = [
            str(path.parent / each) if each.lower().endswith(".json") else each for each in study.baseline
        ]
        study = study.model_copy(update={"baseline": tuple(beside)})
    changes = {key: _beside(path, key, value) for key, value in flatten(changes).items()}
    own = [load_scenario(each, changes | dict(overrides), path.parent) for each in scenarios]
    return [*own, *further], study


def _beside(study_file: Path, key: str, value: Any) -> Any:
    is_path = key.endswith((".path", ".grants")) and isinstance(value, str)
    return study_file.parent / Path(value).expanduser() if is_path else value


def as_command(
    scenarios: Sequence[ScenarioLike], given: Mapping[str, Any], overrides: Mapping[str, Any]
) -> str:
    """The command line of a search with these arguments."""
    words = ["duidd", "search", str(scenarios[0]), *(f"--also={each}" for each in scenarios[1:])]
    words += [f"--set={key}={value}" for key, value in overrides.items()]
    for key, value in given.items():
        flag = {"patterns": "pattern", "plugins": "plugin"}.get(key, key.replace("_", "-"))
        values = value if isinstance(value, list | tuple) else [value]
        if key == "early_exit":
            words += ["--no-early-exit"] * (value is False)
        elif key in ("objectives", "blocks") and value:
            words.append(f"--{flag}={(',' if key == 'objectives' else ' ').join(values)}")
        else:
            words += [f"--{flag}={each}" for each in values if each is not None]
    return scrubbed(shlex.join(words))
