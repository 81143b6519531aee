"""The driver's view of the trials: Optuna holds their records, and the study's folder their weights."""

import uuid
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import defaults_of, parse_pattern
from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.search import migration
from duidd.studies.search.baseline import Baseline
from duidd.studies.search.definition import Definition
from duidd.studies.search.lease import Lease
from duidd.studies.search.records import Trial, score

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}


class Ledger:
    """An Optuna trial carries the `record`, the `stamp` of its code and data, and its files' `token`.

    Optuna cannot change a finished trial, so one that is measured again gets a new Optuna trial whose record
    has the old number.
    """

    def __init__(
        self,
        study: optuna.Study,
        folder: Path,
        definition: Definition,
        lease: Lease,
        baseline: Baseline | None,
    ) -> None:
        self.study, self.folder, self.definition, self.baseline = study, folder, definition, baseline
        self._bench, self._lease = definition.bench, lease
        self.trials: dict[int, Trial] = {}
        self.stale: dict[int, Trial] = {}  # as they were; in `trials` they are running again
        self._tokens: dict[int, str | None] = {}
        self._open: dict[int, optuna.Trial] = {}
        latest: dict[int, FrozenTrial] = {}
        for frozen in study.get_trials(deepcopy=False):
            if "record" in frozen.user_attrs:
                latest[frozen.user_attrs["record"]["number"]] = frozen
            elif frozen.state == TrialState.RUNNING:  # killed before it had a pattern
                study.tell(frozen.number, state=TrialState.FAIL)
        for number, frozen in sorted(latest.items()):
            self._load(number, frozen)
        self._require_own_folder()

    def _load(self, number: int, frozen: FrozenTrial) -> None:
        attributes = migration.trial(frozen.user_attrs)
        record, self._tokens[number] = Trial(**attributes["record"]), attributes["token"]
        pattern = parse_pattern(record.pattern, installed(), attributes["defaults"])
        record = self._located(replace(record, pattern=str(pattern), **asdict(self._bench.cost(pattern))))
        has_lost_weights = record.state == "complete" and not record.weights
        if frozen.state == TrialState.RUNNING:
            self._open[number] = optuna.Trial(self.study, frozen._trial_id)
        elif has_lost_weights or attributes["stamp"] != self._stamp(Receiver(pattern, self._bench.link)):
            self.stale[number] = record
        if number in self._open or number in self.stale:
            record = record.reopened()
        self.trials[number] = record

    def _stamp(self, receiver: Receiver) -> str:
        """A gain is as stale as either of its two figures."""
        own = self._bench.stamp(receiver)
        return digest([own, self.baseline.ranking]) if self.baseline else own

    def _require_own_folder(self) -> None:
        own = self.study.user_attrs["id"]
        patterns = {str(number): trial.pattern for number, trial in self.trials.items()}
        for path in self.folder.glob("trials/[0-9]*.json"):
            if migration.study_of(Weights.load(path), patterns.get(path.stem), own) != own:
                raise InputError(
                    f"{self.folder} holds the weights of another study of this name, which this storage "
                    "does not know; give the --storage that it began with, or a new --study name"
                )

    def weights_path(self, number: int, final: bool = False) -> Path:
        return self.folder / ("finalists" if final else "trials") / f"{number}.json"

    def marks(self, number: int) -> dict[str, Any]:
        """What ties a weights file to this very measurement of a trial."""
        return {"study": self.study.user_attrs["id"], "token": self._tokens[number]}

    def weights(self, trial: Trial, final: bool = False) -> Weights | None:
        """None unless the file is there and belongs to the trial's record."""
        if not (path := self.weights_path(trial.number, final)).exists():
            return None
        stored = Weights.load(path).restated(installed())
        ours = (stored.pattern, stored.origin.get("token")) == (trial.pattern, self._tokens[trial.number])
        return stored if ours else None

    def _located(self, record: Trial) -> Trial:
        """Paths are not stored, so a workspace can be moved."""
        stored = self.weights(record)
        return replace(record, weights=stored.source if stored else None)

    def begin(self, record: Trial) -> Trial:
        """Open an Optuna trial, unless `record` has one. A stale trial keeps its weights until it has new."""
        if record.number in self._open:
            return record
        self._lease.require()
        chosen = self._parameters(record)
        with warnings.catch_warnings(action="ignore"):  # that this sampler is experimental
            fixed = {name: value for name, (value, _) in chosen.items()}
            self.study.sampler = optuna.samplers.PartialFixedSampler(fixed, optuna.samplers.RandomSampler())
        trial = self.study.ask({name: distribution for name, (_, distribution) in chosen.items()})
        self._open[record.number] = trial
        if not record.weights:
            self._tokens[record.number] = uuid.uuid4().hex
        trial.set_user_attr("token", self._tokens[record.number])
        return self.update(record)

    def _parameters(self, record: Trial) -> dict[str, tuple[Any, Any]]:
        """An outline of the pattern for Optuna's own views: each value with its distribution."""
        steps = self._bench.receiver(record.pattern).pattern.steps()
        view: dict[str, Any] = {"stages": (record.stages, IntDistribution(1, limits.PATTERN_STEPS))}
        for kind in ("detector", "decoder"):
            names = sorted({each.block.name for each in self.definition.steps if each.block.kind == kind})
            used = [each.block.name for each in steps if each.block.kind == kind]
            ends = {f"first {kind}": used[0], f"last {kind}": used[-1]}
            view |= {
                key: (name, CategoricalDistribution(names)) for key, name in ends.items() if name in names
            }
        return view

    def attempt(self, number: int, change: int = 1) -> int:
        """Count a start of this trial, so that one which kills the process is not started for ever."""
        trial = self._open[number]
        trial.set_user_attr("attempts", count := trial.user_attrs.get("attempts", 0) + change)
        return int(count)

    def update(self, record: Trial) -> Trial:
        self._lease.require()
        trial, receiver = self._open[record.number], self._bench.receiver(record.pattern)
        trial.set_user_attr("defaults", defaults_of(receiver.pattern.steps()))
        trial.set_user_attr("record", asdict(replace(record, weights=None)))
        if record.state != "running":
            trial.set_user_attr("stamp", self._stamp(receiver))
            objectives = self.definition.study.objectives[: len(self.study.directions) - 1]
            costs = [getattr(record, key) for key in objectives]
            values = [score(record), *costs] if record.state == "complete" else None
            self.study.tell(self._open.pop(record.number), values, _STATES[record.state])
        self.trials[record.number] = record = self._located(record)
        return record
