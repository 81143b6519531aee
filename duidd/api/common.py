"""What all commands share: their common arguments, and the way to a receiver and its weights."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

from duidd.core.engines import choose_engine
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import parse_pattern
from duidd.core.patterns.syntax import short_form
from duidd.core.scenario.scenario import Scenario, differences
from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range, shorten, unknown
from duidd.core.support.progress import log
from duidd.core.support.provenance import PACKAGE
from duidd.registry.discovery import installed
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import ScenarioLike, load_scenario
from duidd.studies.setup.shipped import shipped_paths
from duidd.studies.simulation.simulator import Stopping
from duidd.studies.support.threads import thread_count
from duidd.studies.support.workspace import Workspace
from duidd.studies.tracking.runs import WEIGHTS, Tracker, is_run_id


class Common(TypedDict, total=False):
    """Keyword arguments of every command's function."""

    overrides: Mapping[str, Any]  # scenario keys, with dots for tables: `--set`
    workspace: str | Path | None
    engine: str  # auto, kernels or tensorflow
    threads: int | None
    plugins: Sequence[str | Path]  # plugin files: `--plugin`
    tracking_uri: str | None


NO_LINK = ("overrides", "engine", "threads", "tracking_uri")  # unused by a command that builds no link


def read_overrides(given: Any) -> dict[str, Any]:
    """From a dictionary, from pairs, or from texts such as `--set` takes."""
    if isinstance(given, Mapping) or given is None:
        pairs: list[Any] = list((given or {}).items())
    else:
        pairs = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    overrides: dict[str, Any] = {}
    for pair in pairs:
        if isinstance(pair, str) and "=" in pair:
            key, _, text = pair.partition("=")
            pair = key.strip(), text.strip().strip("\"'")
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)):
            raise InputError(f"overrides (--set) takes key=value, not {shorten(pair)}")
        if pair[0] in overrides:
            log.warning("'%s' is set twice, so only its last value counts", pair[0])
        overrides[pair[0]] = pair[1]
    return overrides


class Context:
    def __init__(self, common: Common, unused: Collection[str] = ()) -> None:
        """`unused` are the common arguments that this command has no use for."""
        for key in common.keys() - Common.__optional_keys__:
            raise TypeError(unknown("argument", key, Common.__optional_keys__))
        for key in (key for key in unused if common.get(key) not in (None, "auto", {}, [])):
            log.warning("'%s' has no effect on this command", key)
        files = common.get("plugins") or ()
        for path in [files] if isinstance(files, str | Path) else files:
            installed().load_file(Path(path).expanduser())
        installed().refresh()
        self.overrides = read_overrides(common.get("overrides"))
        self.workspace = Workspace.at(common.get("workspace"))
        self.tracker = Tracker(self.workspace, common.get("tracking_uri"))
        self._engine, self._threads = common.get("engine") or "auto", thread_count(common.get("threads"))

    def bench(self, scenario: ScenarioLike | Scenario) -> Bench:
        loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario, self.overrides)
        return Bench(loaded, self.workspace, choose_engine(self._engine), self._threads)

    def weights(self, source: str | Path) -> Weights:
        """From a file, a study, a shipped receiver's name or a run's id."""
        stored = self._stored_weights(source)
        with stored.naming_missing_plugins():
            weights = stored.restated(installed())
        _compare_plugins(weights)
        return weights

    def labelled(self, source: str | Path) -> tuple[str, Weights]:
        """A pattern stands for its starting values, and a study for its best receiver."""
        name = str(source)
        if folder := self._study_folder(name):
            return folder.name, self.weights(folder / WEIGHTS)
        if is_pattern(source):
            return self.untrained(name)
        label = name if Path(name).name == WEIGHTS or not os.path.isfile(name) else Path(name).stem
        return label, self.weights(source)

    def all_labelled(self, sources: Sequence[str | Path]) -> list[tuple[str, Weights]]:
        """Two that would have one label are told apart by what was typed."""
        named = list(map(self.labelled, sources))
        labels = [label for label, _ in named]
        return [
            (label if labels.count(label) == 1 or is_pattern(source) else str(source), weights)
            for (label, weights), source in zip(named, sources, strict=True)
        ]

    def _study_folder(self, name: str) -> Path | None:
        """A path means that folder. Only a bare name is also looked for in the workspace."""
        path = Path(os.path.expanduser(name))
        if os.path.isfile(path):
            return None
        places = [self.workspace.root / "studies" / name] if name == path.name else []
        found = [each for each in [*places, path] if os.path.isfile(each / WEIGHTS)]
        if len(found) == 2 and not os.path.samefile(*found):
            log.warning("'%s' is taken as the workspace's study; for the folder here, write ./%s", name, name)
        return found[0] if found else None

    def untrained(self, pattern: str) -> tuple[str, Weights]:
        spelled = str(parse_pattern(pattern, installed()))
        return short_form(spelled), Weights(spelled, {})

    def _stored_weights(self, source: str | Path) -> Weights:
        name, shipped = str(source), shipped_paths()
        if name.lower() not in shipped and (folder := self._study_folder(name)):
            return Weights.load(folder / WEIGHTS)
        if os.path.exists(os.path.expanduser(name)) or Path(name).suffix or len(Path(name).parts) > 1:
            return Weights.load(Path(os.path.expanduser(name)))
        if name.lower() in shipped:
            return Weights.load(shipped[name.lower()])
        if is_run_id(name.lower()):
            return self.tracker.weights(name.lower())
        raise InputError(f"there is no such file or run, and an {unknown('receiver', name, shipped)}")

    def receiver(
        self, bench: Bench, pattern: str | None, source: str | Path | None, notice: bool = True
    ) -> tuple[Receiver, Values]:
        """With `notice`, it says if the weights come from another scenario."""
        if source is None:
            if pattern is None:
                raise InputError("give a pattern (--pattern) or weights (--weights)")
            receiver = bench.receiver(pattern)
            return receiver, receiver.starting_values()
        weights = self.weights(source)
        receiver = bench.receiver(weights.pattern)
        if pattern is not None and str(bench.receiver(pattern).pattern) != str(receiver.pattern):
            raise InputError(
                f"{source} holds weights for '{receiver.pattern}', not for the pattern '{pattern}'"
            )
        values, trained_on = weights.values_for(receiver), weights.origin.get("scenario")
        if (
            notice
            and isinstance(trained_on, dict)
            and (changed := differences(trained_on, bench.scenario.describe()))
        ):
            log.info("these weights come from another scenario (%s)", "; ".join(changed[:4]))
        return receiver, values


def _compare_plugins(weights: Weights) -> None:
    """A name may have changed hands since the weights were trained, and its code may have been edited."""
    recorded = weights.origin.get("plugins")
    if not isinstance(recorded, dict):
        return
    for block in dict.fromkeys(step.block for step in parse_pattern(weights.pattern, installed()).steps()):
        origin = installed().origins[block]
        owner, _, version = str(recorded.get(f"{block.kind}.{block.name}", "")).rpartition(" ")
        if owner and (owner == PACKAGE) != (origin.distribution == PACKAGE):
            raise InputError(
                f"{weights.source} was trained with the '{block.name}' from '{owner}', but that name now "
                f"means the one from '{origin.distribution}'; load that plugin under a free name, "
                "and write that name in the weights file"
            )
        if owner not in ("", PACKAGE) and version != origin.version:
            log.warning("%s was trained with another version of '%s'", weights.source, block.name)


def is_pattern(source: str | Path) -> bool:
    """A pattern has two steps at least, and does not look like a file."""
    if not isinstance(source, str) or os.path.exists(os.path.expanduser(source)):
        return False
    bare = re.sub(r"\[.*?\]", "", source).strip()
    return len(bare.split()) > 1 and "/" not in bare and not bare.lower().endswith(".json")


def check_seed(seed: int) -> None:
    require_range("seed", seed, 0, limits.SEED)


def stopping_rule(
    target_bler: float, frames: int | None, precision: float, max_frames: int | None, usual_precision: float
) -> Stopping:
    require_range("target_bler", target_bler, 1e-9, 0.9)
    require_range("precision", precision, 0.001, 1)
    require_range("frames", frames, 1, limits.FRAMES)
    require_range("max_frames", max_frames, 1, limits.FRAMES)
    if frames and max_frames:
        raise InputError("give either frames or max_frames, not both")
    if frames and precision != usual_precision:
        log.warning("'precision' has no effect, since 'frames' takes the place of the stopping rule")
    if frames:
        return Stopping.exactly(frames)
    return Stopping(precision, max_frames=max_frames or max(100_000, round(10 / precision**2 / target_bler)))
