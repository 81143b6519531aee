"""MLflow's own faults cost no run."""

import sqlite3
from contextlib import closing

import pytest
from support import SMALL, mlflow_client

import duidd
from duidd.studies.support.workspace import Workspace
from duidd.studies.tracking.runs import Tracker

pytestmark = pytest.mark.slow


def test_a_server_that_goes_silent_is_left_once_and_its_open_runs_move(monkeypatch):
    tracker, waits = Tracker(Workspace.at(None), "./server"), []
    parent = tracker.start("parent", "test")
    child = tracker.start("child", "test", parent)
    child.settings({"before [1]": 1, "../odd": 2})

    def silent(*arguments, **named):
        waits.append(arguments)
        raise TimeoutError

    for method in ("log_batch", "set_tag", "set_terminated", "create_run"):
        monkeypatch.setattr(tracker._store.client, method, silent)
    with parent, child:
        child.metrics({0: {"after": 2}})
    run = mlflow_client().get_run(child.id)
    assert (len(waits), run.info.status, run.data.tags["mlflow.parentRunId"]) == (1, "FINISHED", parent.id)
    assert (run.data.params, run.data.metrics) == ({"before _1_": "1", "_/odd": "2"}, {"after": 2})


def test_deleted_runs_stay_deleted_and_an_old_schema_is_named(tmp_path):
    def tracked():
        return duidd.simulate(SMALL, "lmmse ldpc:1", ebno=0, frames=1, track=True, workspace="w").run_id

    first, client = tracked(), mlflow_client(tmp_path / "w")
    client.delete_run(first)
    client.delete_experiment(client.get_run(first).info.experiment_id)
    second = tracked()
    assert [client.get_run(run).info.lifecycle_stage for run in (first, second)] == ["deleted", "active"]
    (tmp_path / "old").mkdir()
    with (
        closing(sqlite3.connect("w/mlflow.db")) as new,
        closing(sqlite3.connect("old/mlflow.db")) as old,
        old,
    ):
        new.backup(old)
        old.execute("UPDATE alembic_version SET version_num = '0584bdc529eb'")
    with pytest.raises(duidd.InputError, match="mlflow db upgrade"):
        duidd.cost(SMALL, weights=second, workspace="old")
