"""Real kills, real races and failing disks and servers."""

import json
import resource
import signal
from pathlib import Path

import pytest
from support import QUICK_STUDY, SMALL, TWO_STAGES, counts, free_port, mlflow_client, process, wait_for

import duidd
from duidd.core.patterns.syntax import short_form
from duidd.core.support.files import atomic

pytestmark = pytest.mark.slow


def found(pattern):
    return [path for path in Path().glob(pattern) if not path.name.startswith(".")]


def test_two_trainings_at_once_are_interrupted_and_resume(cli):
    common = ["train", "small.toml", "--recipe=paper", "--workspace=new é?", "--threads=1"]
    command = [*common, "--pattern", TWO_STAGES, "--steps=2000"]

    def has_checkpoint(parameters):
        return parameters in [
            len(json.loads(path.read_text())["vector"]) for path in found("new*/checkpoints/*.json")
        ]

    with process(*common, "--pattern=lmmse ldpc:1", "--steps=1000000") as gentle, process(*command) as rough:
        wait_for(lambda: has_checkpoint(17))
        rough.kill()
        wait_for(lambda: has_checkpoint(2))
        gentle.send_signal(signal.SIGINT)
        _, message = gentle.communicate(timeout=120)
    assert gentle.returncode == 1
    assert "interrupted" in message
    assert "Traceback" not in message
    assert sorted(
        run.info.status for run in mlflow_client(Path("new é%3F").absolute()).search_runs(["1"])
    ) == ["KILLED", "RUNNING"]
    resumed = cli(*command, "--json")
    assert "resuming" in resumed.err
    assert resumed.json["parameters"] == cli(*command, "--json").json["parameters"]


def test_a_killed_simulation_resumes():
    with process(
        "simulate",
        "small.toml",
        "--pattern",
        TWO_STAGES,
        "--ebno=0",
        "--frames=1000000000",
        "--workspace=w",
        "--threads=1",
    ):
        wait_for(lambda: found("w/counts/*.json"))
    (stored,) = json.loads(found("w/counts/*.json")[0].read_text())["prefixes"]
    resumed, fresh = (
        duidd.simulate(SMALL, TWO_STAGES, ebno=0, frames=stored["frames"] + 10, workspace="w", fresh=flag)
        for flag in (False, True)
    )
    assert counts(resumed) == counts(fresh)
    assert resumed.points[0].seconds > stored["seconds"]


def test_a_killed_search_resumes_and_repeats_nothing(cli, shared_workspace):
    Path("killed.toml").write_text(QUICK_STUDY)
    with process("search", "killed.toml", "--trials=500") as search:
        lines = [next(line for line in search.stderr if line.startswith("trial ")) for _ in range(3)]
        assert "another process" in cli("search", "killed.toml", status=2).err
    resumed = cli(
        "search",
        "killed.toml",
        "--trials",
        count := len(list(shared_workspace.glob("studies/killed/trials/[0-9]*"))) + 3,
        "--json",
    )
    trials = resumed.json["trials"]
    assert len({trial["pattern"] for trial in trials}) == len(trials) == count
    assert "running" not in {trial["state"] for trial in trials}
    for number, line in enumerate(lines):
        assert short_form(trials[number]["pattern"]) in line
        assert f"trial {number} " not in resumed.err


def test_an_unreachable_server_loses_nothing_and_leaks_nothing(cli, shared_workspace):
    uri = f"http://user:hunter2secret@127.0.0.1:{free_port()}/?token=hunter3secret"
    done = cli(
        "train",
        "small.toml",
        "--pattern",
        TWO_STAGES,
        "--steps=2",
        "--out=w.json",
        "--tracking-uri",
        uri,
        "--json",
    )
    assert "cannot use the tracking server" in done.err
    assert mlflow_client().get_run(done.json["run_id"]).info.status == "FINISHED"
    refused = cli("search", "small.toml", "--storage", uri.replace("http", "postgresql"), status=2)
    assert (
        b"hunter"
        not in (done.err + refused.err).encode()
        + Path("w.json").read_bytes()
        + (shared_workspace / "mlflow.db").read_bytes()
    )


def test_a_full_disk_keeps_the_training(cli):
    command = ["train", "small.toml", "--pattern", TWO_STAGES, "--steps=7"]
    Path("full.json").symlink_to("/dev/full")
    assert "No space left" in cli(*command, "--out=full.json", status=1).err
    assert "resuming training at step 7" in cli(*command, "--out=w.json").err


def test_a_failed_write_keeps_the_old_file():
    (path := Path("kept.json")).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            atomic.write_text(path, "new" * 1000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == "old"
    assert not list(Path().glob(".partial*"))
