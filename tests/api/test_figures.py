"""Figures for a paper: labels of the user's choice, and sweeps over a step's option."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from rich.cells import cell_len
from support import SMALL

import duidd
from duidd import core
from duidd.api.common import Context
from duidd.core.graph.weights import Weights
from duidd.plugins.detectors.lmmse import Lmmse
from duidd.studies.comparison.sweep import plan_sweep
from duidd.studies.comparison.sweep_axes import read_axes
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Table

QUICK = ["--target-bler=0.1", "--frames=200"]
LABELS = ["=$x^2$ 50% & _a, [bold]b[/bold]", "_提案 α, Метод (classical IDD)", "lmmse ldpc:4"]


def saved(name, pattern, **parameters):
    parameters = {f"stage1.decoder.{key}": value for key, value in parameters.items()}
    Path(name).write_text(json.dumps({"format": 1, "pattern": pattern, "parameters": parameters}))
    return name


def planned(source, *over):
    """Each combination's pattern and values."""
    context = Context({})
    named = context.labelled(source) if source.endswith(".json") else ("", Weights(source, {}))
    plan = plan_sweep(SMALL, {}, read_axes(over), [named], [], context.bench)
    return [str(each.receivers[0].pattern) for each in plan], [each.parameters[0] for each in plan]


def test_labels_stay_text_everywhere(cli, monkeypatch):
    from mlflow import MlflowClient

    figures, save = [], plots.save
    monkeypatch.setattr(plots, "save", lambda figure, path: (figures.append(figure), save(figure, path)))
    labels = [f"--label={label}" for label in LABELS]
    sources = ["lmmse ldpc:2", "lmmse ldpc:3", "lmmse ldpc:4"]
    ran = cli("compare", *sources, *labels, "--scenario=small.toml", *QUICK, "--csv=t.csv", "--latex=t.tex")
    rows = ran.out.partition("─\n")[2].splitlines()[:3]
    assert all(row.startswith(label) for row, label in zip(rows, LABELS, strict=True))
    assert len(set(map(cell_len, rows))) == 1
    assert [text.get_text() for text in figures[0].legends[0].get_texts()] == LABELS
    with open("t.csv", encoding="utf-8-sig") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["'" + LABELS[0], *LABELS[1:]]
    latex = Path("t.tex").read_text("utf-8")
    assert r"=\$x\textasciicircum{}2\$ 50\% \& \_a, {[}bold{]}" in latex
    assert r"提案 $\alpha$, Метод" in latex
    client = MlflowClient(f"sqlite:///{next(Context({}).workspace.root.glob('*.db'))}")
    parent = client.get_run(re.search(r"run id: (\w+)", ran.out)[1])
    assert {run.info.run_name for run in client.search_runs([parent.info.experiment_id])} > set(LABELS)


def test_latex_sets_only_figures_as_formulas():
    latex = Table(["a"], [["6 6"], ["4-4"], ["a--b"], ["-1.50 ± 0.10"], ["λ Δ λόγος"]]).latex()
    for expected in ("\n6 6 ", "\n4-4 ", "a-{}-b", r"$-1.50 \pm 0.10$", r"$\lambda$ $\Delta$ λόγος"):
        assert expected in latex


def test_a_sweep_over_an_option_measures_those_patterns_under_their_labels(cli):
    weights = saved("damped.json", "lmmse ldpc:3", mu=[0.1, 0.2, 0.3])
    flags = [f"--weights={weights}", "--label", "damped, 3", "--pattern=lmmse ldpc:6", "--label=plain"]
    rows = cli("sweep", "small.toml", "--over=ldpc.bits=4,none", *flags, *QUICK, "--json").json["rows"]
    assert [(row["values"]["ldpc.bits"], row["label"], row["pattern"]) for row in rows] == [
        (4, "plain", "lmmse ldpc:6[bits=4]"),
        (4, "damped, 3", "lmmse ldpc:3[bits=4]"),
        ("none", "plain", "lmmse ldpc:6"),
        ("none", "damped, 3", "lmmse ldpc:3"),
    ]
    narrow = saved("narrow.json", "lmmse ldpc:3[bits=4]", mu=[0.1, 0.2, 0.3])
    alone = duidd.simulate(SMALL, weights=narrow, target_bler=0.1, frames=200)
    assert rows[1]["ebno_at_target"] == pytest.approx(alone.ebno_at_target, abs=0.02)


@pytest.mark.parametrize(
    ("pattern", "over", "expected"),
    [
        ("(ep:2 ldpc:3)*2", "ldpc:N=5", "ep:2 ldpc:5 ep:2 ldpc:5"),
        ("(ep:2 ldpc:3)*2", "stage2.EP.iterations=5", "ep:2 ldpc:3 ep:5 ldpc:3"),
        ("ep:2 ep:2 ldpc:3 ldpc:3", "stage3.iterations=5", "ep:2 ep:2 ldpc:3 ldpc:5"),
        ("lmmse ldpc:3 tree ldpc:3", "paths=3", "lmmse ldpc:3 tree[paths=3] ldpc:3"),
        ("lmmse ldpc:3 ep:2 ldpc:3", "detector.bits=5", "lmmse[bits=5] ldpc:3 ep:2[bits=5] ldpc:3"),
        ("lmmse ldpc:3[bits=6,posterior_bits=8]", "ldpc.bits=4", "lmmse ldpc:3[bits=4,posterior_bits=8]"),
        ("lmmse ldpc:3 with ldpc[step=0.7]", "decoder.bits=4", "lmmse ldpc:3[bits=4,step=0.7]"),
    ],
)
def test_what_a_key_reaches(pattern, over, expected):
    assert planned(pattern, over)[0] == [expected]


def test_a_plugins_options_are_swept():
    @duidd.register
    class Mine(Lmmse):
        name = "swept_detector"

        class Options(core.Options):
            iterations: int = 1
            wary: bool = False

    patterns, _ = planned("swept_detector ldpc:3", "swept_detector.iterations=2", "wary=true,false")
    assert patterns == [f"swept_detector[iterations=2{end}] ldpc:3" for end in (",wary=true", "")]


def test_trained_values_are_kept_unless_the_option_sets_them():
    name = saved("w.json", "lmmse ldpc:2[rule=offset]", mu=[0.1, 0.2], offset=[0.7, 0.9])
    _, values = planned(name, "ldpc.offset=0.2,0.4")  # the second is the weights' own
    assert np.allclose([each["stage1.decoder.offset"] for each in values], [[0.2, 0.2], [0.4, 0.4]])
    assert np.allclose([each["stage1.decoder.mu"] for each in values], [0.1, 0.2])
    _, (plain, own) = planned(name, "ldpc.rule=minsum,offset")
    assert "stage1.decoder.offset" not in plain
    assert np.allclose(own["stage1.decoder.offset"], [0.7, 0.9])
    with pytest.raises(duidd.InputError, match=r"2 trained values of stage1.decoder.mu, but .* needs 3"):
        planned(name, "ldpc.iterations=2,3")
    _, (longer,) = planned(saved("tied.json", "lmmse ldpc:2", mu=0.25), "ldpc.iterations=3")
    assert longer["stage1.decoder.mu"].tolist() == [0.25] * 3


def test_the_scales_of_integer_words_are_not_taken_for_trained_values(caplog):
    bench, name = Context({}).bench("small.toml"), "stage1.detector.word_scales"
    receiver = bench.receiver("serial mmse_pic[inner_bits=12] ldpc:2")
    values = receiver.starting_values()
    values[name] += 1
    bench.weights(receiver, values).save(Path("whole.json"))
    _, (kept,) = planned("whole.json", "ldpc.iterations=3")
    assert np.array_equal(kept[name], values[name])
    _, (without_prior,) = planned("whole.json", "serial.group=8")
    assert without_prior[name].size < values[name].size
    planned("whole.json", "mmse_pic.inner_bits=none,8")
    planned(saved("w.json", "lmmse ldpc:2", mu=0.25), "lmmse.inner_bits=12")
    assert "scales" not in caplog.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--over=users=2 --label=a", "for each receiver, in their order: that is 2, not 1"),
        ("--over=users=2 --label=a --label=a", "'a' is given twice"),
        ("--over=users=2 --label=a --label=", "must be text"),
        ("--over=bits=4", "write 'ep.bits' or 'ldpc.bits' or 'lmmse.bits'"),
        ("--over=ldpc.bitz=4", "did you mean 'bits'"),
        ("--over=tree.paths=4", "unknown step or table 'tree'"),
        ("--over=schedul=layered", "did you mean 'ldpc.schedule'"),
        ("--over=stage3.ldpc.bits=4", "the last stage is stage2"),
        ("--over=lmmse:N=4", "no step that takes an iteration count"),
        ("--over=ldpc.bits=4,99", "with ldpc.bits = 99"),
        ("--over=ldpc.iterations=2,2.5", "a whole number of iterations"),
        ("--over=ldpc.rule=offset]ldpc", "cannot be a value"),
        ("--over=ldpc.bits=4 --over=stage2.decoder.bits=5", "both set one option"),
    ],
)
def test_a_mistake_simulates_nothing(cli, flags, message):
    patterns = ["--pattern=lmmse ldpc:2", "--pattern=(ep:2 ldpc:2)*2"]
    errors = cli("sweep", "small.toml", *patterns, *flags.split(), status=2).err
    assert message in errors
    assert errors.startswith("error: ")
