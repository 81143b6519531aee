"""Values as people type them, and outputs as they name them."""

import multiprocessing
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SMALL, TWO_STAGES, bench, counts, draw

import duidd
from duidd.core.air.transmit import received
from duidd.core.support.files import named_arrays
from duidd.core.support.files.numbers import read_number
from duidd.studies.support import memory

SIMULATE = "simulate", "small.toml", "--pattern=lmmse ldpc:2", "--ebno=2", "--frames=4", "--fresh", "--json"


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "1e5": 1e5, "8,751": 8751, "1 000 000": 1e6, "1%": 0.01, "0.1 %": 0.001, "1e−2": 0.01, "−3": -3,
        "682.5/1024": 682.5 / 1024, "0,5": 0.5, "0,001": 0.001, "10^-3": 1e-3, "2×10^4": 2e4, "1_000": 1000,
    }.items(),
)  # fmt: skip
def test_numbers(text, value):
    assert read_number(text, whole=False) == value


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(-(2**63), 2**63), st.text("0123456789e.,/%^x- ", max_size=9))
def test_whole_numbers_are_exact_and_nothing_else_is_raised(number, text):
    assert read_number(f"{number:,}", whole=True) == number
    try:
        assert isinstance(read_number(text, whole=True), int)
    except ValueError:
        assert not text.isdigit()


@pytest.mark.slow
def test_flags_options_and_arguments(cli):
    flags = "--frames=1e2", "--target-bler=1%", "--set=code.rate=682.5/1024", "--set=carrier_hz=3,500,000,000"
    done = cli(*SIMULATE, *flags, "--pattern=lmmse ldpc:2[rule=Sum-Product]").json
    assert (done["points"][0]["frames"], done["target_bler"]) == (100, 0.01)
    assert done["pattern"] == "lmmse ldpc:2[rule=sumproduct]"
    assert duidd.simulate(SMALL, TWO_STAGES, ebno=0, frames=1e1).points[0].frames == 10
    assert "whole number" in cli(*SIMULATE, "--frames=2.5", status=2).err


@pytest.mark.parametrize(
    ("ebno", "warned"), [("0:2:10", True), ("-4:1:4", True), ("-3:1:0.5", False), ("0:4:2", False)]
)
def test_matlabs_order(cli, ebno, warned):
    assert ("MATLAB" in cli(*SIMULATE, f"--ebno={ebno}").err) == warned


def test_suggestions_look_inside_tables(cli):
    assert "'code.rate'" in cli(*SIMULATE, "--set=rate=0.5", status=2).err
    assert "'channel.speed' (an option of umi" in cli(*SIMULATE, "--set=sped=3", status=2).err
    Path("late.toml").write_text('[channel]\nname = "awgn"\nusers = 2\n')
    assert "'users', above the tables" in cli("cost", "late.toml", "--pattern=lmmse ldpc", status=2).err
    Path("study.toml").write_text('scenario = "small.toml"\nantennas = 2\n')
    assert "'set.antennas'" in cli("search", "study.toml", status=2).err


@pytest.fixture
def recording():
    samples = draw(bench(), 15.0)
    y, h = received(samples), np.repeat(samples.h[:, 0], 12, 1)
    scipy.io.savemat(
        "in.mat",
        {"rx": {"y": np.stack([y.real, y.imag], -1), "h_re": h.real, "h_im": h.imag, "n0": samples.n0}},
    )
    return samples


def test_an_output_has_the_format_of_its_name(cli, recording):
    for suffix, read in {"npz": np.load, "MAT": scipy.io.loadmat, "h5": h5py.File}.items():
        duidd.receive(SMALL, "in.mat", TWO_STAGES, out=f"out.{suffix}")
        assert np.array_equal(read(f"out.{suffix}")["info_bits"], recording.info_bits)
    for command in (["receive", "small.toml", "in.mat"], ["train", "small.toml"]):
        assert "cannot be a .csv" in cli(*command, "--pattern", TWO_STAGES, "--out=out.csv", status=2).err
    assert Path(cli(*SIMULATE, "--plot=curve.pdf").json["plot"]).read_bytes().startswith(b"%PDF")
    duidd.compare("rayleigh-8x4-low-latency", scenario=SMALL, frames=50, target_bler=0.3, csv="table.tex")
    assert r"\begin{tabular}" in Path("table.tex").read_text()


def test_what_memory_cannot_hold(cli, monkeypatch, recording):
    for module in (memory, named_arrays):
        monkeypatch.setattr(module, "memory_available", lambda: 10_000)
    assert "is cut to" in cli(*SIMULATE, "--batch=10000").err
    with pytest.raises(duidd.InputError, match="split the capture"):
        duidd.receive(SMALL, "in.mat", TWO_STAGES)


def simulated(queue=None, engine="kernels"):
    try:
        found = counts(
            duidd.simulate(
                SMALL, TWO_STAGES, ebno=0, frames=400, batch=50, threads=2, fresh=True, engine=engine
            )
        )
    except duidd.DuiddError as error:
        found = str(error)
    return queue.put(found) if queue else found


@pytest.mark.parametrize("engine", ["kernels", "tensorflow"])
@pytest.mark.slow
def test_a_forked_child_does_not_hang(engine):
    expected, fork = simulated(engine=engine), multiprocessing.get_context("fork")
    fork.Process(target=simulated, args=(queue := fork.Queue(), engine), daemon=True).start()
    found = queue.get(timeout=60)
    assert found == expected if engine == "kernels" else "spawn" in found


def test_threads_are_read_as_any_number_is(cli):
    flags = ["simulate", "small.toml", "--pattern=lmmse ldpc:1", "--ebno=0", "--frames=10"]
    assert cli(*flags, "--threads=1e0", "--json").json["points"][0]["frames"] == 10
    assert "threads = '1.5'" in cli(*flags, "--threads=1.5", status=2).err
