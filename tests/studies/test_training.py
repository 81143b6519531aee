import json
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, TWO_STAGES, bench, draw, mlflow_client

import duidd
from duidd.api.common import Context
from duidd.core import tf
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.studies.simulation.results import mean_operations
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.training.recipes import RECIPES, choose_recipe
from duidd.studies.training.state import State
from duidd.studies.training.trainer import Trainer
from duidd.studies.training.vector import frozen_names

pytestmark = pytest.mark.slow


def test_run_gains_and_logs_everything(cli):
    result = cli(
        "run", "small.toml", "--steps=150", "--target-bler=0.05", "--precision=0.05", "--genie", "--json"
    ).json
    trained, untrained, lmmse, genie = (each["ebno_at_target"] for each in result["receivers"])
    assert genie < trained < untrained - 0.1 < lmmse
    assert Path(result["plot"]).with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    client = mlflow_client()
    run = client.get_run(result["run_id"])
    assert run.info.status == "FINISHED"
    assert (run.data.params["scenario.antennas"], run.data.params["recipe.name"]) == ("4", "fast")
    assert run.data.params["plugin.decoder.ldpc"] == f"duidd {duidd.__version__}"
    assert run.data.metrics["ebno_at_target"] == trained
    for key, least in (("loss", 100), ("parameter/stage2.decoder.mu.6", 100), ("curve/bler", 4)):
        assert len(client.get_metric_history(result["run_id"], key)) >= least
    assert {"weights.json", "bler.png", "bler.pdf"} <= {
        each.path for each in client.list_artifacts(result["run_id"])
    }
    by_id, by_file = (
        duidd.simulate(SMALL, weights=source, ebno=0, frames=200, fresh=True).points[0]
        for source in (result["run_id"], result["weights"])
    )
    assert by_id.bit_errors == by_file.bit_errors


def test_threads_and_engines_train_alike():
    one, three, definition = (
        duidd.train(SMALL, TWO_STAGES, recipe="paper", steps=4, **settings).parameters
        for settings in ({"threads": 1}, {"threads": 3}, {"engine": "tensorflow"})
    )
    assert one == three
    assert one["stage2.exchange.delta"] != 1
    assert all(np.allclose(one[name], definition[name], atol=2e-4) for name in one)


def test_adam_matches_keras():
    variable, optimizer = tf.Variable([1.0, -2.0]), tf.keras.optimizers.Adam(0.01)
    state = State(variable.numpy(), np.zeros(2), np.zeros(2), (0, 0))
    for gradient in np.random.default_rng(0).normal(size=(10, 2)).astype(np.float32):
        optimizer.apply_gradients([(gradient, variable)])
        state.descend(gradient, 0.01, -np.inf, np.inf)
    assert np.allclose(state.vector, variable.numpy(), atol=1e-5)


def test_the_paper_recipe():
    paper = RECIPES["paper"]
    assert [paper.loss_at(step) for step in (0, 2499, 2500, 4999)] == ["bce", "bce", "logsumexp", "logsumexp"]
    assert (paper.rate_at(4000), paper.batch) == (1e-3, 40)


@pytest.mark.parametrize("rate", ["30", "1e25"])
def test_divergence_keeps_good_weights_and_says_so(cli, rate):
    done = cli(
        "train",
        "small.toml",
        "--pattern",
        TWO_STAGES,
        "--steps=20",
        "--learning-rate",
        rate,
        "--out=w.json",
        "--json",
    )
    assert done.json["diverged"]
    assert "diverged" in done.err
    assert abs(json.loads(Path("w.json").read_text())["parameters"]["stage2.exchange.delta"]) < 5


def test_wandering_training_leaves_a_receiver_no_worse():
    pattern = "lmmse ldpc:6[schedule=layered,rule=offset] mmse_pic ldpc:6[schedule=layered,rule=offset]"
    weights = duidd.train(SMALL, pattern, steps=60, learning_rate=0.06).weights
    before, after = (
        duidd.simulate(SMALL, ebno=1, frames=4000, early_exit=False, **receiver).points[0]
        for receiver in ({"pattern": pattern}, {"weights": weights})
    )
    assert after.bler_low < before.bler_high


CROWDED = SMALL | {"antennas": 2}
CHAOTIC = "(mmse_pic ldpc:12[schedule=layered,rule=sumproduct])*4"


def test_an_exploding_gradient_gives_way_to_tied_weights():
    def trainer(threads):
        setup = Context({"threads": threads}).bench(CROWDED)
        receiver = setup.receiver(CHAOTIC)
        poor = {f"stage{stage}.exchange.beta": np.float32(1.5) for stage in (2, 3, 4)}
        frozen = frozen_names(receiver.parameters, ["stage3.exchange.alpha"], ["*.exchange"])
        return Trainer(setup, receiver, choose_recipe("fast", 9, batch=400, ebno_db=(4, 8)), 0, poor, frozen)

    first = trainer(1)
    whole = first.train(checkpoint := Path("checkpoint.json"))
    alphas, betas = (
        [whole.values[f"stage{stage}.exchange.{name}"] for stage in (2, 3, 4)] for name in ("alpha", "beta")
    )
    assert alphas[0] == alphas[2] != alphas[1] == 1
    assert betas[0] == betas[1] == betas[2] < 1.2
    assert (whole.diverged, whole.steps) == (False, 9)
    before, after = (
        Simulator(first.bench, first.receiver, values).counts(6, 1000).block_errors
        for values in (first.start, whole.values)
    )
    assert after < 0.9 * before

    state = State.load(checkpoint)
    assert (state.step, len(state.generations)) == (0, 4)
    del state.generations[2:]
    state.save(checkpoint)
    np.testing.assert_equal(trainer(3).train(checkpoint).values, whole.values)


def test_a_matrix_trains_by_the_gradient_of_the_stages_where_that_is_sound():
    setup = bench(CROWDED)
    receiver = setup.receiver(f"lmmse ldpc:2[rule=offset,weights=edge] {CHAOTIC}")
    frozen = frozen_names(receiver.parameters, None, ["*.edge_scale"])
    trained = Trainer(setup, receiver, choose_recipe("fast", 3, ebno_db=(6, 10)), 0, None, frozen).train()
    assert len(np.unique(trained.history[-1][2]["stage1.decoder.edge_scale"])) > 20


def test_training_keeps_to_a_budget_of_mean_operations():
    setup = bench()
    receiver, stopping = setup.receiver("lmmse ldpc:6 mmse_pic ldpc:6"), Stopping.exactly(3000)

    def measured(values):
        found = find_threshold(Simulator(setup, receiver, values), 0.1, stopping, rough=True)
        return found[0].value, mean_operations(*found)

    def trained(cap):
        return Trainer(setup, receiver, choose_recipe("fast", 200), 0, None, (), cap, 0.1).train().values

    level, operations = measured(receiver.starting_values())
    free, capped = (measured(trained(cap)) for cap in (None, 1.08 * operations))
    assert capped[1] <= 1.08 * operations < free[1]
    assert capped[0] < level - 0.05


def test_compare(cli):
    run_id = duidd.train(SMALL, TWO_STAGES, steps=5, out="=1+1 $a_b$ & <i>.json").run_id
    duidd.train(SMALL | {"antennas": 8}, "lmmse ldpc:3", steps=5, out="wide.json")
    done = cli(
        "compare", "=1+1 $a_b$ & <i>.json", run_id, "wide.json", "--frames=500", "--target-bler=0.1", "--json"
    )
    assert done.json["gains"][1]["value"] == 0
    assert done.json["gains"][2]["low"] > 1
    assert "antennas: 4 → 8" in done.err
    assert done.json["parameters"]["stage2.exchange.alpha"][2] is None
    assert "\n'=1+1 $a_b$" in Path(done.json["csv"]).read_text()
    assert r"\$a\_b\$ \& \textless{}i" in Path(done.json["latex"]).read_text()
    assert "<i>" in cli("compare", "=1+1 $a_b$ & <i>.json", "--frames=500", "--target-bler=0.1").out


def test_quick_reproduction_resumes(cli):
    flags = [f"--set={key}={value}" for key, value in (SMALL | {"subcarriers": 4}).items()]
    first, second = (
        cli("reproduce", "--quick", "--scenario=rayleigh-8x4", *flags, "--json") for _ in range(2)
    )
    assert len(first.json["plots"]) == 3
    assert first.json["claims"][1]["low_db"] > 0
    assert second.json["claims"] == first.json["claims"]
    assert "20/20" in first.err
    assert "20/20" not in second.err


def test_freezing_and_the_report(cli):
    flags = ["--only=stage2", "--only=*.mu", "--freeze=*.GAMMA", "--batch=20", "--ebno=−1:1", "--steps=60"]
    result = cli("train", "small.toml", "--pattern", TWO_STAGES, *flags, "--json").json
    start = bench().receiver(TWO_STAGES).starting_values()
    still = {name for name, value in result["parameters"].items() if np.array_equal(value, start[name])}
    assert still >= set(result["frozen"]) == {"stage1.decoder.xi", "stage2.decoder.gamma"}
    assert result["frames"] == 60 * 20
    assert mlflow_client().get_run(result["run_id"]).data.params["recipe.ebno_db"] == "[-1.0, 1.0]"
    most = max(np.abs(value - start[name]).max() for name, value in result["parameters"].items())
    assert abs(result["changes"][0]["after"] - result["changes"][0]["before"]) == pytest.approx(most)
    before, after = (
        duidd.simulate(SMALL, target_bler=0.1, frames=1200, **receiver).ebno_at_target
        for receiver in ({"pattern": TWO_STAGES}, {"weights": result["weights"]})
    )
    assert result["gain"]["value"] == pytest.approx(before - after, abs=0.03)
    assert "largest changes" in cli("train", "small.toml", "--pattern", TWO_STAGES, "--steps=3").out


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--freeze=*.alfa", "stage2.exchange.alpha"),
        ("--freeze=*", "nothing to train"),
        ("--ebno=3:1", "LOW:HIGH"),
        ("--ebno=0:1:2", "LOW:HIGH"),
        ("--batch=0", "batch"),
    ],
)
def test_mistaken_flags(cli, flag, cause):
    assert cause in cli("train", "small.toml", "--pattern", TWO_STAGES, flag, status=2).err


def test_all_stages_adds_the_loss_of_each():
    setup = bench()

    def measure(pattern, **settings):
        receiver, loss = setup.receiver(pattern), BinaryCrossEntropy(None, setup.link.shape)
        return receiver.loss_and_gradient(
            setup.new_engine(), draw(setup), receiver.starting_values(), loss, **settings
        )

    both, first, last = measure(TWO_STAGES, all_stages=True), measure("lmmse ldpc:3"), measure(TWO_STAGES)
    assert both[0] == pytest.approx(first[0] + last[0])
    assert both[1]["stage1.decoder.mu"] == pytest.approx(
        first[1]["stage1.decoder.mu"] + last[1]["stage1.decoder.mu"], rel=1e-4
    )
