"""What a reader sees: a study's page, the figures, and MLflow's table."""

import html
import json
import re
import signal
import urllib.request
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support import QUICK_STUDY, answers, free_port, mlflow_client, process, wait_for

import duidd
from duidd.studies.reports import plots
from duidd.studies.search import evaluation
from duidd.studies.search.page.figures import front_figure, progress_figure
from duidd.studies.search.records import Trial
from duidd.studies.simulation.results import Performance
from duidd.studies.simulation.statistics import Point
from duidd.studies.support.workspace import Workspace

IN_TURN = "serial mmse_pic ldpc:2 mmse_pic ldpc:2 parallel mmse_pic ldpc:2"


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def trial_states(page):
    return re.findall(r"<tr[^>]*><td>(\d+)</td><td>(\w+)</td>", page)


def measured(label, level, blers, high=None):
    points = [Point(at, 99, 99, 9, bler, bler / 2, bler, 9, bler, False, 1, 1) for at, bler in blers.items()]
    interval = (None, None) if level is None else (level - 0.1, high or level + 0.1)
    return Performance(label, label, True, level, *interval, 100, 4, 0, 1, points)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_receiver_that_misses_the_target_sets_no_figures_range():
    good = measured("good", 1, {0: 0.5, 1: 0.1, 2: 0.01})
    vague = measured("vague", 2, {1: 0.2, 2: 0.1}, high=60)
    late, never = measured("late", 35, {}), measured("never", None, {-10: 1, 10: 0.9, 40: 0.5})
    curves = plots.bler_figure([never, good], "", 0.1, against=0)
    assert curves.axes[0].get_xlim() == pytest.approx((-0.1, 2.1))
    assert legend(curves) == ["never (misses the target)", "good"]
    assert np.ptp(plots.bler_figure([never], "", 0.1).axes[0].get_xlim()) > 50

    trials = [
        Trial(number, each.pattern, "complete" if each.level else "pruned", each.level, 100, 4, 0, 1)
        for number, each in enumerate([late, never, good, vague])
    ]
    for figure in (
        plots.sweep_figure("users", [1, 2, 3], [("one", [good, never, vague])], 0.1),
        front_figure([good, replace(late, detector_mults=9)], [vague, never], trials, 0.1),
        progress_figure(trials, 0.1),
    ):
        low, high = figure.axes[0].get_ylim()
        assert -1 < low < 1 < 2 < high < 5
        assert "misses the target" in legend(figure)[-1]


@pytest.mark.slow
def test_a_comparison_of_run_ids_names_their_scenario_and_patterns():
    patterns, client = ["lmmse ldpc:2", "lmmse ldpc:2 mmse_pic ldpc:2"], mlflow_client()
    runs = [duidd.simulate("small.toml", each, ebno=0, frames=1, track=True).run_id for each in patterns]
    result = duidd.compare([*runs, patterns[0]], frames=200, target_bler=0.1)
    assert [each.label for each in result.receivers] == [
        f"run {runs[0][:8]}: {patterns[0]}",
        *patterns[::-1],
    ]
    assert not any(run in Path(result.latex).read_text() + result._table().text(200) for run in runs)
    parent = client.get_run(result.run_id).data
    assert parent.tags["scenario"] == client.get_run(runs[0]).data.tags["scenario"]
    assert parent.metrics["ebno_at_target"] == result.receivers[1].ebno_at_target
    assert parent.metrics["gain_over_first_db"] == result.gains[1].value > 0


@pytest.mark.slow
def test_the_page_of_a_study_on_two_scenarios():
    Path("estimated.toml").write_text(Path("small.toml").read_text() + 'csi = "ls"')
    Path("two.toml").write_text(QUICK_STUDY.replace('"small.toml"', '["small.toml", "estimated.toml"]'))
    settings = {"patterns": ["lmmse ldpc:3", IN_TURN], "trials": 2, "baseline": "lmmse ldpc:6"}
    result = duidd.search("two.toml", study="on two", **settings)
    page = Path(result.report).read_text()
    text, best = words(page), result.best
    assert words(re.search('<div class="strip">(.*?)</div>', page, re.DOTALL)[1]) == IN_TURN
    assert trial_states(page) == [("0", "finalist"), ("1", "winner")]
    small, estimated = best.thresholds.values()
    assert f"trial 1, winner small: {small} estimated: {estimated} worst gain: {best.gain}" in text
    mults = duidd.cost("estimated.toml", IN_TURN).detector_mults
    assert f"{mults:,} detector multiplications a coherence block" in text
    assert "They did choose the winner among 2 finalists" in text


@pytest.mark.slow
def test_a_stopped_study_has_a_page_and_leaves_a_finished_one_alone(monkeypatch):
    Path("study.toml").write_text(QUICK_STUDY)
    folder, client, try_pattern = Workspace.at(None).study("stopped"), mlflow_client(), evaluation.try_pattern

    def search(*patterns):
        settings = {"patterns": ["lmmse ldpc:4", *patterns], "trials": 1 + len(patterns), "finalists": 1}
        return duidd.search("study.toml", study="stopped", baseline="lmmse ldpc:6", **settings)

    def stop_at(pattern, *others):
        def interrupted(bench, task):
            if task.pattern == pattern:
                raise KeyboardInterrupt
            return try_pattern(bench, task)

        with monkeypatch.context() as patch:
            patch.setattr(evaluation, "try_pattern", interrupted)
            with pytest.raises(KeyboardInterrupt):
                search(*others, pattern)

    stop_at("lmmse ldpc:5")
    page = (folder / "report.html").read_text()
    assert trial_states(page) == [("0", "complete"), ("1", "stopped")]
    assert "This command resumes the study: duidd search study.toml --study=stopped" in words(page)
    runs = client.search_runs(
        [client.get_experiment_by_name("duidd").experiment_id], "tags.study = 'stopped'"
    )
    by_state = {run.data.tags["state"]: run.info.run_id for run in runs}
    assert by_state.keys() == {"study", "complete", "stopped"}
    assert [each.path for each in client.list_artifacts(by_state["study"])] == ["report.html"]

    finished = Path(search("lmmse ldpc:5").report).read_text()
    assert "winner" in dict(trial_states(finished)).values()
    assert "They did choose" not in finished  # there was one finalist
    stop_at("lmmse ldpc:6", "lmmse ldpc:5")
    assert (folder / "report.html").read_text() == finished
    assert trial_states((folder / "unfinished.html").read_text())[-1] == ("2", "stopped")


@pytest.mark.slow
def test_the_ui_gives_the_browser_its_columns_and_ends_with_ctrl_c():
    address = f"http://127.0.0.1:{(port := free_port())}"
    with process("ui", f"--port={port}") as server:
        wait_for(lambda: server.poll() is not None or answers(f"{address}/health"))
        page = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address).read().decode()
        server.send_signal(signal.SIGINT)
        assert server.wait(60) == 0
        wait_for(lambda: not answers(f"{address}/health"), 10)
    experiment, view = json.loads(re.search(r"const \[experiment, view\] = (.*);", page)[1])
    assert mlflow_client().get_experiment(experiment).name == "duidd"
    assert {"metrics.`ebno_at_target`", "metrics.`gain_over_first_db`"} <= set(view["selectedColumns"])

    # The key under which the installed MLflow looks for them is no part of its interface.
    build = Path(find_spec("mlflow").origin).parent / "server/js/build"
    script = (build / re.search(r'src="static-files/(.*?\.js)"', page)[1]).read_text("utf-8")
    assert re.search(r'version="1\.1".{0,600}"MLflowLocalStorage".{0,400}"ReactComponentState"', script)
    assert all(key in script for key in view)
