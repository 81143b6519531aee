"""Weights of any shape, Keras layers, state, the pilots, and decoders that bring their own weights."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import (
    QUICK_STUDY,
    ROOT,
    SMALL,
    bench,
    counts,
    draw,
    engines_differ,
    history,
    mlflow_client,
    relative_error,
)

import duidd
from duidd import core
from duidd.core import tf
from duidd.core.air.transmit import received
from duidd.core.engines.kernels import bridge
from duidd.registry.conformance import steps
from duidd.studies.training.state import State

pytestmark = pytest.mark.slow
NEURAL = ROOT / "examples" / "duidd-neural-pic" / "duidd_neural_pic.py"
QUICKLY = {"recipe": "paper", "steps": 2, "batch": 10}


class Base(core.Detector):
    jit = False

    def llr(self, observation):
        estimate = core.matvec(observation.lmmse_filter, observation.matched)
        return core.demap(estimate, observation.lmmse_precision, self.link.bits_per_symbol)

    def cost(self):
        return core.Cost(self.link.coherence)


class Large(Base):
    name = "large"

    def parameters(self):
        return {
            "W": core.Parameter(lambda generator: generator.normal(0, 0.01, (1000, 1000))),
            "w": core.Parameter(np.eye(4), shared=True),
        }

    def detect(self, observation, prior, params):
        return self.llr(observation) @ params["w"] * (1 + tf.reduce_mean(params["W"][0] ** 2))


class Holder(Base):
    name = "holder"

    def __init__(self, options, link, place):
        super().__init__(options, link, place)
        self.gains = {"all": [tf.Variable(1 + 0.1 * tf.random.normal([4]))]}
        self.net = tf.keras.Sequential([tf.keras.layers.Dense(5, "tanh"), tf.keras.layers.Dense(4)])

    def detect(self, observation, prior, params):
        llr = self.llr(observation)
        return llr * self.gains["all"][0] + self.net(llr)


def test_a_million_weights_train_save_load_and_log():
    duidd.register(Large)
    result = duidd.train(SMALL, "large ldpc:1", out="w.json", seed=3, **QUICKLY)
    setup, name = bench(), "stage1.detector.W"
    receiver, loaded = duidd.api.common.Context({}).receiver(setup, None, "w.json")
    starts = [receiver.starting_values(seed)[name] for seed in (3, 3, 0)]
    assert np.array_equal(loaded[name][1:], starts[1][1:])
    assert not np.array_equal(loaded[name][0], starts[0][0])
    assert not np.array_equal(starts[0], starts[2])
    assert loaded["shared.large.w"].shape == (4, 4)
    metrics = mlflow_client().get_run(result.run_id).data.metrics
    assert len(metrics) < 40
    assert metrics[f"parameter/{name}.std"] == pytest.approx(0.01, rel=0.01)


def test_a_large_checkpoint_is_exact_and_keeps_few_vectors():
    vector = np.random.default_rng(0).normal(size=500_000)
    state = State(vector, 2 * vector, vector**2, (0, 1))
    for state.step in range(1, 41):
        state.record(1.0)
    state.save(Path("c.json"))
    loaded = State.load(Path("c.json"))
    assert np.array_equal(loaded.mean, state.mean)
    assert [item["step"] for item in loaded.history if item["vector"] is not None] == [8, 16, 24, 32, 40]


@pytest.mark.parametrize(
    ("given", "cause"), [([[1, 0], [0, 1]], "shape"), ([[1, 0], [0]], "equal length"), ([["1"]], "numbers")]
)
def test_a_matrix_of_another_shape_is_refused(given, cause):
    duidd.register(Large)
    Path("w.json").write_text(
        json.dumps({"format": 1, "pattern": "large ldpc", "parameters": {"shared.large.w": given}})
    )
    with pytest.raises(duidd.InputError, match=cause):
        duidd.cost(SMALL, weights="w.json")


def test_layers_and_variables_are_seeded_trained_and_loaded():
    duidd.register(Holder)
    assert np.all(np.less(engines_differ(bench(), "holder ldpc:1"), (1e-4, 1e-3, 1e-2)))
    start = bench().receiver("holder ldpc:1").starting_values()
    trained = duidd.train(SMALL, "holder ldpc:1", **QUICKLY)
    held = [name for name in start if "detector" in name]
    assert [name.removeprefix("stage1.detector.") for name in held] == [
        "gains.all.0",
        "net.0.kernel",
        "net.0.bias",
        "net.1.kernel",
        "net.1.bias",
    ]
    assert all(0 < np.abs(trained.parameters[name] - start[name]).max() < 0.003 for name in held)

    content = json.loads(Path(trained.weights).read_text())
    content["parameters"] = {"stage1.detector.gains.all.0": 1, "stage1.detector.net.1.kernel": 0}
    Path("plain.json").write_text(json.dumps(content))
    ours, expected = (
        duidd.simulate(SMALL, ebno=0, frames=50, **each)
        for each in ({"weights": "plain.json"}, {"pattern": "lmmse ldpc:1"})
    )
    assert counts(ours) == counts(expected)


@pytest.mark.parametrize("where", ["closure", "inside"])
def test_what_we_cannot_see_fails_the_check(where, monkeypatch):
    outside = tf.Variable(1.0, name="hidden")

    def detect(self, observation, prior, params):
        llr = self.llr(observation)
        return llr * outside if where == "closure" else llr + tf.keras.layers.Dense(4)(llr)

    monkeypatch.setitem(steps.CHECKS, "detector", [steps.gradients])
    (found,) = duidd.plugins_check(type("Hidden", (Base,), {"name": "hidden", "detect": detect})).checks
    assert not found.passed
    assert "neither trained nor saved" in found.message


class Counter(Base):
    """Its state is a count of its calls, and a value that only the next call uses."""

    name = "counter"

    def parameters(self):
        return {"note": core.Parameter(0.1)}

    def detect(self, observation, prior, params, state):
        llr = self.llr(observation)
        state = state or {"calls": tf.zeros(prior.shape[:1]), "note": 0 * observation.matched}
        gain = 1 + state["calls"][:, None, None, None] + tf.tanh(tf.math.real(state["note"]))
        return llr * gain[..., None], {
            "calls": state["calls"] + 1,
            "note": core.scale(observation.matched, params["note"]),
        }


def test_state_passes_other_detectors_and_carries_gradients():
    duidd.register(Counter)
    setup, pattern = bench(), "counter ldpc:1 lmmse ldpc:1 counter ldpc:1"
    receiver = setup.receiver(pattern)
    values = receiver.starting_values() | {"stage1.detector.note": np.float32(0)}
    first, _, last = history(receiver, setup.new_engine(), draw(setup), values)
    assert relative_error(last.extrinsic, 2 * first.extrinsic) < 1e-6
    assert np.all(np.less(engines_differ(setup, pattern), (1e-4, 1e-3, 1e-2)))
    moved = duidd.train(SMALL, pattern, **QUICKLY).parameters
    assert (moved["stage1.detector.note"] != 0.1, moved["stage3.detector.note"]) == (True, 0.1)


@pytest.mark.parametrize("scheduler", ["parallel", "serial"])
def test_state_follows_the_frames_that_stay(scheduler):
    duidd.register(Counter)
    early, late = (
        duidd.simulate(
            "rayleigh-8x4", f"{scheduler} (counter ldpc:5)*2", ebno=-1.5, frames=40, early_exit=flag
        ).points[0]
        for flag in (True, False)
    )
    assert early.mean_iterations < 9
    assert 0 < early.block_errors == pytest.approx(late.block_errors, abs=scheduler == "serial")


def test_the_neural_example_searches_on_workers():
    Path("study.toml").write_text(QUICK_STUDY)
    result = duidd.search(
        "study.toml",
        study="neural",
        patterns=["(neural_pic ldpc:2)*2"],
        trials=1,
        workers=1,
        plugins=[NEURAL],
    )
    weights = json.loads(Path(result.best.weights).read_text())["parameters"]
    assert np.shape(weights["shared.neural_pic.memory.kernel"]) == (14, 8)
    assert np.any(weights["shared.neural_pic.correction.kernel"])
    ends = [result.best.ebno_low, result.best.ebno_high]
    left, right = duidd.simulate(SMALL, weights=result.best.weights, ebno=ends, frames=500, seed=1).points
    assert right.bler_low < 0.1 < left.bler_high


def test_the_neural_example_keeps_the_contract():
    assert [
        check for check in duidd.plugins_check("neural_pic", plugins=[NEURAL]).checks if not check.passed
    ] == []


class FromPilots(core.Refiner):
    """For a flat channel."""

    name = "from_pilots"

    def refine(self, grid, estimate, prior, params):
        energy = tf.reduce_sum(core.abs2(grid.pilots), [0, 1])
        h = core.scale(tf.einsum("fpsb,psu->fbu", grid.y_pilots, tf.math.conj(grid.pilots)), 1 / energy)
        return core.ChannelEstimate(h[:, None, None], grid.n0[:, None, None, None] / energy)

    def cost(self):
        return core.Cost(operations=1)


class Peeking(Base):
    name, uses_pilots = "peeking", True

    def detect(self, observation, prior, params):
        seen = observation.n0 + tf.reduce_sum(core.abs2(observation.grid.y_pilots), [1, 2, 3])
        return seen[:, None, None, None, None] + 0 * prior


@pytest.mark.parametrize("engine", ["kernels", "tensorflow"])
def test_refiners_and_detectors_see_the_pilots_and_n0(engine):
    duidd.register(FromPilots), duidd.register(Peeking)
    samples = draw(bench(), 20.0)
    capture = {"y": received(samples), "h": np.ones((3, 12, 4, 2)), "n0": samples.n0}
    with pytest.raises(duidd.InputError, match="y_pilots"):
        duidd.receive(SMALL, capture, "from_pilots lmmse ldpc", engine=engine)
    capture["y_pilots"] = samples.y_pilots()
    arrays = duidd.receive(SMALL, capture, "from_pilots lmmse ldpc", engine=engine).arrays
    assert np.array_equal(arrays["info_bits"], samples.info_bits)
    seen = duidd.receive(SMALL, capture, "peeking ldpc:1", engine=engine).arrays["stage1.detector_llr"][
        :, 0, 0
    ]
    assert seen == pytest.approx(samples.n0 + np.sum(np.abs(capture["y_pilots"]) ** 2, (1, 2, 3)), rel=1e-5)


class Uniform(core.MessagePassing):
    name, layered = "uniform", True

    def parameters(self):
        return {
            "scale": core.Parameter(np.full(len(self.place.code.graph.base_edges), 0.8)),
            "gamma": core.Parameter(1.0),
        }

    def message_weights(self, params):
        return core.MessageWeights(params["scale"], gamma=params["gamma"])


class Wrapped(Uniform):
    name = "wrapped"

    def decode(self, llr, state, params):
        return self.pass_messages(llr * params["gamma"], state, self.message_weights(params))


@pytest.mark.parametrize("block", [Uniform, Wrapped])
def test_the_message_passing_helper(block):
    duidd.register(block)
    setup, found = bench("rayleigh-8x4"), []
    for step in (f"{block.name}:2", "ldpc:2[schedule=layered,rule=normalized]"):
        receiver = setup.receiver(f"lmmse {step} serial mmse_pic {step}")
        with bridge.uncompiled():
            found.append(receiver.run(setup.new_engine(), draw(setup), receiver.starting_values()).info)
    assert relative_error(*found) < 1e-5
    assert np.all(
        np.less(engines_differ(bench(), f"lmmse {block.name}:2 {block.name}:1"), (1e-4, 1e-2, 2e-2))
    )


def test_a_released_decoder_gets_default_costs_and_takes_turns():
    class Passing(core.Decoder):
        name, default_iterations = "passing", 1

        def decode(self, llr, state, params):
            llr = tf.reshape(llr, [-1, self.link.users, self.link.n])
            return core.Decoded(llr, llr[..., : self.place.code.k], llr)

    duidd.register(Passing)
    ours, built_in = (duidd.cost(SMALL, f"lmmse {name}:2") for name in ("passing", "ldpc"))
    assert (ours.operations, ours.latency_iterations) == (built_in.operations, 2)
    assert built_in.memory_bits - ours.memory_bits == 4 * 32
    assert (
        duidd.simulate(SMALL, "serial (mmse_pic passing)*2", ebno=0, frames=10).points[0].mean_iterations == 2
    )
