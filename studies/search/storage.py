"""Creating a study, or finding and resuming it."""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import optuna

from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.progress import log
from duidd.studies.search.baseline import Baseline
from duidd.studies.search.definition import Definition
from duidd.studies.search.lease import Lease
from duidd.studies.search.ledger import Ledger
from duidd.studies.support.secrets import note_secrets, scrubbed
from duidd.studies.support.workspace import sqlite_path, sqlite_url

_DATABASE = "optuna.db"


def _storage(place: str) -> optuna.storages.RDBStorage:
    """`place` is a URL or a path. A new file is first built aside, so that a kill cannot leave half."""
    note_secrets(place)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        path = sqlite_path(place, _DATABASE)
        if path and not path.exists():
            with atomic.replacing(path) as partial:
                optuna.storages.RDBStorage(sqlite_url(partial)).engine.dispose()
        return optuna.storages.RDBStorage(sqlite_url(path) if path else place)
    except Exception as error:
        problem = f"cannot open the storage {place}: {error.__cause__ or error}"
        raise InputError(scrubbed(problem).splitlines()[0]) from None


def study_name(asked: Definition, storage: str | None) -> str:
    """Its own or, if it has none, that of the unnamed study which the same settings began."""
    if asked.study.study is not None:
        return asked.study.study
    files = sorted((asked.bench.workspace.root / "studies").glob(f"search-*/{_DATABASE}"))
    for place in [storage] if storage else map(str, files):
        with contextlib.nullcontext() if storage else contextlib.suppress(InputError):
            for found in _storage(place).get_all_studies():
                with contextlib.suppress(InputError):
                    if found.study_name.startswith("search-") and "duidd" in found.user_attrs:
                        asked.resumed(found.user_attrs["duidd"], found.study_name)
                        return found.study_name
    return asked.name


@contextlib.contextmanager
def open_study(
    name: str, folder: Path, storage: str | None, asked: Definition, baseline: Baseline | None
) -> Iterator[Ledger]:
    """Create or resume. The ledger's definition has the space that the study began with."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
        except filelock.Timeout:
            raise InputError(f"the study '{name}' is running in another process") from None
        directions: Any = ["minimize"] * (1 + len(asked.study.objectives) * (asked.study.mode == "pareto"))
        database = _storage(storage or str(folder / _DATABASE))
        study = optuna.create_study(
            storage=database, study_name=name, directions=directions, load_if_exists=True
        )
        if "duidd" not in study.user_attrs and study.trials:
            raise InputError(f"the storage has a study '{name}' that duidd did not make; choose another name")
        lease = stack.enter_context(Lease(study).held())
        definition = asked.resumed(study.user_attrs["duidd"], name) if study.trials else asked
        if newer := sorted({str(step) for step in asked.steps} - {str(step) for step in definition.steps}):
            log.info("the study keeps the space that it began with, without %s", ", ".join(newer))
        if "id" not in study.user_attrs:
            study.set_user_attr("id", uuid.uuid4().hex)
        ledger = Ledger(study, folder, definition, lease, baseline)
        study.set_user_attr("duidd", definition.stored())
        yield ledger
