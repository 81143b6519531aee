"""`compare`, `sweep` and `inspect`, and how results look."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import SMALL, TWO_STAGES

import duidd
from duidd.studies.inside.inspection import Histogram
from duidd.studies.reports.tables import Table

QUICK = ["--target-bler=0.1", "--frames=600"]
LAYERED = "(block_pic ldpc:2[schedule=layered,rule=offset])*2"


def pdf_inches(plot):
    return float(re.search(rb"/MediaBox \[ 0 0 (\S+)", Path(plot).with_suffix(".pdf").read_bytes())[1]) / 72


def test_compare_takes_patterns_and_fits_a_terminal_and_a_paper(cli, monkeypatch):
    Path("50%_&#.json").write_text('{"format": 1, "pattern": "lmmse ldpc:2", "parameters": {}}')
    command = ["compare", "lmmse ldpc:6", LAYERED, "50%_&#.json", "--scenario=small.toml", *QUICK]
    result = cli(*command, "--json").json
    assert result["gains"][1]["low"] > 0 > result["gains"][2]["high"]
    assert pdf_inches(result["plot"]) == 3.5
    monkeypatch.setenv("COLUMNS", "80")
    table = cli(*command).out.partition("plot:")[0]
    assert max(map(len, table.splitlines())) <= 80
    assert f"{result['receivers'][1]['ebno_at_target']:+.2f} [" in table
    assert "ldpc[schedule=layered,rule=offset]" in table
    latex = Path(result["latex"]).read_text()
    assert "ebno" not in latex
    assert {len(digits) for digits in re.findall(r"\$-?\d+\.(\d+)", latex)} == {2}
    if shutil.which("pdflatex"):
        Path("paper.tex").write_text(
            rf"\documentclass[twocolumn]{{article}}\begin{{document}}\noindent {latex}\end{{document}}"
        )
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True)
        assert "Overfull" not in Path("paper.log").read_text()


WORDS = st.text("abc-_:=[],1", min_size=1, max_size=30)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(
        st.lists(st.lists(WORDS, min_size=1, max_size=4).map(" ".join), min_size=5, max_size=5),
        min_size=1,
        max_size=3,
    )
)
def test_no_word_breaks_at_80_columns(rows):
    text = Table(["one", "a longer header", "c", "d", "e"], rows).text(80)
    assert max(map(len, text.splitlines())) <= 80
    assert {word for row in rows for cell in row for word in cell.split()} <= set(text.split())


def test_sweep(cli):
    flags = [
        "--over=antennas=8,4",
        "--over",
        "Modulation = QPSK, 16QAM",
        "--pattern=lmmse ldpc:6",
        f"--pattern={TWO_STAGES}",
    ]
    result = cli("sweep", "small.toml", *flags, *QUICK, "--json").json
    assert len(result["rows"]) == 8
    row = result["rows"][3]
    assert (row["values"], row["pattern"]) == ({"antennas": 8, "modulation": "16QAM"}, TWO_STAGES)
    alone = duidd.simulate(SMALL | {"antennas": 8}, TWO_STAGES, target_bler=0.1, frames=600)
    assert row["ebno_at_target"] == pytest.approx(alone.ebno_at_target, abs=0.02)
    assert pdf_inches(result["plot"]) == 3.5
    frame = duidd.sweep(
        SMALL, TWO_STAGES, over={"rate": ["1/3", 0.75]}, target_bler=0.1, frames=200
    ).to_frame()
    assert frame.rate.tolist() == [1 / 3, 0.75]
    assert frame.ebno_at_target.is_monotonic_increasing


@pytest.mark.parametrize(
    ("over", "message"),
    [("users", "KEY=A,B,C"), ("usres=1,2", "did you mean 'users'"), ("users=2,99", "with users = 99")],
)
def test_a_mistaken_sweep_simulates_nothing(cli, over, message):
    errors = cli("sweep", "small.toml", f"--over={over}", f"--pattern={TWO_STAGES}", status=2).err
    assert message in errors
    assert " dB" not in errors


@pytest.mark.parametrize("factor", [1, 3])
def test_information_and_scale_of_gaussian_llrs(factor):
    generator = np.random.default_rng(0)
    bits = generator.integers(2, size=400_000)
    found = Histogram.of(factor * (4 * (bits - 0.5) + 2 * generator.normal(size=bits.size)), bits)
    loss, _ = integrate.quad(lambda x: stats.norm.pdf(x, 2, 2) * np.logaddexp(0, -x) / np.log(2), -20, 20)
    assert (found.information, found.scale * factor) == pytest.approx((1 - loss, 1), rel=0.015)


def test_inspect(cli):
    pattern = "lmmse ldpc:3 mmse_pic mmse_pic ldpc:3"
    result = cli("inspect", "small.toml", "--pattern", pattern, "--ebno=0", "--frames=400", "--json").json
    first, middle, last = result["stages"]
    for stage, prefix in ((first, "lmmse ldpc:3"), (last, pattern)):
        assert (
            stage["bler"]
            == duidd.simulate(SMALL, prefix, ebno=0, frames=400, early_exit=False).points[0].bler
        )
    assert middle["bler"] is None
    assert first["detector_information"] < last["detector_information"] < last["decoder_information"] < 1
    assert first["detector_scale"] == pytest.approx(1, abs=0.1)
    flat, rising = (np.array(result["exit_curves"][name])[:, 1] for name in ("lmmse", "mmse_pic"))
    assert np.ptp(flat) == 0 < np.diff(rising).min()
    assert flat[0] == pytest.approx(first["detector_information"], abs=0.02)
    assert pdf_inches(result["plot"]) == 3.5


def test_results_in_a_notebook():
    result = duidd.simulate(SMALL, TWO_STAGES, ebno=[0, 2], frames=100)
    assert result.to_frame().bler.tolist() == [point.bler for point in result.points]
    assert re.fullmatch(r"<table.*95% interval.*<img src=.data:image/png.*", result._repr_html_())
    assert duidd.cost(SMALL, TWO_STAGES).to_frame().stages.tolist() == [2]
    assert "&lt;b&gt;" in Table(["a"], [["<b>"]]).html()
