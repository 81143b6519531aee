"""A plugin is the network that its author wrote: dropout, batch normalisation, buffers and random numbers."""

import functools
import io
import json
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import torch
from slots import scenario
from support import SMALL, bench, draw, engines_differ, relative_error

import duidd
from duidd import core
from duidd.core import tf
from duidd.core.air.transmit import received
from duidd.core.engines import ENGINES
from duidd.core.engines.kernels import bridge
from duidd.core.engines.tensorflow import definitions
from duidd.core.interfaces.randomness import Purpose
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.registry.conformance import steps

SMOOTH = "ldpc:1[rule=sumproduct]"
BASES = {"tensorflow": core.Detector, "torch": core.TorchDetector}
each_framework = pytest.mark.parametrize("framework", BASES)


def plugin(framework, use, make=lambda step: None, compiled=False):
    """The pattern of an LMMSE detector whose LLRs go through `use(step, llr)`."""

    class Network(BASES[framework]):
        name, extrinsic, jit = "network", False, compiled

        def __init__(self, *given):
            super().__init__(*given)
            self.net = make(self)

        def parameters(self):
            return {"gain": core.Parameter(1.0), "fixed": core.Parameter(1.0, frozen=True)}

        def detect(self, observation, prior, params):
            estimate = core.matvec(observation.lmmse_filter, observation.matched)
            llr = core.demap(estimate, observation.lmmse_precision * params["fixed"], 4)
            return params["gain"] * use(self, llr)

        def cost(self):
            return core.Cost(self.link.coherence)

    duidd.register(Network)
    return f"network {SMOOTH}"


def normalising(framework):
    """Each batch takes the running mean half of the way."""
    if framework == "torch":
        return plugin(
            framework,
            lambda step, llr: step.net(llr.reshape(-1, 4)).reshape(llr.shape),
            lambda _: torch.nn.Sequential(torch.nn.BatchNorm1d(4, momentum=0.5), torch.nn.Dropout(0.2)),
        ), "stage1.detector.net.0.running_mean"
    return plugin(
        framework,
        lambda step, llr: step.net(llr),
        lambda _: keras.Sequential(
            [keras.layers.BatchNormalization(momentum=0.5), keras.layers.Dropout(0.2)]
        ),
    ), "stage1.detector.net.moving_mean"


def detected(pattern, samples, engine="kernels", training=False, values=None):
    """The detector's LLRs."""
    receiver = bench().receiver(pattern)
    values, trained = values or receiver.starting_values(), receiver.steps * training
    return receiver.run(ENGINES[engine](samples.link), samples, values, training=trained).extrinsic()


def mean_of_bits(llr):
    return llr.reshape(-1, 4).mean(axis=0)


def arrays_of(samples):
    return received(samples), np.array(samples.h), samples.n0


@each_framework
def test_training_teaches_the_buffers_and_measuring_uses_them(framework):
    (pattern, mean), setup = normalising(framework), bench()
    settings = {"recipe": "paper", "steps": 1, "batch": 30, "ebno": (2, 3), "seed": 5}
    stored = json.loads(Path(duidd.train(SMALL, pattern, **settings).weights).read_text())["parameters"]
    batch = setup.link.draw(5, Purpose.TRAIN, 0, 30, (2, 3))
    assert stored[mean] == pytest.approx(mean_of_bits(detected("lmmse ldpc:1", batch)) / 2, rel=1e-3)

    samples, receiver = draw(setup), setup.receiver(pattern)
    values = receiver.starting_values() | {mean: np.float32(stored[mean])}
    expected = detected("lmmse ldpc:1", samples) - np.tile(values[mean], 48)
    assert relative_error(detected(pattern, samples, values=values), expected) < 1e-3
    assert np.mean(detected(pattern, samples, training=True) == 0) == pytest.approx(0.2, abs=0.05)
    assert np.all(np.less(engines_differ(setup, f"serial {pattern}"), (1e-4, 1e-3, 1e-2)))
    assert receiver.parameters.count == setup.receiver(f"lmmse {SMOOTH}").parameters.count + 10


def _in_a_loop(step, llr):
    """Two draws of a loop, which would cancel if they were the same."""
    body = lambda sign, total: (sign + 2, total + sign * tf.random.normal(llr.shape) / 2**0.5)  # noqa: E731
    return tf.while_loop(lambda sign, _: sign < 2, body, (-1.0, llr))[1]


NOISY = {
    "tf.random": ("tensorflow", _in_a_loop),
    "keras.random": ("tensorflow", lambda step, llr: llr + keras.random.normal(llr.shape)),
    "frames last": ("torch", lambda step, llr: llr + torch.randn(llr.shape[::-1]).permute(4, 3, 2, 1, 0)),
    "own generator": (
        "torch",
        lambda step, llr: llr.add_(torch.randn(llr.shape, generator=step.net)),
        lambda _: torch.Generator(),
    ),
}


@pytest.mark.parametrize("case", NOISY)
def test_random_numbers_follow_the_seed_and_the_frame(case):
    pattern, link = plugin(*NOISY[case]), bench().link

    def noise(seed, first, frames, engine="kernels"):
        samples = link.draw(seed, Purpose.EVALUATE, first, frames, 0.0)
        return detected(pattern, samples, engine) - detected("lmmse ldpc:1", samples)

    found = noise(1, 0, 12)
    assert found.std() == pytest.approx(1, abs=0.05)
    assert relative_error(noise(1, 9, 3), found[9:]) < 1e-3
    assert relative_error(noise(1, 9, 3, "tensorflow"), found[9:]) < 1e-3
    assert relative_error(noise(2, 0, 12), found) > 1 < relative_error(found[1], found[0])


@each_framework
def test_the_backward_pass_sees_the_same_dropout(framework):
    make = {"tensorflow": keras.layers.Dropout, "torch": torch.nn.Dropout}[framework]
    setup = bench()
    receiver = setup.receiver(plugin(framework, lambda step, llr: step.net(llr), lambda _: make(0.5)))
    samples, loss, name = (
        draw(setup),
        BinaryCrossEntropy(core.Options(), setup.link.shape),
        "stage1.detector.gain",
    )

    def at(gain, frozen=()):
        values = receiver.starting_values() | {name: np.float32(gain)}
        return receiver.loss_and_gradient(setup.new_engine(), samples, values, loss, frozen)

    assert at(0.3)[1][name] == pytest.approx((at(0.31)[0] - at(0.29)[0]) / 0.02, rel=0.02)
    assert at(0.3, [name, "stage1.detector.fixed"])[0] < 0.9 * at(0.3)[0]  # frozen whole, it drops nothing


@each_framework
def test_a_noisy_plugin_passes_the_check_of_independence(framework, monkeypatch):
    monkeypatch.setitem(steps.CHECKS, "detector", [steps.independence])
    normal = {"tensorflow": tf.random.normal, "torch": torch.randn}[framework]
    plugin(framework, lambda step, llr: llr + 0.1 * normal(llr.shape))
    assert duidd.plugins_check("network").passed


def test_random_numbers_in_a_function_of_its_own_are_refused():
    noisy = tf.function(lambda llr: llr + tf.random.normal(llr.shape))
    with pytest.raises(duidd.DuiddError, match=r"inside a tf\.function of its own"):
        detected(plugin("tensorflow", lambda step, llr: noisy(llr)), draw(bench()))


def _behind_functions(step):
    linear = step.linear = torch.nn.Linear(4, 4)
    return [lambda x: step.linear(x), lambda x, own=linear: own(x), functools.partial(linear.forward)]


def test_weights_reach_a_module_behind_any_function():
    pattern = plugin("torch", lambda step, llr: sum(each(llr) for each in step.net), _behind_functions)
    values = bench().receiver(pattern).starting_values()
    values["stage1.detector.linear.weight"] *= 0
    values["stage1.detector.linear.bias"] = np.ones(4, np.float32)
    assert np.all(detected(pattern, draw(bench()), values=values) == 3)

    outside = torch.nn.Linear(4, 4)
    module = duidd.layer(
        SMALL, plugin("torch", lambda _, llr: outside(llr), lambda _: outside), framework="torch"
    )
    with pytest.raises(duidd.DuiddError, match="call it through `self`"):
        module(*arrays_of(draw(bench()))).sum().backward()


def test_a_default_of_float64():
    make = lambda _: torch.nn.LazyLinear(4)  # noqa: E731
    pattern = plugin("torch", lambda step, llr: llr + 0 * step.net(llr + torch.zeros(4)), make)
    samples = draw(bench())
    torch.set_default_dtype(torch.float64)
    try:
        assert relative_error(detected(pattern, samples), detected("lmmse ldpc:1", samples)) < 1e-4
        assert engines_differ(bench(), f"refine {pattern}")[1] < 1e-2
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_torch_module_follows_its_mode_and_is_pickled():
    (pattern, mean), samples = normalising("torch"), draw(bench(), frames=20)
    module, given = duidd.layer(SMALL, pattern, framework="torch"), arrays_of(samples)
    module(*given).sum().backward()
    assert [name for name, each in module.by_name.items() if each.grad is None and "net" not in name] == [
        "stage1.detector.fixed"
    ]
    learnt = mean_of_bits(detected("lmmse ldpc:1", samples)) / 2
    assert module.by_name[mean].numpy() == pytest.approx(learnt, rel=1e-3)
    assert not torch.equal(module(*given), module(*given))
    assert torch.equal(module.eval()(*given), module(*given))

    torch.save(module, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(*given), module(*given))


@pytest.mark.slow
def test_a_pickled_module_brings_its_plugin_to_another_process():
    Path("mine.py").write_text(
        "from duidd import core\nclass Mine(core.TorchDetector):\n    name = 'mine'\n"
        "    def detect(self, observation, prior, params): return prior + 1\n"
        "    def cost(self): return core.Cost(1)\n"
    )
    torch.save(duidd.layer(SMALL, "mine ldpc:1", framework="torch", plugins=["mine.py"]), "module.pt")
    code = "import torch; torch.load('module.pt', weights_only=False).save_receiver('saved.json')"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert "mine.py" in json.loads(Path("saved.json").read_text())["plugins"]["detector.mine"]


def test_the_keras_layer_learns_in_fit_and_not_in_predict():
    (pattern, mean), samples = normalising("tensorflow"), draw(bench(), frames=7)
    layer, (y, h, n0) = duidd.layer(SMALL, pattern), arrays_of(samples)
    inputs = [keras.Input(each.shape[1:], dtype="complex64") for each in (y, h)]
    model = keras.Model(inputs, layer(*inputs, float(n0[0])))
    model.compile(keras.optimizers.SGD(0.0), "mse")
    # Batches of 4 and 3 frames, so their size is unknown to the graph.
    model.fit([y, h], np.zeros((7, 2, 96)), batch_size=4, shuffle=False, verbose=0)
    plain = detected("lmmse ldpc:1", samples)
    learnt = mean_of_bits(plain[:4]) / 4 + mean_of_bits(plain[4:]) / 2
    assert layer.parameters[mean].numpy() == pytest.approx(learnt, rel=1e-3, abs=1e-4)
    assert not layer.parameters["stage1.detector.fixed"].trainable

    with tf.GradientTape() as tape:
        llr = layer(y[:4], h[:4], n0[:4], training=True)
    assert layer.parameters[mean].numpy() == pytest.approx(learnt, rel=1e-3, abs=1e-4)
    tape.gradient(llr, layer.trainable_variables)
    learnt = (learnt + mean_of_bits(plain[:4])) / 2
    assert layer.parameters[mean].numpy() == pytest.approx(learnt, rel=1e-3, abs=1e-4)

    layer.save_receiver("fitted.json")
    capture = {"y": y, "h": h[:, 0].repeat(12, 1), "n0": n0}
    expected = duidd.receive(SMALL, capture, weights="fitted.json").arrays["info_llr"]
    assert relative_error(model([y, h]), expected) < 1e-3


def test_a_functional_model_keeps_sionnas_order():
    y, h, _ = arrays_of(draw(bench()))
    given = [y.transpose(0, 3, 1, 2)[:, None], h.transpose(0, 3, 4, 1, 2)[:, None, :, :, None]]
    layer = duidd.layer(SMALL, "lmmse ldpc:1", layout="sionna")
    inputs = [keras.Input(each.shape[1:], batch_size=3, dtype="complex64") for each in given]
    model = keras.Model(inputs, layer(*inputs, 0.01, 0.5))
    assert relative_error(model(given), layer(*given, n0=0.5, err_var=0.01).numpy()) < 1e-5


def test_equal_blocks_of_other_receivers_share_their_traces():
    def trace(pattern, **link):
        return definitions.compiled(bench(SMALL | link).receiver(pattern).steps[0], definitions.detect)

    assert trace("ml ldpc:1") is trace("ml ldpc:2")
    assert trace("ml ldpc:1") is not trace("ml ldpc:1", code={"name": "nr", "rate": 0.6})


class Shuffling(core.Scheduler):
    name = "shuffling"

    def priority(self, observation, prior):
        return tf.random.uniform([prior.shape[0], self.link.users])


class Dithering(core.Exchange):
    """It is compiled, holds a module of loose variables, and draws from every stateful operation."""

    name = "dithering"

    def __init__(self, *given):
        super().__init__(*given)
        self.module, self.generator = tf.Module(), tf.random.Generator.from_seed(1)
        self.module.gains = {"all": [tf.Variable(0.1)]}

    def prior(self, history, params):
        return history[-1].posterior - history[-1].decoder_input

    def decoder_input(self, history, prior, extrinsic, params):
        random, size = tf.random, [self.link.n]
        whole = random.uniform(size, 0, 3, tf.int64) + random.categorical([[0.0, 0.0]], self.link.n)[0]
        noise = random.truncated_normal(size) + random.gamma(size, 1.0) - random.poisson(size, 1.0)
        noise += random.shuffle(self.generator.normal(size)) + tf.cast(whole, tf.float32)
        return extrinsic + self.module.gains["all"][0] * noise


def test_a_constructor_that_makes_variables_is_traced(monkeypatch):
    def make(step):
        return keras.layers.Dropout(0.2), tf.Variable(0.5), tf.constant(3.0)

    def counts(*network):
        pattern = plugin("tensorflow", *network, compiled=True)
        return duidd.simulate(SMALL, pattern, ebno=2, frames=20, fresh=True).points[0].bit_errors

    monkeypatch.delattr(bridge, "detect")
    with_variables = counts(lambda step, llr: step.net[0](llr) * step.net[1] * step.net[2], make)
    assert with_variables == counts(lambda step, llr: 1.5 * llr) > 0


class Dropping(core.Decoder):
    name = "dropping"

    def __init__(self, *given):
        super().__init__(*given)
        self.dropout = keras.layers.Dropout(0.1)

    def decode(self, llr, state, params):
        llr = self.dropout(llr) + 0.1 * tf.random.normal(llr.shape)
        return core.Decoded(1.5 * llr, llr[..., : self.place.code.k])


@pytest.mark.slow
def test_the_engines_agree_on_every_kind_of_step_that_draws():
    for block in (Shuffling, Dithering, Dropping):
        duidd.register(block)
    setup, pattern = bench(), "shuffling dithering mmse_pic dropping"
    assert np.all(np.less(engines_differ(setup, pattern), (1e-4, 1e-3, 1e-2)))
    receiver, samples = setup.receiver(pattern), draw(setup)
    assert "stage1.exchange.module.gains.all.0" in receiver.parameters
    compiled, plain = (
        receiver.run(ENGINES["tensorflow"](samples.link, jit), samples, receiver.starting_values()).info
        for jit in (True, False)
    )
    assert relative_error(compiled, plain) < 1e-4


def test_a_decoder_draws_for_each_user_of_the_uplink():
    duidd.register(Dropping)
    assert engines_differ(bench(scenario("mixed")), "serial mmse_pic dropping")[0] < 1e-3


def test_counts_do_not_depend_on_the_batch_as_frames_leave():
    pattern = f"serial ({plugin('torch', lambda step, llr: llr + torch.randn(llr.shape))})*3"
    small, large = (
        duidd.simulate(SMALL, pattern, ebno=3, frames=60, batch=size, fresh=True).points[0]
        for size in (7, 60)
    )
    assert small.bit_errors == large.bit_errors > 0
    assert small.mean_iterations < 3
