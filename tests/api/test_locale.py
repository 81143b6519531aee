"""Commands where the locale is not UTF-8."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from duidd.cli.encoding import spell_out_missing_signs

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}


@pytest.mark.slow
def test_an_ascii_locale_gets_plain_tables_and_keeps_accented_names():
    shutil.copy("small.toml", "Zürich.toml")
    command = [
        sys.executable,
        "-m",
        "duidd",
        "simulate",
        "Zürich.toml",
        "--pattern=lmmse ldpc:2",
        "--ebno=−1",
    ]
    done = subprocess.run(
        [*command, "--frames=20", "--plot=é.png"], env=os.environ | ASCII, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    table, _, plot = done.stdout.partition(b"plot: ")
    assert "-" * 20 in table.decode("ascii")
    assert Path(os.fsdecode(plot.strip())).samefile("é.png")


@pytest.mark.parametrize(
    ("encoding", "expected"), [("ascii", "- 4 x 2 +/- sigma^2 h_u"), ("cp1252", "- 4 × 2 ± sigma² h_u")]
)
def test_only_the_signs_that_an_encoding_lacks_are_spelled(encoding, expected, monkeypatch):
    with open("out.txt", "w", encoding=encoding) as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        spell_out_missing_signs()
        stream.write("─ 4 × 2 ± σ² hᵤ")
    assert Path("out.txt").read_text(encoding) == expected


def test_every_sign_in_a_built_in_blocks_description_has_a_spelling(cli):
    described = repr(cli("plugins", "list", "--json").json).replace("é", "e")  # in an author's name
    assert not described.isascii()
    assert described.encode("ascii", "duidd-spelled").isascii()
