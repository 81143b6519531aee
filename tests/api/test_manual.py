"""The manual's examples: `sh` and `python` blocks are run, and long `console` commands are parsed."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT

from duidd.cli import builder
from duidd.studies.search.settings import load_study
from duidd.studies.setup.scenarios import load_scenario

pytestmark = pytest.mark.slow
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_and_links(page, cli, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    text = page.read_text("utf-8")
    for language, file, code in re.findall(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", text, re.M | re.S):
        if file:
            Path(file).write_text(code, "utf-8")
        elif language == "python":
            exec(code, {"__name__": "__main__"})  # noqa: S102
        elif language == "toml":
            Path("shown.toml").write_text(code, "utf-8")
            assert load_scenario("shown.toml").describe() == load_scenario({}).describe()
        elif language == "json":
            Path("shown.json").write_text(code, "utf-8")
            cli("cost", "rayleigh-8x4", "--weights=shown.json")
        elif language in ("sh", "console"):
            with monkeypatch.context() as patch:
                if language == "console":
                    patch.setattr(builder, "execute", lambda *arguments: None)
                for line in re.findall(r"^duidd (.*)", code.replace("\\\n", ""), re.M):
                    cli(*shlex.split(line, comments=True))
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[#)]", text) if not (page.parent / link).exists()
    ] == []


def test_the_notebook():
    names = {}
    for cell in json.loads((ROOT / "docs" / "first_receiver.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)  # noqa: S102
    untrained, trained = names["result"].to_frame()["ebno_at_target"]
    assert trained < untrained


@pytest.mark.parametrize("path", sorted((ROOT / "experiments").glob("*.toml")), ids=lambda path: path.stem)
def test_study_files(path):
    study = load_study(path, {}, {})[1]
    assert study.reporting_frames * study.target_bler >= 200
