"""What is logged answers which receiver is better, and MLflow's own faults cost no run."""

import html
import os
import re
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from support import QUICK_STUDY, SMALL, SMALL_TOML, answers, free_port, mlflow_client, process, wait_for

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


def children_of(run_id, client=None):
    client = client or mlflow_client()
    experiment = client.get_run(run_id).info.experiment_id
    return client.search_runs([experiment], f"tags.mlflow.parentRunId = '{run_id}'")


def read_back(pattern=None, **settings):
    """The receiver that a command takes this for."""
    return duidd.simulate(SMALL, pattern, ebno=0, frames=1, **settings).pattern


def test_every_kind_of_run_states_its_threshold_under_one_name():
    pattern, client = "(mmse_pic ldpc:2[rule=offset])*2", mlflow_client()
    trained = duidd.train(SMALL, pattern, steps=10)
    compared = duidd.compare(["lmmse ldpc:2", trained.run_id], scenario=SMALL, frames=400, target_bler=0.1)
    child = next(each for each in children_of(compared.run_id) if "mmse_pic" in each.info.run_name)
    for run, threshold in (
        (client.get_run(trained.run_id), trained.threshold),
        (child, compared.receivers[1].threshold),
    ):
        logged = [run.data.metrics[key] for key in ("ebno_at_target", "ebno_low", "ebno_high")]
        assert logged == [threshold.value, threshold.low, threshold.high]
        assert (run.data.params["target_bler"], run.data.tags["scenario"]) == (
            "0.1",
            child.data.tags["scenario"],
        )
        assert read_back(run.info.run_name) == trained.pattern
    assert child.data.metrics["gain_over_first_low"] == compared.gains[1].low
    assert "bler.png" in [each.path for each in client.list_artifacts(compared.run_id)]


def test_a_studys_runs_and_page_name_the_winner():
    Path("small.toml").write_text(SMALL_TOML)
    Path("study.toml").write_text(QUICK_STUDY)
    result = duidd.search("study.toml", trials=4, finalists=2, study="named")
    runs = children_of(result.run_id)
    measured = sorted(
        (each for each in runs if "ebno_at_target" in each.data.metrics),
        key=lambda each: each.data.metrics["ebno_at_target"],
    )
    assert [each.data.tags["state"] for each in measured] == ["winner", "finalist"][: len(result.finalists)]
    assert measured[0].data.metrics["ebno_at_target"] == result.best.ebno_at_target
    assert len(mlflow_client().get_metric_history(measured[0].info.run_id, "loss")) == 5
    assert mlflow_client().get_run(result.run_id).data.metrics["detector_mults"] == result.best.detector_mults
    for run in runs:
        assert not any(key.startswith("final/") for key in run.data.metrics)
        assert (run.data.tags["study"], run.data.params["target_bler"]) == ("named", "0.1")
        assert read_back(run.info.run_name) == run.data.params["pattern"]
    page = html.unescape(Path(result.report).read_text())
    pattern, weights, command = re.findall("<pre>(.*?)</pre>", page)
    assert read_back(pattern, weights=weights) == result.best.pattern
    assert command.startswith("duidd search study.toml")
    assert len(result.best.points) > 2


def test_a_real_server_is_used_until_it_goes_away(monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    port = free_port()
    address, store = f"http://127.0.0.1:{port}", Path("server").absolute()
    settings = ["--host=127.0.0.1", f"--port={port}", "--workers=1", f"--artifacts-destination={store}"]
    with process("server", f"--backend-store-uri=sqlite:///{store}.db", *settings, module="mlflow") as server:
        wait_for(lambda: answers(f"{address}/health"))
        trained = duidd.train(SMALL, "lmmse ldpc:2", steps=2, tracking_uri=address)
        assert read_back(weights=trained.run_id, tracking_uri=address) == trained.pattern
        run = Tracker(Workspace.at(None), address).start("open", "test")
        run.metrics({0: {"before": 1}})
        on_the_server = run.id
        os.killpg(server.pid, signal.SIGKILL)
        wait_for(lambda: not answers(f"{address}/health"))
    with run:
        run.metrics({0: {"after": 2}})
    assert run.id != on_the_server
    assert mlflow_client().get_run(run.id).data.metrics == {"before": 1, "after": 2}
