import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, SMALL, counts, mlflow_client

import duidd
from duidd import core
from duidd.core import tf
from duidd.core.interfaces.catalog import KINDS
from duidd.plugins import duidd_blocks
from duidd.plugins.detectors.mmse_pic import MmsePic

pytestmark = pytest.mark.slow
EXAMPLE = ROOT / "examples" / "duidd-plain-pic"


@pytest.mark.parametrize(
    "block",
    [block for block in duidd_blocks() if block.name != "raytraced"],
    ids=lambda block: f"{block.kind}-{block.name}",
)
def test_built_ins_keep_the_contract(block):
    assert [check for check in duidd.plugins_check(block).checks if not check.passed] == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_plugin_works(kind, cli):
    module = cli("plugins", "new", kind, "mine", "--json").json["module"]
    assert cli("plugins", "check", "mine", "--plugin", module, "--json").json["passed"]
    assert kind in cli("plugins", "show", "mine", "--plugin", module).out
    cli("plugins", "new", kind, "mine", status=2)


def broken(change=lambda llr, observation, prior: llr, **members):
    def detect(self, observation, prior, params):
        return change(MmsePic.detect(self, observation, prior, params), observation, prior)

    return type("Broken", (MmsePic,), {"name": "broken", "jit": False, "detect": detect, **members})


def doubled_kernel(self, tape, observation, prior, params):
    return 2 * MmsePic.detect_kernel(self, tape, observation, prior, params)


@pytest.mark.parametrize(
    ("check", "block", "advice"),
    [
        ("shapes", broken(lambda llr, *_: llr[..., 0]), "must return float32"),
        ("sign", broken(lambda llr, *_: -llr), "log P(1)/P(0)"),
        ("extrinsic", broken(lambda llr, _, prior: llr + prior), "subtract the prior"),
        ("independence", broken(lambda llr, *_: llr / tf.reduce_mean(tf.abs(llr))), "axis"),
        ("finite", broken(lambda llr, *_: tf.math.log(tf.sigmoid(llr) / tf.sigmoid(-llr))), "bound divisors"),
        ("gradients", broken(parameters=lambda self: {"unused": core.Parameter(1.0)}), "'unused'"),
        ("cost", broken(cost=lambda self: core.Cost(5)), "link.coherence"),
        ("engines_agree", broken(detect_kernel=doubled_kernel), "kernel"),
        ("engines_agree", broken(lambda llr, *_: tf.constant(llr.numpy())), ".numpy()"),
    ],
)
def test_each_check_catches_its_fault(check, block, advice, monkeypatch):
    from duidd.registry.conformance import steps

    monkeypatch.setitem(steps.CHECKS, "detector", [getattr(steps, check)])
    (found,) = duidd.plugins_check(block).checks
    assert not found.passed
    assert advice in found.message


def test_nan_from_a_plugin_stops_the_run_with_its_name(cli):
    duidd.register(broken(lambda llr, *_: llr * float("nan")))
    pattern = "--pattern=lmmse ldpc:1 broken ldpc:1"
    assert "'broken'" in cli("simulate", "small.toml", pattern, "--ebno=0", status=1).err
    assert "'broken'" in cli("train", "small.toml", pattern, "--recipe=paper", status=1).err


def test_a_plugin_file_equals_the_built_in_and_is_recorded():
    files = [EXAMPLE / "duidd_plain_pic.py"]
    plugin, built_in = (
        duidd.simulate(SMALL, f"lmmse ldpc:3 {name} ldpc:3", ebno=0, frames=205, plugins=files)
        for name in ("plain_pic", "mmse_pic")
    )
    assert counts(plugin)[0][:2] == counts(built_in)[0][:2]
    trained = duidd.train(SMALL, "lmmse ldpc:3 plain_pic ldpc:3", steps=3)
    assert trained.parameters["stage2.detector.trust"] != 1
    assert (
        mlflow_client()
        .get_run(trained.run_id)
        .data.params["plugin.detector.plain_pic"]
        .startswith("duidd_plain_pic.py ")
    )


def test_installed_packages_work_and_bad_ones_are_reported(tmp_path):
    import shutil

    site = tmp_path / "site"
    shutil.copytree(EXAMPLE, "copy")
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-index",
            "--no-build-isolation",
            "--target",
            site,
            "./copy",
        ],
        check=True,
    )
    clash = (EXAMPLE / "duidd_plain_pic.py").read_text().replace('"plain_pic"', '"ldpc"')
    for name, source in (("faulty", "import absent_module"), ("clashing", clash)):
        (site / f"{name}.py").write_text(source)
        (info := site / f"{name}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[duidd]\n{name} = {name}\n")
    done = subprocess.run(
        [sys.executable, "-m", "duidd", "plugins"],
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "duidd-plain-pic 0.1.0" in done.stdout
    assert "the package 'faulty' failed to load" in done.stderr
    assert "'ldpc' from 'clashing' is already taken" in done.stderr


def test_a_faulty_plugin_file_names_its_line(cli):
    Path("bad.py").write_text("import os\n1 / 0\n")
    assert (
        "ZeroDivisionError: division by zero (line 2)"
        in cli("plugins", "list", "--plugin=bad.py", status=2).err
    )


@pytest.mark.parametrize("name", ["mmse_pic", "ldpc"])
def test_a_check_runs_on_the_uplink(name):
    assert duidd.plugins_check(
        name, overrides={"pusch.n_size_bwp": 1, "pusch.users.2.tb.mcs_index": 3}
    ).passed


def test_a_detector_that_clips_its_llrs_passes():
    """As list detectors do. Equal LLRs tie in min-sum, and the engines may break ties differently."""

    class Clipping(MmsePic):
        name, extrinsic, jit = "clipping", False, False

        def parameters(self):
            return {"clip": core.Parameter(2.0, low=0)}

        def detect(self, observation, prior, params):
            return tf.clip_by_value(
                super().detect(observation, prior, params), -params["clip"], params["clip"]
            )

    assert duidd.plugins_check(Clipping).passed
