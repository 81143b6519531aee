"""What a study is: all that must stay the same for its trials to be comparable."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from duidd.core.interfaces.catalog import STEP_KINDS
from duidd.core.patterns.pattern import StepSpec, defaults_of, resolve
from duidd.core.patterns.syntax import read_words
from duidd.core.scenario.reading import migrated
from duidd.core.scenario.scenario import differences
from duidd.core.support.errors import InputError
from duidd.core.support.files.text import require_format
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.search import migration
from duidd.studies.search.offers import named_words, offered_steps
from duidd.studies.search.settings import DEFAULT_OBJECTIVES, PLUGIN_STEPS, Study
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import load_scenario

FORMAT = 3


def _fingerprint(path: Path) -> str:
    """Tells one input file from another. A change further in is caught by the trials' stamps."""
    if not path.is_file():
        return "not a file"
    with path.open("rb") as file:
        return f"{path.stat().st_size} bytes, {hashlib.sha256(file.read(2**26)).hexdigest()[:12]}"


def _spelled(steps: list[StepSpec]) -> dict[str, list[str]]:
    lists = {
        f"{kind}s": sorted({str(step) for step in steps if step.block.kind == kind}) for kind in STEP_KINDS
    }
    return {key: texts for key, texts in lists.items() if texts}


@dataclass(frozen=True)
class Definition:
    bench: Bench
    study: Study
    steps: list[StepSpec]  # the space's

    @classmethod
    def asked(cls, bench: Bench, study: Study) -> "Definition":
        return cls(bench, study, offered_steps(study, bench))

    def settings(self) -> dict[str, Any]:
        study, scenario, others = self.study, self.bench.scenario, self.bench.others
        table = {
            "scenario": scenario.describe(),
            "space": _spelled(self.steps) | {"min_iterations": study.min_iterations},
            "budget": study.budget,
            **study.model_dump(include={"mode", "target_bler", "seed"}),
            "steps": PLUGIN_STEPS if study.steps is None else study.steps,
            "frames": study.ranking_frames,
            "files": {path.name: _fingerprint(path) for each in (scenario, *others) for path in each.files()},
        }
        if study.mode == "pareto" and study.objectives != DEFAULT_OBJECTIVES:
            table["objectives"] = study.objectives
        if self.bench.hardware:
            table["hardware"] = self.bench.hardware._asdict()
        if not study.early_exit:
            table["early_exit"] = False
        if others or study.baseline:
            table["others"] = {str(number): each.describe() for number, each in enumerate(others, 2)}
            table["gain"] = {
                "aggregate": study.aggregate,
                "baseline": [Path(each).name for each in study.baseline],
            }
        return json.loads(json.dumps(table))

    def stored(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            **self.settings(),
            "blocks": self._words,
            "defaults": defaults_of(self.steps),
        }

    @property
    def _words(self) -> list[str]:
        words = named_words(self.study)
        return sorted({f"{word.name}:{word.iterations}{sorted(word.options.items())}" for word in words})

    @property
    def name(self) -> str:
        """For a study that was given none."""
        return f"search-{digest(_portable(self.settings()))[:8]}"

    def resumed(self, stored: dict[str, Any], name: str) -> "Definition":
        """With the space that the stored study began with. A real difference is refused."""
        require_format(stored.get("format"), FORMAT, f"the study '{name}'")
        stored, asked = migration.definition(stored, self.steps, self.study)
        try:
            texts = [text for kind in STEP_KINDS for text in stored["space"].get(f"{kind}s", ())]
            begun = [resolve(read_words(text)[0], installed(), stored["defaults"]) for text in texts]
            then = {key: stored[key] for key in stored.keys() - {"format", "blocks", "defaults"}}
            then = _portable(then | {"space": stored["space"] | _spelled(begun)})
        except InputError as error:
            raise InputError(f"the study '{name}' needs a plugin that it began with: {error}") from None
        today = [step for step in self.steps if step in asked or step in begun]
        if stored["blocks"] == self._words:  # the same request, whatever has been installed since
            today = begun
        if changed := differences(then, _portable(Definition(self.bench, self.study, today).settings())):
            raise InputError(
                f"the study '{name}' cannot resume, because these differ: "
                f"{'; '.join(changed)}. Restore them, or give a new --study name"
            )
        return Definition(self.bench, self.study, begun)


def _portable(settings: dict[str, Any]) -> dict[str, Any]:
    """Without the places of files, and with keys that were added since at their defaults."""

    def portable(scenario: dict[str, Any]) -> dict[str, Any]:
        return load_scenario(migrated(scenario, installed())).describe(paths=False)

    changes = {
        "scenario": portable(settings["scenario"]),
        "budget": {key: cap for key, cap in settings["budget"].items() if cap is not None},
        "files": sorted(settings["files"].values()),
    }
    if "others" in settings:
        changes["others"] = {key: portable(each) for key, each in settings["others"].items()}
    return settings | changes
