"""A study on disk: Optuna holds the trials, and the study's folder their weights."""

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import filelock
import optuna
from optuna.trial import TrialState

from duidd.core.errors import InputError
from duidd.core.files import atomic
from duidd.core.files.text import require_format
from duidd.core.scenario import differences
from duidd.studies.search.records import Trial
from duidd.studies.search.sampler import PatternSampler
from duidd.studies.search.space import Candidate
from duidd.studies.secrets import note_secrets, scrubbed
from duidd.studies.workspace import sqlite_url

FORMAT = 1
_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}


class Ledger:
    """The driver's view of the trials. Each Optuna trial carries its `Trial` as the attribute `record`."""

    def __init__(self, study: optuna.Study, sampler: PatternSampler, folder: Path) -> None:
        self.study, self._sampler, self.folder = study, sampler, folder
        self.trials: dict[int, Trial] = {}
        self._open: dict[int, optuna.Trial] = {}
        for frozen in study.get_trials(deepcopy=False):
            running = frozen.state == TrialState.RUNNING
            if "record" not in frozen.user_attrs:  # killed before it had a pattern
                if running:
                    study.tell(frozen.number, state=TrialState.FAIL)
                continue
            record = Trial(**frozen.user_attrs["record"])
            self.trials[frozen.number] = (
                replace(record, state="running") if running else self._located(record)
            )
            if running:
                self._open[frozen.number] = optuna.Trial(study, frozen._trial_id)

    def weights_path(self, number: int, final: bool = False) -> Path:
        return self.folder / ("finalists" if final else "trials") / f"{number}.json"

    def _located(self, record: Trial) -> Trial:
        """Paths are not stored, so a workspace can be moved."""
        path = self.weights_path(record.number)
        return replace(record, weights=str(path) if path.exists() else None)

    def begin(self, candidate: Candidate | None, record: Trial) -> Trial:
        trial = self._sampler.ask(self.study, candidate)
        self._open[trial.number] = trial
        return self.update(replace(record, number=trial.number))

    def attempt(self, number: int, change: int = 1) -> int:
        """Count a start of this trial, so that one which kills the process is not started for ever."""
        trial = self._open[number]
        trial.set_user_attr("attempts", count := trial.user_attrs.get("attempts", 0) + change)
        return int(count)

    def update(self, record: Trial) -> Trial:
        self._open[record.number].set_user_attr("record", asdict(replace(record, weights=None)))
        if record.state != "running":
            figures = [record.ebno_at_target, record.detector_mults, record.decoder_iterations]
            values: Any = figures[: len(self.study.directions)] if record.state == "complete" else None
            self.study.tell(self._open.pop(record.number), values, _STATES[record.state])
        self.trials[record.number] = record = self._located(record)
        return record


def _storage(folder: Path, url: str | None) -> optuna.storages.RDBStorage:
    if url:
        note_secrets(url)
        try:
            return optuna.storages.RDBStorage(url)
        except Exception as error:
            raise InputError(
                scrubbed(f"cannot open the storage {url}: {error.__cause__ or error}".splitlines()[0])
            ) from None
    path = folder / "optuna.db"
    if not path.exists():
        with atomic.replacing(path) as partial:
            optuna.storages.RDBStorage(sqlite_url(partial)).engine.dispose()
    return optuna.storages.RDBStorage(sqlite_url(path))


@contextlib.contextmanager
def open_study(
    name: str, folder: Path, url: str | None, definition: dict[str, Any], sampler: PatternSampler
) -> Iterator[Ledger]:
    """Create or resume. `definition` is all that must stay the same for trials to be comparable."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(os.path.join(folder, ".lock"), timeout=0))
        except filelock.Timeout:
            raise InputError(f"the study '{name}' is running in another process") from None
        directions: Any = ["minimize"] * (3 if definition["mode"] == "pareto" else 1)
        study = optuna.create_study(
            storage=_storage(folder, url),
            study_name=name,
            sampler=sampler,
            directions=directions,
            load_if_exists=True,
        )
        definition = json.loads(json.dumps(definition))
        if "duidd" not in study.user_attrs:
            if study.trials:
                raise InputError(
                    f"the storage has a study '{name}' that duidd did not make; choose another name"
                )
            study.set_user_attr("duidd", {"format": FORMAT, **definition})
        stored = dict(study.user_attrs["duidd"])
        require_format(stored.pop("format"), FORMAT, f"the study '{name}'")
        if changed := differences(stored, definition):
            raise InputError(
                f"the study '{name}' cannot resume, because these differ: "
                f"{'; '.join(changed)}. Restore them, or give a new --study name"
            )
        yield Ledger(study, sampler, folder)
