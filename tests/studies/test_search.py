import itertools
import random
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from support import QUICK_STUDY, SMALL, bench, mlflow_client

import duidd
from duidd.core.graph.weights import Weights, as_lists
from duidd.core.patterns.pattern import parse_pattern
from duidd.plugins.detectors.mmse_pic import MmsePic
from duidd.registry.discovery import installed
from duidd.studies.search import evaluation
from duidd.studies.search.borrowing import borrow, by_nearness, warm_start
from duidd.studies.search.budgets import thinned_front
from duidd.studies.search.evaluation import Task, try_pattern
from duidd.studies.search.records import Rival, Trial, rivals
from duidd.studies.search.settings import DEFAULT_OBJECTIVES, Study
from duidd.studies.search.space import Space

pytestmark = pytest.mark.slow
NARROW = "lmmse mmse_pic mf_pic linear ldpc[schedule=flooding,rule=minsum]"


@pytest.fixture(autouse=True)
def study_file():
    Path("study.toml").write_text(QUICK_STUDY)


def test_the_space_equals_brute_force():
    setup = bench()
    space = Space(
        Study(blocks=NARROW, max_decoder_iterations=4, max_stages=3, max_detector_mults=1300), setup
    )
    expected = set()
    for stages in (1, 2, 3):
        for detectors in itertools.product(["lmmse", "mf_pic"], *[["mmse_pic", "mf_pic"]] * (stages - 1)):
            for counts in itertools.product(range(1, 5), repeat=stages):
                pattern = " ".join(
                    f"{name} ldpc:{count}" for name, count in zip(detectors, counts, strict=True)
                )
                if sum(counts) <= 4 and setup.receiver(pattern).cost().detector_mults <= 1300:
                    expected.add(pattern)
    assert 30 < len(expected) < 64
    assert sorted(str(space.pattern(candidate)) for candidate in space) == sorted(expected)
    generator = random.Random(0)
    assert {str(space.pattern(space.sample(generator))) for _ in range(4000)} == expected


def test_a_study_its_records_and_its_resumption(cli):
    name = "o'brien & co"
    flags = ["search", "study.toml", "--study", name, "--max-detector-mults=1300", "--json"]
    first = cli(
        *flags,
        "--trials=4",
        "--pattern=lmmse ldpc:2 linear mf_pic ldpc:2",
        "--pattern=LMMSE ldpc:2 mf_pic ldpc:2",
    ).json
    result = cli(*flags, "--trials=11").json
    assert result["trials"][:4] == first["trials"]
    assert len({trial["pattern"] for trial in result["trials"]}) == len(result["trials"]) == 11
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


def test_pareto_with_a_third_party_block_that_sometimes_fails():
    @duidd.register
    class Flaky(MmsePic):
        name, search_options = "flaky", {"fails": (False, True)}

        class Options(MmsePic.Options):
            fails: bool = False

        def detect_kernel(self, *arguments):
            return super().detect_kernel(*arguments) * (float("nan") if self.options.fails else 1)

    blocks = "lmmse flaky linear ldpc[schedule=layered,rule=offset]"
    result = duidd.search(
        "study.toml",
        study="front",
        mode="pareto",
        blocks=blocks,
        max_decoder_iterations=3,
        max_stages=2,
        trials=99,
    )
    assert len(result.trials) == 9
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
    ],
)
def test_refusals(cli, flag):
    assert cli("search", "study.toml", flag, status=2).err.startswith("error: ")


def test_a_time_budget_ends_the_study():
    assert (
        len(
            duidd.search(
                "study.toml", study="timed", trials=500, timeout=0.01, patterns=["lmmse ldpc:5"]
            ).trials
        )
        == 1
    )


def test_a_warm_start_stretches_like_steps_alone():
    donor = parse_pattern("lmmse ldpc:2 loco_pic ldpc:2", installed())
    given = {"stage1.decoder.mu": [0, 0.2], "stage2.detector.zeta": 0.5, "stage2.decoder.gamma": 0.7}
    receiver = bench().receiver("lmmse ldpc:3 loco_pic ldpc:2[rule=offset] loco_pic ldpc:1")
    values = warm_start(receiver, receiver.starting_values(), donor, given)
    assert values["stage1.decoder.mu"] == pytest.approx([0, 0.1, 0.2])
    assert [values[f"stage{stage}.detector.zeta"] for stage in (2, 3)] == [0.5, 0.5]
    assert "stage2.decoder.gamma" not in values
    assert values["stage3.decoder.gamma"] == pytest.approx(0.7)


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


@pytest.mark.parametrize(("scale", "borrowed"), [(0.8, True), (3.0, False)])
def test_borrowed_weights_are_kept_only_if_they_help(scale, borrowed):
    """Plain min-sum overstates its messages, so a smaller scale helps and a larger one harms."""
    setup, pattern = bench(), "lmmse ldpc:8[rule=normalized,scale=1.2]"
    cold = as_lists(setup.receiver(pattern).starting_values())
    donor = Weights(pattern, cold | {"stage1.decoder.scale": [scale] * 8})
    study = Study(steps=0, frames=4000, target_bler=0.1)
    outcome = try_pattern(setup, Task(study, pattern, donor, 0.0))
    assert outcome.state == "complete"
    assert (as_lists(outcome.values) != cold) == borrowed


def test_values_are_borrowed_from_the_nearest_pattern_that_has_them():
    setup, lent = bench(), {}

    def trial(pattern, value=None):
        receiver = setup.receiver(pattern)
        start = receiver.starting_values()
        lent[pattern] = value and Weights(
            pattern, as_lists({name: 0 * start[name] + value for name in start})
        )
        return Trial(0, pattern, "complete", 0, **asdict(receiver.cost()))

    def borrowed(*donors):
        own = trial("loco_pic ldpc:4 mf_pic ldpc:4")
        weights, inherits = borrow(setup, own, by_nearness(own, donors), lambda each: lent[each.pattern])
        return [weights.parameters.get(f"stage{stage}.detector.{name}") for stage, name in names], inherits

    names = (1, "zeta"), (2, "kappa")
    near, further = trial("loco_pic ldpc:3 mf_pic ldpc:5", 0.25), trial("loco_pic ldpc:6 mf_pic ldpc:2", 0.5)
    partial, unlike = trial("lmmse ldpc:4 mf_pic ldpc:4", 0.75), trial("loco_pic ldpc:1 mf_pic ldpc:1", 0.125)
    assert borrowed(unlike, further, near) == ([0.25, 0.25], True)
    assert borrowed(unlike) == ([0.125, 0.125], False)
    assert borrowed(partial) == ([None, 0.75], False)
    assert borrowed() == ([None, None], False)


@pytest.mark.parametrize(
    ("lead_db", "inherits", "trains"), [(0.6, True, True), (-0.6, True, False), (-0.6, False, True)]
)
def test_a_pattern_that_inherits_its_weights_is_trained_only_if_it_leads(lead_db, inherits, trains):
    setup, pattern = bench(), "lmmse ldpc:4[rule=normalized]"
    study, donor = Study(steps=0, frames=6000, target_bler=0.1), Weights(pattern, {})
    own = try_pattern(setup, Task(study, pattern, donor, 0.0)).look.threshold
    rival = replace(own, value=own.value + lead_db, low=own.low + lead_db, high=own.high + lead_db)
    task = Task(
        study.model_copy(update={"steps": 3}), pattern, donor, 0.0, [Rival(rival, rival)], inherits=inherits
    )
    outcome = try_pattern(setup, task)
    assert (outcome.trained is not None) == trains
    assert outcome.state == ("complete" if lead_db > 0 else "pruned")


def test_hard_first_frames_do_not_prune_an_equal_of_the_best():
    setup, pattern = bench(), "lmmse ldpc:4"
    task = Task(Study(steps=0, frames=3000, target_bler=0.1), pattern, None, 0.0)
    first = try_pattern(setup, task)
    best = Trial(0, pattern, "complete", None, 1, 1, 1, 1).ranked_by(first.look, first.rough)
    best = replace(best, ebno_at_target=best.ebno_at_target - 0.6)  # as if the later frames were easy
    for rival, state in ((best, "complete"), (replace(best, rough=()), "pruned")):
        assert try_pattern(setup, replace(task, rivals=rivals([rival], rival, ()))).state == state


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
    bounded, free = (
        [space.cost(space.sample(random.Random(seed))) for seed in range(60)]
        for space in (Space(Study(**given), setup) for given in ({key: cap}, {}))
    )
    assert (
        0.8 * cap
        < max(getattr(each, cost) for each in bounded)
        <= cap
        < max(getattr(each, cost) for each in free)
    )


def test_schedulers_and_refiners_are_in_the_space_where_they_can_help():
    def words(setup, **given):
        space = Space(Study(**given), setup)
        candidates = [space.sample(random.Random(seed)) for seed in range(40)]
        assert all(
            space.candidate(setup.receiver(str(space.pattern(each))).pattern) == each for each in candidates
        )
        return {word for each in candidates for word in str(space.pattern(each)).split()} & {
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
        "--trials=15",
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


def test_the_next_trial_replaces_a_finalist_that_turns_out_too_dear(monkeypatch):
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
def test_one_receiver_for_two_scenarios(aggregate, combine, workers):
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
