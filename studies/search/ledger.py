"""The driver's view of the trials: Optuna holds their records, and the study's folder their weights."""

import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState

from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import defaults_of, parse_pattern
from duidd.core.support.errors import InputError
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.search.baseline import Baseline
from duidd.studies.search.definition import Definition
from duidd.studies.search.lease import Lease
from duidd.studies.search.records import Trial, score
from duidd.studies.search.sampler import PatternSampler
from duidd.studies.search.space import Candidate

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}


class Ledger:
    """An Optuna trial carries the `record`, the `stamp` of its code and data, and its files' `token`.

    Optuna cannot change a finished trial, so one that is measured again gets a new Optuna trial whose record
    has the old number.
    """

    def __init__(
        self,
        study: optuna.Study,
        sampler: PatternSampler,
        folder: Path,
        asked: Definition,
        lease: Lease,
        baseline: Baseline | None,
    ) -> None:
        self.study, self.folder, self.baseline = study, folder, baseline
        self._sampler, self._bench, self._lease, self._objectives = (
            sampler,
            asked.bench,
            lease,
            asked.study.objectives,
        )
        self.trials: dict[int, Trial] = {}
        self.stale: dict[int, Trial] = {}  # as they were; in `trials` they are running again
        self.parameters: dict[int, dict[str, Any]] = {}  # Optuna's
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
        attributes, record = frozen.user_attrs, Trial(**frozen.user_attrs["record"])
        pattern = parse_pattern(
            record.pattern, installed(), attributes.get("defaults", installed().first_release)
        )
        receiver = Receiver(pattern, self._bench.link)
        self.parameters[number], self._tokens[number] = frozen.params, attributes.get("token")
        record = self._located(replace(record, pattern=str(pattern), **asdict(self._bench.cost(pattern))))
        if frozen.state == TrialState.RUNNING:
            self._open[number] = optuna.Trial(self.study, frozen._trial_id)
            record = replace(record, state="running", ebno_at_target=None, snr_at_target=None)
        elif attributes.get("stamp") != self._stamp(receiver) or (
            record.state == "complete" and not record.weights
        ):
            self.stale[number], record = (
                record,
                replace(record, state="running", ebno_at_target=None, snr_at_target=None),
            )
        self.trials[number] = record

    def _stamp(self, receiver: Receiver) -> str:
        """A gain is as stale as either of its two figures."""
        own = self._bench.stamp(receiver)
        return digest([own, self.baseline.ranking]) if self.baseline else own

    def _require_own_folder(self) -> None:
        for path in self.folder.glob("trials/[0-9]*.json"):
            stored, trial = Weights.load(path), self.trials.get(int(path.stem) if path.stem.isdigit() else -1)
            if "study" in stored.origin:
                ours = stored.origin["study"] == self.study.user_attrs["id"]
            else:
                ours = trial is not None and stored.restated(installed()).pattern == trial.pattern
            if not ours:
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

    def begin(self, candidate: Candidate | None, record: Trial) -> Trial:
        """Open an Optuna trial, unless `record` has one.

        A stale trial keeps its weights until it has new ones.
        """
        if record.number in self._open:
            return record
        self._lease.require()
        self._open[record.number] = trial = self._sampler.ask(self.study, candidate)
        self.parameters[record.number] = trial.params
        if not record.weights:
            self._tokens[record.number] = uuid.uuid4().hex
        trial.set_user_attr("token", self._tokens[record.number])
        return self.update(record)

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
            costs = [getattr(record, key) for key in self._objectives][: len(self.study.directions) - 1]
            values = [score(record), *costs] if record.state == "complete" else None
            self.study.tell(self._open.pop(record.number), values, _STATES[record.state])
        self.trials[record.number] = record = self._located(record)
        return record
