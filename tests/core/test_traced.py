"""Detectors that are traced onto the kernels, against TensorFlow running the same definition."""

from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SMALL, SMALL_TOML, bench, draw, engines_differ

import duidd
from duidd import core
from duidd.api.common import Context
from duidd.core import tf
from duidd.core.engines.kernels import bridge
from duidd.core.support.errors import DuiddError

CLOSE = 1e-4, 1e-2, 5e-2
MOVING = {"name": "tdl", "speed": 50, "positions": 20}


@pytest.fixture
def bridged(monkeypatch):
    """The calls of a definition in its own framework."""
    calls, call = [], bridge.call
    monkeypatch.setattr(bridge, "call", lambda *given: calls.append(given) or call(*given))
    return calls


def shifted_by(shift):
    """An LMMSE detector whose LLRs get `shift(x, z, w)`: x is real, z is complex and w is a 4 × 4 matrix."""

    @duidd.register
    class Shifted(core.Detector):
        name = "shifted"

        def parameters(self):
            return {"w": core.Parameter(lambda random: 0.5 * random.normal(size=(4, 4)))}

        def detect(self, observation, prior, params):
            estimate = core.matvec(observation.lmmse_filter, observation.matched)
            llr = core.demap(estimate, observation.lmmse_precision, 4)
            x = tf.linalg.matvec(params["w"], 0.1 * (llr + prior))
            return llr + shift(x, estimate[..., None] * tf.complex(x, 1.0), params["w"])

        def cost(self):
            return core.Cost()

    return Shifted


def activations(x, z, w):
    plain = tf.tanh, tf.sigmoid, tf.nn.softplus, tf.nn.relu, tf.nn.elu, tf.nn.leaky_relu, tf.nn.softmax
    return tf.add_n([function(x) for function in (*plain, tf.nn.log_softmax, tf.abs, tf.square)]) / 4


def arithmetic(x, z, w):
    positive = 1 + x**2
    powers = positive**-2 + positive**0.5 + tf.math.rsqrt(positive) + tf.math.reciprocal(positive)
    logs = tf.math.log(positive) + tf.math.log1p(x * x) + tf.reduce_logsumexp(x, -1, keepdims=True)
    return powers + logs + tf.math.divide_no_nan(x, tf.round(x)) + tf.math.squared_difference(x, w[0]) / 4


def choices(x, z, w):
    inside = (x >= -0.5) & ~(x > 0.7) | tf.equal(tf.sign(x), -1) & (x <= -1.0)
    extremes = tf.reduce_max(x, -1, keepdims=True) * tf.reduce_min(x, -2, keepdims=True)
    fixed = tf.stop_gradient(x) * x + tf.cast(x < 0.2, tf.float32) * tf.floor(x)
    return tf.where(inside, x, -2 * x) + tf.clip_by_value(x, -0.3, 0.4) + extremes + fixed


def complex_numbers(x, z, w):
    quotient = z / (tf.math.conj(z) * z + tf.complex(1.0, x)) + tf.math.reciprocal(2j + tf.cast(x, z.dtype))
    gram = tf.matmul(z, z, adjoint_a=True) + tf.linalg.adjoint(z) @ z
    diagonal = tf.reduce_mean(gram, -1)[..., None, :]
    return tf.abs(z) + tf.math.imag(tf.where(x > 0, quotient, -z)) + tf.cast(diagonal, tf.float32) / 4


def rearrangements(x, z, w):
    halves = tf.split(tf.reverse(x, [-1]), [1, 3], -1)
    moved = tf.concat(halves[::-1], -1) + tf.roll(x, 1, -2) + tf.gather(x, [3, 0, 0, 1], axis=-1)
    padded = tf.pad(x[..., ::2], [[0, 0]] * 4 + [[1, 1]], constant_values=0.3) * tf.ones_like(x)
    square = tf.linalg.band_part(tf.linalg.diag(x) + w, -1, 0)
    mixed = tf.einsum("...ij,...j->...i", square, x) + tf.tensordot(x, w, 1) + tf.linalg.diag_part(square)
    return moved + padded + mixed / 4 + tf.reduce_prod(tf.tile(x[..., :1], [1, 1, 1, 1, 2]), -1)[..., None]


@pytest.mark.slow
@pytest.mark.parametrize("shift", [activations, arithmetic, choices, complex_numbers, rearrangements])
def test_every_traced_operation_has_tensorflows_value_and_gradient(shift, bridged):
    detector = shifted_by(shift)
    found = engines_differ(bench(subcarriers=13), "shifted ldpc:1 shifted ldpc:1")
    assert not bridged, detector._off_the_kernels
    assert np.less(found, CLOSE).all(), found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "overrides", "pattern"),
    [
        (SMALL, {"csi": "ls", "subcarriers": 70}, "refine oamp:2 ldpc:1 serial lama:2 ldpc:1"),
        (SMALL, {"csi": "ls", "channel": MOVING}, "lmmse ldpc:1 refine oamp:2 ldpc:1"),
        (SMALL, {"csi": "ls"}, "neural_pic ldpc:1 serial neural_pic ldpc:1"),
        ("pusch-8x2-interference", {"pusch.n_size_bwp": 2}, "irc lmmse ldpc:1 irc refine oamp:2 ldpc:1"),
    ],
)
def test_traced_detectors_agree_with_refiners_turns_states_and_interference(
    scenario, overrides, pattern, bridged
):
    plugin = ROOT / "examples" / "duidd-neural-pic" / "duidd_neural_pic.py"
    found = engines_differ(Context({"overrides": overrides, "plugins": [plugin]}).bench(scenario), pattern)
    assert np.less(found, CLOSE).all(), found
    assert not bridged


@tf.custom_gradient
def straight_through(x):
    return tf.round(x), lambda gradient: gradient


@pytest.mark.slow
@pytest.mark.parametrize(
    "shift",
    [
        pytest.param(lambda x, z, w: tf.reduce_mean(x, 1, keepdims=True), id="mean over symbols"),
        pytest.param(lambda x, z, w: tf.reverse(x, [2]), id="another subcarrier"),
        pytest.param(lambda x, z, w: x * tf.range(float(x.shape[2]))[:, None, None], id="its place"),
        pytest.param(lambda x, z, w: x / x.shape[2], id="the grid's size"),
        pytest.param(lambda x, z, w: x + tf.ones([12, 1, 1]), id="the whole grid"),
        pytest.param(lambda x, z, w: straight_through(x), id="own gradient"),
        pytest.param(lambda x, z, w: tf.math.erf(x), id="unknown operation"),
    ],
)
def test_what_is_not_the_same_on_each_element_stays_in_tensorflow(shift, bridged):
    shifted_by(shift)
    assert np.less(engines_differ(bench(), "shifted ldpc:1"), CLOSE).all()
    assert bridged


@pytest.mark.parametrize("function", [tf.exp, tf.nn.relu, tf.tanh, lambda x: tf.minimum(x, 1.0)])
def test_a_nan_is_not_lost_on_the_way(function, bridged):
    shifted_by(lambda x, z, w: function(tf.math.log(-1 - x * x)))
    setup = bench()
    receiver = setup.receiver("shifted ldpc:1")
    with pytest.raises(DuiddError, match="shifted"):
        receiver.run(setup.new_engine(), draw(setup), receiver.starting_values())
    assert not bridged


def test_a_detector_that_leaves_the_kernels_is_told_at_which_line(cli):
    module = Path(duidd.plugins_new("detector", "slowed").module)
    text = module.read_text().replace("mean + core.matvec", "core.tf.reverse(mean, [1]) + core.matvec")
    module.write_text(text)
    number = next(number for number, line in enumerate(text.splitlines(), 1) if "reverse" in line)
    Path("small.toml").write_text(SMALL_TOML)
    with bridge.uncompiled():
        settings = ["--pattern=slowed ldpc:1", "--ebno=0", "--frames=4", "--threads=1", f"--plugin={module}"]
        assert cli("simulate", "small.toml", *settings).err.count(f"line {number} of duidd_slowed.py") == 1
