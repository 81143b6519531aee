import itertools
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pydantic
import pytest
from support import QUICK_STUDY, ROOT, SMALL, bench, mlflow_client

import duidd
from duidd.core.graph.weights import Weights
from duidd.core.patterns.pattern import parse_pattern
from duidd.plugins.decoders.ldpc import Ldpc
from duidd.plugins.detectors.mmse_pic import MmsePic
from duidd.registry.discovery import installed
from duidd.studies.search import evaluation
from duidd.studies.search.borrowing import borrowed
from duidd.studies.search.critical import CriticalFrames
from duidd.studies.search.front import thinned_front
from duidd.studies.search.moves import Editor
from duidd.studies.search.records import Trial
from duidd.studies.search.settings import DEFAULT_OBJECTIVES, Study
from duidd.studies.search.space import Space

pytestmark = pytest.mark.slow
NARROW = "lmmse mmse_pic mf_pic linear ldpc[schedule=flooding,rule=minsum]"


@pytest.fixture(autouse=True)
def study_file():
    Path("study.toml").write_text(QUICK_STUDY)


@pytest.fixture
def no_page(monkeypatch):
    """Its pictures take longer than a small study."""
    monkeypatch.setattr("duidd.studies.search.study.write_page", lambda *_: Path("study.toml"))


def walk(setup, edits, **given):
    """The patterns that so many edits lead through."""
    study = Study(**given)
    editor = Editor(space := Space(study, setup), study.budget, 0)
    found = [space.leanest()]
    for number in range(edits):
        editor.spending = number % 4 == 0
        found.append(editor.edited(found[-1]) or found[-1])
    return found


def test_edits_reach_every_pattern_of_a_small_space_and_no_other():
    setup = bench()
    found = walk(setup, 1500, blocks=NARROW, max_decoder_iterations=3, max_stages=3, max_detector_mults=1300)
    expected = set()
    for stages in (1, 2, 3):
        for detectors in itertools.product(["lmmse", "mf_pic"], *[["mmse_pic", "mf_pic"]] * (stages - 1)):
            for counts in itertools.product(range(1, 5), repeat=stages):
                pattern = " ".join(
                    f"{name} ldpc:{count}" for name, count in zip(detectors, counts, strict=True)
                )
                if sum(counts) <= 3 and setup.receiver(pattern).cost().detector_mults <= 1300:
                    expected.add(pattern)
    assert 15 < len(expected) < 26
    assert set(map(str, found)) == expected


def test_each_stage_has_its_own_decoder_and_a_mean_budget_leaves_room_for_many():
    found = walk(bench(), 200, max_mean_operations=10**5)
    assert all(parse_pattern(str(each), installed()) == each for each in found)
    decoders = [[stage.decoder.options for stage in each.stages] for each in found]
    assert any({6, "sumproduct"} <= {one.bits or one.rule for one in each} for each in decoders)
    assert any(len({one.rows for one in each}) > 2 for each in decoders)
    assert max(map(len, decoders)) > 8


def test_a_plugins_options_join_by_their_types_and_those_that_a_study_writes_stay():
    @duidd.register
    class Typed(Ldpc):
        name = "typed"

        class Options(Ldpc.Options):
            flavour: Literal["a", "b", "c"] = "a"
            eager: bool = False
            depth: int = pydantic.Field(2, ge=1, le=4)
            share: float = pydantic.Field(0.0, ge=0, lt=1)
            unbounded: float = 1.0

    found = walk(bench(), 400, blocks="lmmse typed[eager=true,schedule=flooding]", max_stages=2)
    seen = [dict(stage.decoder.options) for each in found for stage in each.stages]
    assert {key: values for key in seen[0] if len(values := {each[key] for each in seen}) > 1} == {
        "rule": {"minsum", "normalized", "offset", "sumproduct"},
        "flavour": {"a", "b", "c"},
        "depth": {1, 2, 3, 4},
        "share": {0, 0.25, 0.5, 0.75},
    }
    assert seen[0]["eager"]


def test_critical_frames_show_the_gap_between_two_thresholds():
    setup, study = bench(), Study(target_bler=0.1, frames=1000)
    patterns = "lmmse ldpc:4", "lmmse ldpc:4 mmse_pic ldpc:4 with ldpc[schedule=layered,rule=offset]"
    worse, better = (
        duidd.simulate(SMALL, each, target_bler=0.1, frames=8000).ebno_at_target for each in patterns
    )
    weighted = [(each, each.starting_values()) for each in map(setup.receiver, patterns)]
    frames, rungs = CriticalFrames(setup, study, 1, weighted[0], worse, 0.2), []
    for each in weighted:
        frames.close(each, bracket := frames.unknown(), frames.middle)
        rungs.append(bracket[1].mean())
    assert worse - better > 1
    assert 0.2 * (rungs[0] - rungs[1]) == pytest.approx(worse - better, rel=0.2)
    (point,) = duidd.simulate(SMALL, patterns[1], ebno=better, frames=4000).points
    assert frames.mean_operations(weighted[1], better, 400) == pytest.approx(point.mean_operations, rel=0.05)


def test_a_few_climbs_beat_a_good_receiver_within_its_mean_operations(no_page):
    good = "lmmse ldpc:4 (mmse_pic ldpc:4)*2 with ldpc[schedule=layered,rule=offset]"
    (own,) = duidd.compare([good], scenario=SMALL, target_bler=0.1, frames=1000).receivers
    Path("climbs.toml").write_text(
        'scenario = "small.toml"\nfinal_steps = 0\nfinal_frames = 1000\nedits = 24'
    )
    cap = round(own.mean_operations)
    best = duidd.search("climbs.toml", max_mean_operations=cap, target_bler=0.1, trials=4, finalists=1).best
    assert best.mean_operations <= cap
    assert best.ebno_at_target < own.ebno_at_target - 0.1


def test_a_stored_study_under_mean_operations_loses_its_default_caps(no_page):
    shutil.copytree(ROOT / "tests/fixtures/study-2-mean", folder := Path("old/studies/study-2-mean"))
    with closing(sqlite3.connect(folder / "optuna.db")) as database:
        database.executescript((folder / "optuna.sql").read_text())
    stored, file = json.loads((folder / "trials/0.json").read_text()), folder / "study-2-mean.toml"
    result = duidd.search(file, trials=2, patterns=["lmmse ldpc:3 (mmse_pic ldpc:3)*5"], workspace="old")
    assert [trial.stages for trial in result.trials] == [2, 6]
    assert json.loads(Path(result.trials[0].weights).read_text())["parameters"] == stored["parameters"]
    with pytest.raises(duidd.InputError, match="stages: 16 → 4"):
        duidd.search(file, max_stages=4, max_decoder_iterations=200, patterns=[], workspace="old")


def test_a_study_its_records_and_its_resumption(cli):
    name = "o'brien & co"
    flags = ["search", "study.toml", "--study", name, "--max-detector-mults=1300", "--json"]
    first = cli(
        *flags,
        "--trials=4",
        "--pattern=lmmse ldpc:2 linear mf_pic ldpc:2",
        "--pattern=LMMSE ldpc:2 mf_pic ldpc:2",
    ).json
    result = cli(*flags, "--trials=6").json
    assert result["trials"][:4] == first["trials"]
    assert len({trial["pattern"] for trial in result["trials"]}) == len(result["trials"]) == 6
    assert result["trials"][0]["pattern"] == "lmmse ldpc:2 mf_pic ldpc:2"
    assert all(
        trial["detector_mults"] <= 1300 and trial["decoder_iterations"] <= 6 for trial in result["trials"]
    )

    best = result["best"]
    assert best["ebno_at_target"] not in [trial["ebno_at_target"] for trial in result["trials"]]
    again = duidd.simulate(SMALL, weights=best["weights"], target_bler=0.1, frames=5000, seed=3)
    assert again.ebno_low < best["ebno_high"] and best["ebno_low"] < again.ebno_high  # noqa: PT018
    assert duidd.compare([name], frames=100, target_bler=0.1).receivers[0].pattern == best["pattern"]

    client = mlflow_client()
    children = client.search_runs(
        [client.get_run(result["run_id"]).info.experiment_id],
        f"tags.mlflow.parentRunId = '{result['run_id']}'",
    )
    assert sorted(run.data.params["pattern"] for run in children) == sorted(
        trial["pattern"] for trial in result["trials"]
    )
    page = Path(result["report"]).read_text()
    assert "o&#39;brien &amp;" in page
    assert 'src="http' not in page
    assert "antennas: 4 → 5" in cli(*flags, "--set=antennas=5", status=2).err
    assert "space.detectors" in cli(*flags, "--blocks=lmmse", status=2).err


def test_pareto_with_a_third_party_block_that_sometimes_fails(no_page):
    @duidd.register
    class Flaky(MmsePic):
        name, search_options = "flaky", {"fails": (False, True)}

        class Options(MmsePic.Options):
            fails: bool = False

        def detect_kernel(self, *arguments):
            return super().detect_kernel(*arguments) * (float("nan") if self.options.fails else 1)

    blocks = "lmmse flaky linear ldpc[schedule=flooding,rule=offset]"
    result = duidd.search(
        "study.toml",
        study="front",
        mode="pareto",
        blocks=blocks,
        max_decoder_iterations=2,
        max_stages=2,
        trials=99,
    )
    assert len(result.trials) == 4
    assert all((trial.state == "failed") == ("fails=true" in trial.pattern) for trial in result.trials)
    assert len(result.front) > 1
    for better, worse in itertools.combinations(result.front, 2):
        assert (
            worse.detector_mults < better.detector_mults
            or worse.decoder_iterations < better.decoder_iterations
        )


def test_nothing_fits(cli):
    message = cli("search", "rayleigh-8x4", "--max-detector-mults=100", status=2).err
    assert "no pattern fits" in message
    assert "mf_pic ldpc:1" in message
    with pytest.raises(duidd.InputError, match="mean_operations ≥"):
        duidd.search("study.toml", blocks=NARROW, max_mean_operations=2000)
    with pytest.raises(duidd.InputError, match="updates row 99"):
        duidd.search("study.toml", blocks="ldpc[rows=99]")


def test_a_tight_mean_budget_is_met_by_the_last_trial_and_shown():
    lean, dear = "lmmse ldpc:3", "(mmse_pic ldpc:3)*4"
    cap = duidd.cost(SMALL, lean).operations
    given = {"max_decoder_iterations": 12, "max_mean_operations": cap, "trials": 2}
    result = duidd.search("study.toml", blocks=NARROW, patterns=dear, **given)
    assert [trial.state for trial in result.trials] == ["pruned", "complete"]
    assert result.best.mean_operations <= cap
    for shown in result._table().text(200), Path(result.report).read_text("utf-8"):
        assert f"{result.best.mean_operations:,.0f}" in shown


@pytest.mark.parametrize(
    "flag",
    [
        "--blocks=genie",
        "--pattern=genie ldpc:1",
        "--pattern=lmmse ldpc:99",
        "--study=../up",
        "--study=/tmp/x",
        "--study=..",
        "--trials=0",
        "--max-cycles=1000",
    ],
)
def test_refusals(cli, flag):
    assert cli("search", "study.toml", flag, status=2).err.startswith("error: ")


def test_a_time_limit_ends_a_study_under_a_budget_of_cycles(no_page):
    hardware = {"max_cycles": 3000, "multipliers": 16, "check_units": 8, "blocks": NARROW}
    result = duidd.search("study.toml", study="timed", trials=500, timeout=0.01, **hardware)
    assert len(result.trials) == 1
    assert 0 < result.best.cycles == result.trials[0].cycles <= 3000


def test_only_a_plugins_values_pass_to_another_pattern():
    @duidd.register
    class Learning(Ldpc):
        name = "learning"

    given = {"stage1.decoder.mu": [0.5, 0.5], "stage2.decoder.mu": [0.25, 0.25]}
    donor, receiver = Weights("lmmse ldpc:2 mmse_pic learning:2", given), bench().receiver
    values = borrowed(receiver("lmmse ldpc:2 mmse_pic learning:3 mmse_pic learning:2"), 0, donor)
    assert [values[f"stage{stage}.decoder.mu"][0] for stage in (1, 2, 3)] == [0, 0, 0.25]
    assert borrowed(receiver(donor.pattern), 0, donor)["stage1.decoder.mu"][0] == 0.5


def test_thinning_drops_what_a_budget_would_not_miss():
    points = {
        "best": (-3.0, 9000, 12),
        "nearly the best": (-2.99, 8900, 12),
        "middle": (-2.0, 5000, 6),
        "beaten": (-1.9, 6000, 8),
        "cheapest": (0.0, 1000, 2),
    }
    trials = [Trial(0, name, "complete", *point, 0, 1) for name, point in points.items()]
    assert [each.pattern for each in thinned_front(trials, 9, DEFAULT_OBJECTIVES)] == [
        name for name in points if name != "beaten"
    ]
    assert [each.pattern for each in thinned_front(trials, 3, DEFAULT_OBJECTIVES)] == [
        "best",
        "middle",
        "cheapest",
    ]
    assert [each.pattern for each in thinned_front(trials, 1, DEFAULT_OBJECTIVES)] == ["best"]


IN_TURN = "serial parallel refine block_pic linear ldpc[schedule=layered,rule=offset]"


@pytest.mark.parametrize(
    ("key", "cost", "cap"),
    [
        ("max_operations", "operations", 60_000),
        ("max_latency", "latency_iterations", 5),
        ("max_memory_bits", "memory_bits", 135_000),
    ],
)
def test_every_cost_is_a_budget(key, cost, cap):
    setup = bench(csi="ls")
    bounded, free = (list(map(setup.cost, walk(setup, 60, **given))) for given in ({key: cap}, {}))
    assert (
        0.8 * cap
        < max(getattr(each, cost) for each in bounded)
        <= cap
        < max(getattr(each, cost) for each in free)
    )


def test_schedulers_and_refiners_are_in_the_space_where_they_can_help():
    def words(setup, **given):
        return {word for each in walk(setup, 120, **given) for word in str(each).split()} & {
            "serial",
            "refine",
        }

    assert words(bench(csi="ls")) == words(bench(), blocks=IN_TURN) == {"serial", "refine"}
    assert (words(bench()), words(bench(csi="ls"), blocks="mmse_pic")) == ({"serial"}, set())


def test_a_front_of_mean_operations_and_latency_within_a_measured_budget(cli):
    Path("measured.toml").write_text(QUICK_STUDY)
    flags = [
        "--objectives=mean-operations,latency",
        "--max-mean-operations=45e3",
        "--trials=10",
        "--pattern=(mmse_pic ldpc:2)*3",
    ]
    result = cli("search", "measured.toml", f"--blocks={IN_TURN}", *flags, "--json").json
    assert "over the budget" in result["trials"][0]["note"]
    front = [
        (each["ebno_at_target"], each["mean_operations"], each["latency_iterations"])
        for each in result["front"]
    ]
    assert len(front) > 1
    assert all(each[1] <= 45e3 for each in front)
    assert not any(all(np.less_equal(one, other)) for one, other in itertools.permutations(front, 2))


def test_the_next_trial_replaces_a_finalist_that_turns_out_too_dear(monkeypatch, no_page):
    measure, longer = evaluation.try_finalist, "lmmse ldpc:6"

    def dearer(bench, task):
        measured, *rest = measure(bench, task)
        return replace(measured, mean_operations=2e6 if task.pattern == longer else 1), *rest

    monkeypatch.setattr(evaluation, "try_finalist", dearer)
    Path("dear.toml").write_text(QUICK_STUDY)
    settings = {"patterns": ["lmmse ldpc:2", longer], "trials": 2, "finalists": 1}
    result = duidd.search("dear.toml", max_mean_operations=10**6, **settings)
    assert result.trials[1].ebno_at_target < result.trials[0].ebno_at_target
    assert result.best.pattern == "lmmse ldpc:2"


@pytest.mark.parametrize(("aggregate", "combine", "workers"), [("worst", min, None), ("mean", np.mean, 1)])
def test_one_receiver_for_two_scenarios(aggregate, combine, workers, no_page):
    Path("estimated.toml").write_text(Path("small.toml").read_text() + 'csi = "ls"')
    Path("two.toml").write_text(QUICK_STUDY.replace('"small.toml"', '["small.toml", "estimated.toml"]'))
    settings = {
        "study": aggregate,
        "blocks": IN_TURN,
        "baseline": "lmmse ldpc:6",
        "aggregate": aggregate,
        "trials": 3,
    }
    result = duidd.search("two.toml", workers=workers, **settings)
    gains = []
    for name, ours in result.best.thresholds.items():
        again, baseline = (
            duidd.simulate(f"{name}.toml", target_bler=0.1, frames=1000, **receiver).ebno_at_target
            for receiver in ({"weights": result.best.weights}, {"pattern": "lmmse ldpc:6"})
        )
        assert again == pytest.approx(ours.value, abs=0.03)
        gains.append(baseline - again)
    assert len(gains) == 2
    assert result.best.gain.value == pytest.approx(combine(gains), abs=0.05)
    assert result.best.gain.value == max(each.gain.value for each in result.finalists)
    assert duidd.search("two.toml", **settings).best == result.best
    with pytest.raises(duidd.InputError, match="baseline"):
        duidd.search("two.toml", **settings | {"baseline": "lmmse ldpc:5"})
