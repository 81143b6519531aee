"""Detectors that are traced onto the kernels, against TensorFlow running the same definition."""

import contextlib
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SMALL, SMALL_TOML, bench, draw, engines_differ, relative_error

import duidd
from duidd import core
from duidd.api.common import Context
from duidd.core import tf
from duidd.core.compiler.chain import Chain
from duidd.core.compiler.formula import NotTraceableError
from duidd.core.compiler.tracing import Inputs, Traced, trace
from duidd.core.engines.kernels import bridge, routes
from duidd.core.graph.receiver import Receiver
from duidd.core.patterns.syntax import Word
from duidd.core.support.errors import DuiddError
from duidd.plugins.detectors.lmmse import Lmmse
from duidd.registry.conformance import steps
from duidd.registry.conformance.subject import Breach, Subject, nudged
from duidd.registry.discovery import installed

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
    shifted_by(shift)
    found = engines_differ(bench(subcarriers=13), "shifted ldpc:1 shifted ldpc:1")
    assert not bridged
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


def way_of(change, base=core.Detector):
    """The trace of LMMSE and then `change(block, llr, w)` on 4 × 24 elements, or why it has none."""

    class Changed(base):
        name = "changed"

        def parameters(self):
            return {"w": core.Parameter(np.zeros(24))}

        def detect(self, observation, prior, params):
            estimate = core.matvec(observation.lmmse_filter, observation.matched)
            return change(self, core.demap(estimate, observation.lmmse_precision, 2), params["w"])

        def cost(self):
            return core.Cost()

    link = core.LinkShape(antennas=2, users=2, bits_per_symbol=2, subcarriers=24, data_symbols=4)
    block = Changed(core.Options(), link, core.Place(None))
    before = dict(vars(block))
    try:
        return trace(block, Inputs((1, 24), None), {"w": np.zeros(24, np.float32)})
    except NotTraceableError as error:
        return str(error)
    finally:
        assert vars(block) == before


def tapered_at_the_first_call(block, x, w):
    vars(block).setdefault("taper", np.linspace(1, 0.25, x.shape[2], dtype="f")[:, None, None])
    return x * block.taper


def flat(x, function):
    return tf.reshape(function(tf.reshape(x, [-1, 2])), tf.shape(x))


DIFFERENTLY, COMBINES = "treats resource elements differently", "combines different resource elements"
NOT_LOCAL = [
    (DIFFERENTLY, lambda _, x, w: x * tf.gather([1.0, 0.25], tf.range(x.shape[2]) // 12)[:, None, None]),
    (DIFFERENTLY, lambda _, x, w: x * np.float32([1] * 23 + [1 + 1e-7])[:, None, None]),
    (DIFFERENTLY, lambda _, x, w: x * (1 + w[:, None, None])),  # though all of w is zero
    (
        DIFFERENTLY,
        lambda _, x, w: x + tf.cast(tf.range(x.shape[0]) > 8, tf.float32)[:, None, None, None, None],
    ),
    (DIFFERENTLY, tapered_at_the_first_call),
    (COMBINES, lambda _, x, w: tf.concat([x[:, :2], 0.25 * x[:, 2:]], 1)),
    (COMBINES, lambda _, x, w: x + 1e-9 * tf.roll(x, 2, axis=2)),
    (COMBINES, lambda _, x, w: x + w[0] * x[:, :, ::-1]),
    (COMBINES, lambda _, x, w: x - tf.reduce_mean(x, 0)),
    (COMBINES, lambda _, x, w: x / tf.reduce_max(x)),
    (COMBINES, lambda _, x, w: tf.gather(x, [0, 1, 3, 2], axis=1)),
    (COMBINES, lambda _, x, w: tf.nn.softmax(x, 2)),
    (COMBINES, lambda _, x, w: tf.einsum("ftsub,sr->ftrub", x, tf.eye(24))),
    (COMBINES, lambda _, x, w: flat(x, lambda rows: tf.roll(rows, 1, 0))),
    (COMBINES, lambda _, x, w: tf.reshape(tf.transpose(x, [1, 0, 2, 3, 4]), [4, -1])[0, 0] + x),
    ("regroups", lambda _, x, w: tf.reshape(tf.transpose(x, [0, 2, 1, 3, 4]), x.shape)),
    ("does not give what its definition gives", lambda _, x, w: x * (1 + w[0] * x.shape[0])),
    ("Random", lambda _, x, w: tf.nn.dropout(x, 0.1)),
    ("Random", lambda _, x, w: x * tf.keras.random.normal([2])),
    ("gradient of its own", lambda _, x, w: straight_through(x)),
    ("Erf is not traced", lambda _, x, w: tf.math.erf(x)),
]
LOCAL = [
    lambda _, x, w: x / x.shape[2] + tf.ones([24, 1, 1]),
    lambda _, x, w: x + tf.tensordot(tf.zeros([*x.shape, 24]) + w, w, 1),
    lambda _, x, w: flat(x, lambda rows: rows[:, ::-1] @ tf.reshape(w[:4], [2, 2])),
    lambda _, x, w: tf.concat([x[..., :0], tf.slice(x, [0] * 5, [-1, 4, -1, -1, 2])], -1),
    lambda _, x, w: tf.transpose(tf.transpose(x, [4, 2, 0, 3, 1])[::-1], [2, 4, 1, 3, 0]),
    lambda _, x, w: x * tf.broadcast_to(w[:2], x.shape) + tf.ones_like(x) * tf.fill(tf.shape(x), w[3]),
    lambda _, x, w: tf.reduce_sum(tf.stack([x, x]), 0),
    lambda _, x, w: 2 * x if isinstance(x, tf.Tensor) else x,
]


@pytest.mark.slow
def test_a_program_is_made_just_where_all_elements_are_treated_alike_and_apart():
    found = [(reason, way_of(change)) for reason, change in NOT_LOCAL]
    assert not [(place, way) for place, (reason, way) in enumerate(found) if reason not in str(way)]
    assert not [way for way in map(way_of, LOCAL) if not isinstance(way, Traced)]


@pytest.mark.slow
def test_what_is_not_traced_runs_in_tensorflow(bridged):
    shifted_by(lambda x, z, w: tf.concat([x[:, :2], 0.25 * x[:, 2:]], 1))
    assert np.less(engines_differ(bench(), "shifted ldpc:1"), CLOSE).all()
    assert bridged


@pytest.mark.slow
def test_a_torch_definition_is_a_chain_only_if_it_keeps_to_the_helpers():
    torch = pytest.importorskip("torch")

    def doubled_under_another_name(block, x, w):
        alias = x
        alias *= 2
        return x

    def forgiving(block, x, w):
        with contextlib.suppress(Exception):
            x = x.clamp(-5, 5)
        return x

    changes = doubled_under_another_name, lambda _, x, w: x * np.float32(2)
    in_place, plain = (way_of(change, core.TorchDetector) for change in changes)
    assert isinstance(plain, Chain)
    assert in_place == plain
    for change in (
        forgiving,
        lambda _, x, w: 2 * x if random.random() < 1e-3 else x,
        lambda _, x, w: x * torch.rand(()),
        lambda _, x, w: torch.ones(2) * x,
        lambda _, x, w: torch.as_tensor(x),
        lambda _, x, w: torch.cat([x]),
        lambda _, x, w: torch.nn.Dropout()(x),
        lambda _, x, w: np.asarray(x),
        lambda _, x, w: -x if torch.is_tensor(x) else x,
        lambda _, x, w: x * w,
        lambda _, x, w: x**2,
    ):
        assert isinstance(way_of(change, core.TorchDetector), str)


def test_a_chain_that_ends_in_an_mmse_filter_detects_single_users(monkeypatch):
    plugin = ROOT / "examples" / "duidd-plain-pic" / "duidd_plain_pic.py"
    setup = Context({"plugins": [plugin]}).bench(SMALL)

    def llrs():
        receiver = setup.receiver("serial (plain_pic ldpc:1)*2")
        return (
            Receiver(receiver.pattern, setup.link).run(setup.new_engine(), draw(setup), nudged(receiver)).info
        )

    with monkeypatch.context() as patch:
        patch.delattr(routes.Route, "__call__")
        by_rows = llrs()
    monkeypatch.setattr(routes, "rows_kernel", lambda block: None)
    assert relative_error(by_rows, llrs()) < 1e-4


@pytest.mark.slow
def test_a_plugin_of_helpers_alone_imports_no_framework():
    plugin = ROOT / "examples" / "duidd-plain-pic" / "duidd_plain_pic.py"
    program = (
        "import sys, duidd\n"
        f"duidd.train({SMALL}, 'lmmse ldpc:1 plain_pic ldpc:1', steps=1, plugins=[{str(plugin)!r}])\n"
        "assert not {'tensorflow', 'torch'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("function", [tf.exp, tf.nn.relu, tf.tanh, lambda x: tf.minimum(x, 1.0)])
def test_a_nan_is_not_lost_on_the_way(function, bridged):
    shifted_by(lambda x, z, w: function(tf.math.log(-1 - x * x)))
    setup = bench()
    receiver = setup.receiver("shifted ldpc:1")
    with pytest.raises(DuiddError, match="shifted"):
        receiver.run(setup.new_engine(), draw(setup), receiver.starting_values())
    assert not bridged


@pytest.mark.slow
def test_the_check_finds_faults_that_begin_at_a_late_frame_or_subcarrier(tmp_path):
    class Late(Lmmse):
        name = "late"

        def detect(self, observation, prior, params):
            frame, _, subcarrier = np.indices(prior.shape[:3])[..., None, None]
            return super().detect(observation, prior, params) * np.where(
                (frame > 11) | (subcarrier > 23), np.float32(0.5), 1
            )

    duidd.register(Late)
    core.stands_in_for(Late, "detect")(Lmmse.detect_kernel)
    subject = Subject(Late, Word("late", None, {}, 0), {}, installed(), tmp_path)
    for check, words in ((steps.independence, "its place among them"), (steps.engines_agree, "in the LLRs")):
        with pytest.raises(Breach, match=words):
            check(subject)


def test_a_detector_that_leaves_the_kernels_is_told_at_which_line(cli):
    module = Path(duidd.plugins_new("detector", "slowed").module)
    text = module.read_text().replace("mean + core.matvec", "core.tf.reverse(mean, [1]) + core.matvec")
    module.write_text(text)
    number = next(number for number, line in enumerate(text.splitlines(), 1) if "reverse" in line)
    Path("small.toml").write_text(SMALL_TOML)
    with bridge.uncompiled():
        settings = ["--pattern=slowed ldpc:1", "--ebno=0", "--frames=4", "--threads=1", f"--plugin={module}"]
        assert cli("simulate", "small.toml", *settings).err.count(f"line {number} of duidd_slowed.py") == 1
