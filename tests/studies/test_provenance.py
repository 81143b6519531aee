"""A result belongs to the code and the data that made it, and nothing harmless stands in its way."""

import importlib.metadata
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import optuna
import pytest
from support import QUICK_STUDY, ROOT, SMALL, complex_normal, counts

import duidd
from duidd import core
from duidd.core.support import provenance
from duidd.registry.live_code import live_digest
from duidd.studies.search import lease
from duidd.studies.support import stamps

pytestmark = pytest.mark.slow
CHANNEL = """
{imports}
from duidd import core

class Mine(core.ChannelSource):
    name, power_control = "mine", False

    def draw(self, random):
        {inner}
        return gain * random.complex_normal(self.link.users, self.link.antennas, 1, 1)
"""
DETECTOR = """
from duidd import core

class Mine(core.Detector):
    name = "{name}"

    class Options(core.Options):
        gain: float = {gain}

    def detect(self, observation, prior, params):
        estimate = core.matvec(observation.lmmse_filter, observation.matched)
        return self.options.gain * core.demap(estimate, observation.lmmse_precision, 4)

    def cost(self):
        return core.Cost(1)
"""
GAIN = 1.0


@pytest.fixture(autouse=True)
def study_file():
    Path("study.toml").write_text(QUICK_STUDY + 'patterns = ["lmmse ldpc:4"]\ntrials = 1\n')


def errors(**settings):
    return counts(
        duidd.simulate(SMALL | {"channel": "mine"}, "lmmse ldpc:4", ebno=4, frames=200, **settings)
    )[0][1]


@pytest.mark.parametrize(
    ("imports", "inner", "file", "text"),
    [
        ("from gains import gain", "", "gains.py", "gain = {}"),
        ("", "from gains import gain", "gains.py", "gain = {}"),
        ("from tools.outer import gain", "", "tools/inner.py", "gain = {}"),
        ("import numpy", "gain = numpy.loadtxt('gain.txt')", "gain.txt", "{}"),
    ],
)
def test_counts_follow_what_a_plugin_imports_and_reads(imports, inner, file, text):
    Path("tools").mkdir()
    Path("tools/outer.py").write_text("from .inner import gain")
    Path("plug.py").write_text(CHANNEL.format(imports=imports, inner=inner))
    found = []
    for gain in ("1.0", "0.1", "1.0"):  # the same size, and within a second
        Path(file).write_text(text.format(gain))
        found.append(errors(plugins=["plug.py"]))
    assert found[0] == found[2] < 100 < found[1] == 400


def test_counts_follow_a_notebooks_globals(monkeypatch):
    @duidd.register
    class Mine(core.ChannelSource):
        name, power_control = "mine", False

        def draw(self, random):
            return GAIN * random.complex_normal(self.link.users, self.link.antennas, 1, 1)

    before = errors()
    monkeypatch.setitem(globals(), "GAIN", 0.1)
    assert before < 100 < errors()


def test_reuse_is_announced_and_ends_with_our_own_code(cli, monkeypatch):
    command = "simulate", "small.toml", "--pattern=lmmse ldpc:2", "--ebno=0", "--frames=50", "--seed=71"
    assert ["reusing" in cli(*command).err for _ in range(2)] == [False, True]
    monkeypatch.setattr(stamps, "OWN_CODE", "edited")
    assert "reusing" not in cli(*command).err


def test_our_own_digest_sees_every_folder(tmp_path):
    for part in ("duidd", "core", "plugins", "registry", "studies"):
        target = tmp_path / "site" / "duidd" / part.removeprefix("duidd")
        shutil.copytree(ROOT / part, target, ignore=shutil.ignore_patterns("__pycache__", "*.json"))
    script = f"from {provenance.__name__} import OWN_CODE; print(OWN_CODE)"

    def own_code():
        return subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": "site"}, text=True
        ).strip()

    assert own_code() == provenance.OWN_CODE
    with next((tmp_path / "site/duidd/core").rglob("philox.py")).open("a") as file:
        file.write("GROUP = 8\n")
    assert own_code() != provenance.OWN_CODE


def test_an_upgrade_of_a_numerical_library_ends_reuse_and_no_other_does():
    def upgraded(library):
        (folder := Path(library, f"{library}-99.0.dist-info")).mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {library}\nVersion: 99.0\n")
        command = [sys.executable, "-m", "duidd", "simulate", "small.toml", "--pattern=lmmse ldpc:2"]
        command += ["--ebno=0", "--frames=20", "--workspace=w"]
        variables = os.environ | {"PYTHONPATH": library}
        return subprocess.run(command, env=variables, capture_output=True, text=True, check=True).stderr

    duidd.simulate("small.toml", "lmmse ldpc:2", ebno=0, frames=20, workspace="w")
    assert ["reusing" in upgraded(library) for library in ("mlflow", "llvmlite")] == [True, False]


def test_a_plugin_follows_the_libraries_that_it_uses(monkeypatch):
    Path("plug.py").write_text("import sklearn")

    class Mine:
        def draw(self):
            return optuna.samplers

    def digests():
        provenance.library_version.cache_clear()
        sources = provenance.Sources([Path("plug.py")])
        return sources.digest, live_digest(Mine), sources.version

    before = digests()
    with monkeypatch.context() as patch:
        version = importlib.metadata.version
        patch.setattr(importlib.metadata, "version", lambda name: version(name) + ".1")
        after = digests()
    provenance.library_version.cache_clear()
    assert [one == other for one, other in zip(before, after, strict=True)] == [False, False, True]


def test_a_files_last_byte_counts():
    with open("large.bin", "wb") as file:
        file.truncate(2**26 + 9)
    before, stat = provenance.file_digest(Path("large.bin")), os.stat("large.bin")
    with open("large.bin", "r+b") as file:
        file.seek(2**26 + 8)
        file.write(b"x")
    os.utime("large.bin", ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert provenance.file_digest(Path("large.bin")) != before


def test_a_study_is_measured_again_after_an_edit():
    found = []
    for gain in (1, 0.5):
        Path("plug.py").write_text(CHANNEL.format(imports=f"gain = {gain}", inner=""))
        found.append(
            duidd.search("study.toml", study="edited", plugins=["plug.py"], overrides={"channel": "mine"})
        )
    assert [trial.number for trial in found[1].trials] == [0]
    assert found[1].trials[0].ebno_at_target - found[0].trials[0].ebno_at_target == pytest.approx(
        6.02, abs=0.3
    )
    assert found[1].best.ebno_at_target - found[0].best.ebno_at_target == pytest.approx(6.02, abs=0.3)
    assert len({str(json.loads(Path(each.best.weights).read_text())["parameters"]) for each in found}) == 1


def test_a_folder_and_a_storage_must_agree(cli):
    flags = ["search", "study.toml", "--study=split", "--json"]
    first = cli(*flags, "--storage=shared.db").json
    assert "another study" in cli(*flags, "--storage=other.db", "--set=antennas=2", status=2).err
    assert "another study" in cli(*flags, status=2).err
    assert cli(*flags, "--storage=shared.db").json["best"] == first["best"]
    elsewhere = cli(*flags, "--storage=shared.db", "--workspace=two", "--trials=2", "--pattern=lmmse ldpc:1")
    assert "not in this workspace" in elsewhere.err
    assert elsewhere.json["best"]["ebno_at_target"] == first["best"]["ebno_at_target"]


def test_a_move_and_a_new_block_change_nothing(cli):
    Path("one").mkdir()
    np.savez("one/H (1).npz", H_Freq_set=complex_normal(100, 4, 12))
    Path("one/s.toml").write_text(
        Path("small.toml").read_text() + 'channel = {name="file", path="H (1).npz"}'
    )
    flags = ["--trials=1", "--pattern=lmmse ldpc:4", "--target-bler=0.3", "--json"]
    first = cli("search", "one/s.toml", "--workspace=one/runs", *flags).json
    os.rename("one", "two")
    Path("newer.py").write_text(DETECTOR.format(name="newer", gain=1))
    again = cli("search", "two/s.toml", "--workspace=two/runs", "--plugin=newer.py", *flags)
    assert "without newer" in again.err
    assert "measured again" not in again.err
    assert (again.json["study"], again.json["trials"][0]["seconds"]) == (
        first["study"],
        first["trials"][0]["seconds"],
    )
    assert not Path("one").exists()
    cli("cost", "two/s.toml", "--workspace=two/runs", "--weights", first["run_id"])
    with closing(sqlite3.connect("two/runs/mlflow.db")) as database:
        assert database.execute("SELECT count(*) FROM params WHERE key = 'files.H _1_.npz'").fetchone() == (
            1,
        )


def test_an_open_space_of_the_first_release_resumes_beside_newer_blocks(cli):
    shutil.copytree(ROOT / "tests/fixtures/study-1-open", folder := Path("old/studies/search-old"))
    script = (folder / "optuna.sql").read_text()
    with closing(sqlite3.connect(folder / "optuna.db")) as database:
        database.executescript(script)
        (name,) = database.execute("SELECT study_name FROM studies").fetchone()
    folder = folder.rename(folder.with_name(name))
    stored = json.loads((folder / "finalists/0.json").read_text())
    Path("newer.py").write_text(DETECTOR.format(name="newer", gain=1))
    done = cli(
        "search",
        "small.toml",
        "--workspace=old",
        "--plugin=newer.py",
        "--target-bler=0.3",
        "--trials=2",
        "--finalists=2",
        "--json",
    )
    assert (done.json["study"], "1 trials are measured again" in done.err) == (name, True)
    assert json.loads((folder / "finalists/0.json").read_text())["parameters"] == stored["parameters"]
    assert len(done.json["trials"]) == 2


def test_one_driver_at_a_time(monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.1)
    study = optuna.create_study(storage="sqlite:///shared.db", study_name="study")
    with lease.Lease(study).held() as first:
        with pytest.raises(duidd.InputError, match="another process"):
            duidd.search("study.toml", storage="shared.db", workspace="two")
        monkeypatch.setattr(lease.socket, "gethostname", lambda: "another machine")
        with pytest.raises(duidd.InputError, match="another process"), lease.Lease(study).held():
            pass
        monkeypatch.setattr(first, "_beat", threading.Event)  # it stalls
        time.sleep(0.3)
        with lease.Lease(study).held(), pytest.raises(duidd.DuiddError, match="taken over"):
            first.require()


def test_a_stored_pattern_outlives_a_change_of_default():
    for gain, expected in ((1, "mine ldpc:2"), (2, "mine[gain=1.0] ldpc:2")):
        Path("plug.py").write_text(DETECTOR.format(name="mine", gain=float(gain)))
        if gain == 1:
            duidd.train(SMALL, "mine ldpc:2", steps=1, recipe="paper", out="w.json", plugins=["plug.py"])
        assert (
            duidd.simulate(SMALL, weights="w.json", ebno=0, frames=1, plugins=["plug.py"]).pattern == expected
        )


def test_a_later_built_in_takes_neither_a_users_plugin_nor_its_weights():
    Path("plug.py").write_text(DETECTOR.format(name="oamp", gain=1.0))
    with pytest.raises(duidd.InputError, match=r"'oamp' from 'plug\.py' is already taken"):
        duidd.cost(SMALL, "oamp ldpc:2", plugins=["plug.py"])
    stored = {
        "format": 1,
        "pattern": "oamp ldpc:2",
        "parameters": {},
        "plugins": {"detector.oamp": "plug.py 1"},
    }
    Path("w.json").write_text(json.dumps(stored))
    with pytest.raises(duidd.InputError, match=r"trained with the 'oamp' from 'plug\.py'"):
        duidd.cost(SMALL, weights="w.json")
