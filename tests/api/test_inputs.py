"""Files as people save them, mistakes, and limits."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from support import SMALL, TWO_STAGES, bench, draw, relative_error

import duidd
from duidd.core.air.transmit import received
from duidd.studies.setup.scenarios import load_scenario

WEIGHTS = {"format": 1, "pattern": TWO_STAGES, "parameters": {"stage2.exchange.beta": -0.5}}
CLEAN = 'bits_per_symbol = 4\ntraining_ebno = [-3, 3]  # dB\n[channel]\nname = "awgn"\n'


@pytest.mark.parametrize(("encoding", "line"), [("utf-16", 1), ("cp1252", 2)])
def test_text_that_is_not_utf_8_is_refused(cli, encoding, line):
    Path("other.toml").write_text(CLEAN.replace("dB", "dB à peu près"), encoding)
    said = cli("cost", "other.toml", "--pattern=lmmse ldpc", status=2).err
    assert f"other.toml, line {line}: this is not UTF-8" in said


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_byte_order_mark_and_habits(encoding):
    habits = (
        CLEAN.replace("= 4", "= “16-QAM”").replace("-3", "−3").replace("awgn", "AWGN").replace("name", "Name")
    )
    Path("clean.toml").write_text(CLEAN)
    Path("mon scénario.toml").write_text(habits, encoding, newline="\r\n")
    assert load_scenario("mon scénario.toml").describe() == load_scenario("clean.toml").describe()
    Path("w.json").write_text(json.dumps(WEIGHTS, indent=1).replace("-0.5", "−0.5"), encoding, newline="\r\n")
    assert duidd.cost(SMALL, weights="w.json").stages == 2


def test_an_empty_file_is_not_the_default_scenario(cli):
    Path("empty.toml").touch()
    assert "is empty" in cli("cost", "empty.toml", "--pattern=lmmse ldpc", status=2).err


def test_a_new_plugin_name_drops_the_old_options_and_paths_follow_the_file(tmp_path):
    (tmp_path / "sub").mkdir()
    Path("sub/s.toml").write_text('[channel]\nname = "file"\npath = "h.npy"\n')
    assert load_scenario("sub/s.toml").channel.options.path == tmp_path / "sub" / "h.npy"
    assert load_scenario("sub/s.toml", {"channel.name": "awgn"}).describe()["channel"] == {"name": "awgn"}


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--set=antenas=4", "did you mean 'antennas'"),
        ("--set=channel.name=raleigh", "did you mean 'rayleigh'"),
        ("--set=code.rat=0.5", "did you mean 'rate'"),
        ("--set=code.rate=0.99", "nearest valid is k = 182"),
        ("--set=bits_per_symbol=16", "16-QAM has 4"),
        ("--set=users", "key=value"),
        ("--ebno=1:0:1", "step"),
        ("--ebno=nan", "ebno"),
        ("--frames=0", "frames"),
        ("--seed=-1", "seed"),
        ("--engine=gpu", "unknown engine"),
        ("--weights=absent.json", "absent.json"),
        ("--workspace=small.toml", "not a folder"),
        ("--pattern=ml ldpc:1 --set=users=4", "2^16"),
    ],
)
def test_a_mistake_gets_one_message(cli, flag, cause):
    done = cli(
        "simulate",
        "small.toml",
        "--pattern",
        TWO_STAGES,
        "--ebno=0",
        *flag.replace(" --", "\0--").split("\0"),
        status=2,
    )
    assert cause in done.err
    assert (done.err.count("error:"), done.out) == (1, "")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "format"),
        ({"pattern": "lmmse ldpc:3"}, "not for the pattern"),
        ({"parameters": {"stage2.exchange.bta": 0}}, "did you mean 'stage2.exchange.beta'"),
        ({"parameters": {"stage2.exchange.beta": float("nan")}}, "finite"),
        ({"parameters": {"stage1.decoder.mu": [0, 0]}}, "2 values"),
    ],
)
def test_bad_weights(change, cause):
    Path("w.json").write_text(json.dumps(WEIGHTS | change))
    with pytest.raises(duidd.InputError, match=cause):
        duidd.cost(SMALL, TWO_STAGES, weights="w.json")


def test_captures(cli):
    samples = draw(bench(), 15.0)
    capture = {"y": received(samples), "h": np.repeat(samples.h[:, 0], 12, 1), "n0": samples.n0}
    np.savez("plain.npz", **capture, notes=np.array([{}]))
    scipy.io.savemat(
        "faint.mat",
        {
            "y": capture["y"] * 1e-9,
            "h": np.repeat(capture["h"][:, None], 4, 1) * 1e-9,
            "n0": samples.n0 * 1e-18,
        },
    )
    plain, faint = (duidd.receive(SMALL, name, TWO_STAGES).arrays for name in ("plain.npz", "faint.mat"))
    assert np.array_equal(plain["info_bits"], samples.info_bits)
    assert relative_error(faint["info_llr"], plain["info_llr"]) < 1e-4
    command = ["receive", "small.toml", "plain.npz", "--pattern", TWO_STAGES]
    assert "capture itself" in cli(*command, "--out=plain.npz", status=2).err
    assert (
        "[frame, data symbol, subcarrier, antenna]"
        in cli(*command, "--out=o.npz", "--set=antennas=5", status=2).err
    )
    capture["y"][1, 0, 0, 0] = np.nan
    np.savez("plain.npz", **capture)
    assert "NaN or infinity, first in frame 1" in cli(*command, "--out=o.npz", status=2).err


def test_objects_and_damaged_files_are_refused(cli):
    np.save("objects.npy", np.array([{}, {}]))
    assert "pickle" in cli("channels", "show", "objects.npy", status=2).err
    np.savez("whole.npz", H_Freq_set=np.ones((9, 9, 60)))
    Path("cut.npz").write_bytes(Path("whole.npz").read_bytes()[:2000])
    assert "cut.npz" in cli("channels", "show", "cut.npz", status=2).err


def test_limits_refuse_under_a_memory_and_time_cap():
    with h5py.File("vast.h5", "w") as file:
        file.create_dataset("H_Freq_set", (10**10, 16, 60), np.complex64, chunks=(1, 16, 60))
    Path("vast.alist").write_text("2000000000 1000000000\n3 6\n")
    cases = [
        {"pattern": "lmmse " + "(" * 7 + "ldpc" + ")*99" * 7},
        {"pattern": "lmmse " + "(" * 4000 + "ldpc" + ")*1" * 1000},
        {"pattern": "lmmse ldpc:999999999"},
        {"ebno": "0:100:1e-9"},
        {"overrides": {"antennas": 10**9}},
        {"overrides": {"users": 10**6}},
        {"overrides": {"subcarriers": 4000, "data_symbols": 1000}},
        {"overrides": {"channel.name": "file", "channel.path": "vast.h5"}},
        {"overrides": {"channel.name": "umi", "channel.positions": 10**6}},
        {"overrides": {"code.name": "alist", "code.path": "vast.alist"}},
    ]
    script = f"""
import duidd.api.simulation, h5py, psutil, resource
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for case in {cases!r}:
    try:
        duidd.simulate("rayleigh-8x4", **{{"pattern": "lmmse ldpc", "ebno": 0}} | case)
    except duidd.InputError:
        print("refused")
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["refused"] * len(
        cases
    )


def test_help_and_kernels_need_no_tensorflow():
    script = """
import contextlib, sys
from duidd.cli import main
simulate = ["simulate", "small.toml", "--pattern=lmmse ldpc", "--ebno=0", "--frames=9", "--engine=kernels"]
for words in (["--help"], ["search", "--help"], simulate):
    with contextlib.suppress(SystemExit):
        main(words)
print("tensorflow" in sys.modules, "mlflow" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "--max-detector-mults" in done.stdout
    assert done.stdout.endswith("False False\n")
    assert done.stderr == ""


def test_a_preset_takes_k_in_place_of_its_rate():
    assert bench("rayleigh-8x4").link.code.k == 1200
    assert bench("rayleigh-8x4", **{"code.k": 800}).link.code.k == 800
