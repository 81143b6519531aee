"""Kernels against their definitions, and adjoints against finite differences."""

import itertools
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, SMALL, TWO_STAGES, bench, draw, engines_differ, flat, relative_error

import duidd
from duidd import core
from duidd.core import tf
from duidd.core.engines.kernels import bridge
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.vectors import philox
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.registry.conformance.subject import nudged

DETECTORS = ["lmmse", "mmse_pic", "loco_pic", "mf_pic", "block_pic", "ep:2"]
DECODERS = [
    f"schedule={schedule},rule={rule}"
    for rule in ("minsum", "normalized", "offset", "sumproduct")
    for schedule in ("flooding", "layered")
]
LINKS = [
    {
        "users": 3,
        "antennas": 2,
        "bits_per_symbol": 2,
        "subcarriers": 7,
        "data_symbols": 5,
        "csi": "ls",
        "code.rate": 0.65,
    },
    {"users": 1, "antennas": 1, "bits_per_symbol": 8, "subcarriers": 21, "data_symbols": 3, "code.rate": 0.8},
    {
        "users": 5,
        "antennas": 9,
        "bits_per_symbol": 6,
        "subcarriers": 19,
        "data_symbols": 4,
        "csi": "lmmse",
        "code.rate": 0.6,
    },
    {"code.rate": 0.66, "subcarriers": 33, "users": 4, "antennas": 8},
]


@pytest.mark.parametrize("seed", range(len(DECODERS)))
@pytest.mark.slow
def test_random_patterns_agree_on_both_engines(seed):
    generator = np.random.default_rng(seed)
    first, second, third = np.roll(DETECTORS, seed)[:3]
    exchange = generator.choice(["linear", "dense", "extrinsic"])
    options = DECODERS[seed] + ",weights=layer" * (seed in (2, 5)) + ",order=degree" * (seed == 3)
    middle = ["", f"ldpc:1[{options}]"][seed in (1, 2)]
    pattern = (
        f"{first} ldpc:2[{options}] {second} {middle} {exchange} {third} ldpc:1[{options}] ldpc:1[{options}]"
    )
    assert np.all(np.less(engines_differ(bench(**LINKS[seed // 2]), pattern, -3.0)[:2], (1e-4, 1e-2)))


MOVING = {"name": "tdl", "speed": 50, "positions": 20}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "pattern"),
    [
        ({"users": 3}, "refine loco_pic ldpc:1 refine loco_pic ldpc:1 refine mmse_pic ldpc:1"),
        ({"channel": MOVING}, "refine mf_pic ldpc:1 refine ep:2 ldpc:1"),
        (
            {"users": 3},
            "serial[group=2] loco_pic ldpc:1 parallel mf_pic ldpc:1 serial dense refine block_pic ldpc:1",
        ),
        ({"subcarriers": 100, "data_symbols": 2}, "lmmse ldpc:2[{0}] refine lmmse ldpc:2[weights=edge]"),
        (
            {},
            "lmmse ldpc:2[rule=sumproduct,weights=edge] ldpc:1[rule=sumproduct] "
            "ldpc:1[rule=sumproduct,weights=layer,schedule=layered]",
        ),
    ],
)
def test_refiners_turns_and_edge_weights_agree_on_both_engines(link, pattern):
    pattern = pattern.format("rule=offset,schedule=layered,weights=edge")
    found = engines_differ(bench(csi="ls", **link), pattern, discount=0.65, all_stages=True)
    assert np.all(np.less(found, (1e-4, 2e-3, 2e-2))), found


@pytest.mark.slow
def test_gradient_matches_finite_differences():
    setup = bench(csi="ls")
    receiver = setup.receiver(
        "loco_pic ldpc:2[rule=sumproduct] dense mmse_pic loco_pic ldpc:2[rule=sumproduct,schedule=layered]"
    )
    samples, values, loss = (
        draw(setup, -2.0, 20),
        nudged(receiver),
        BinaryCrossEntropy(None, setup.link.shape),
    )

    def measure(name=None, step=0):
        moved = {key: value + np.float32(step * (key == name)) for key, value in values.items()}
        return receiver.loss_and_gradient(setup.new_engine(), samples, moved, loss)

    numeric = [(measure(name, 2e-3)[0] - measure(name, -2e-3)[0]) / 4e-3 for name in values]
    assert relative_error([gradient.sum() for gradient in measure()[1].values()], numeric) < 0.01


@pytest.mark.parametrize("options", DECODERS)
@pytest.mark.parametrize("size", [10, 20, 1e4])
@pytest.mark.slow
def test_every_rule_keeps_a_valid_word(options, size):
    setup = bench()
    receiver, samples, engine = setup.receiver(f"lmmse ldpc:5[{options}]"), draw(setup), setup.new_engine()
    llr = (2 * samples.code_bits.astype(np.float32) - 1) * np.float32(size)
    engine.detect = lambda *arguments: (engine.load(llr), None, {})
    values = receiver.starting_values()
    assert np.array_equal(receiver.run(engine, samples, values).info > 0, samples.info_bits)
    samples.info_bits[..., 0] ^= 1  # so that the loss has a slope
    _, gradient = receiver.loss_and_gradient(
        engine, samples, values, BinaryCrossEntropy(None, setup.link.shape)
    )
    assert np.isfinite(flat(gradient)).all()
    assert flat(gradient).any()


@pytest.mark.parametrize("link", [{}, {"antennas": 1}, {"csi": "ls"}], ids=str)
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.slow
def test_kernels_stay_finite_on_singular_channels(detector, link):
    setup = bench(**link)
    loss = BinaryCrossEntropy(None, setup.link.shape)
    for ebno_db, copy, options in itertools.product((-20.0, 40.0, 100.0), (None, 0, 1), DECODERS[4:]):
        receiver = setup.receiver(f"({detector} ldpc:4[{options}])*3")
        samples = draw(setup, ebno_db)
        if copy is not None:  # a silent user, or two with one channel
            samples = replace(samples, h=samples.h[..., [0, 0]] * np.float32([1, copy]))
        value, gradient = receiver.loss_and_gradient(setup.new_engine(), samples, nudged(receiver), loss)
        assert np.isfinite([value, *flat(gradient)]).all(), (ebno_db, copy, options)


def test_the_largest_link_decodes():
    largest = {"users": 16, "antennas": 64, "bits_per_symbol": 8}
    low, high = duidd.simulate(largest, "loco_pic ldpc:6 mmse_pic ldpc:6", ebno=[-20, 0], frames=3).points
    assert (low.block_errors, high.block_errors) == (48, 0)


@pytest.mark.slow
def test_philox_matches_tensorflow():
    words = np.empty((1, 1, 4, 16), np.uint32)
    philox.fill_words(2**40 + 7, 9, np.array([2**33 + 3]), words)
    key, counter = tf.constant([2**40 + 7], tf.uint64), tf.constant([9 << 32, 2**33 + 3], tf.uint64)
    expected = tf.raw_ops.StatelessRandomUniformFullIntV2(
        shape=[16, 4], key=key, counter=counter, alg=1, dtype=tf.uint32
    )
    assert np.array_equal(words[0, 0].T, expected)


def test_a_seed_keeps_its_frames():
    """Stored counts are added to, so these numbers may change neither with a release nor with the CPU."""
    random = FrameRandom(5, Purpose.EVALUATE, 3, 2)
    expected = [0.383224 + 1.182454j, 0.080770 + 0.738336j, 0.397786 - 0.372819j, -0.216484 - 1.336762j]
    assert random.complex_normal(100)[1, [0, 9, 17, 99]] == pytest.approx(expected, abs=1e-5)
    assert random.uniform(100)[1, [0, 9, 70]] == pytest.approx([0.011202956, 0.972079790, 0.501443378])


def test_noise_is_circular_gaussian():
    from scipy import stats

    noise = FrameRandom(1, Purpose.EVALUATE, 0, 100).complex_normal(2000).ravel()
    assert stats.kstest(np.abs(noise) ** 2, "expon").pvalue > 1e-3
    assert stats.kstest(np.angle(noise), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


@pytest.mark.parametrize(("cpu", "features", "lanes"), [("generic", "", 16), ("haswell", "+avx,+avx2", 8)])
@pytest.mark.slow
def test_other_cpus_and_an_install_that_cannot_be_written(cpu, features, lanes, tmp_path):
    import llvmlite.binding

    if cpu == "haswell" and not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this machine cannot run AVX2")
    site = tmp_path / "site"
    shutil.copytree(ROOT / "duidd", site / "duidd", ignore=(ignore := shutil.ignore_patterns("__pycache__")))
    for part in ("core", "plugins", "registry", "studies"):
        shutil.copytree(ROOT / part, site / "duidd" / part, ignore=ignore)
    for folder in [path for path in site.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()  # a file in the folder's place stops root too
    script = f"""
import duidd.core, numpy, support
from duidd.plugins.losses.bce import BinaryCrossEntropy
assert duidd.core.__file__.startswith({str(site)!r})
assert duidd.core.vectors.vector_types.LANES == {lanes}
setup = support.bench({SMALL})
receiver = setup.receiver({TWO_STAGES!r})
loss = BinaryCrossEntropy(None, setup.link.shape)
found = receiver.loss_and_gradient(setup.new_engine(), support.draw(setup), receiver.starting_values(), loss)
numpy.save("found.npy", numpy.append(found[0], support.flat(found[1])))
"""
    blocked = str(tmp_path / "small.toml" / "cache")
    environment = {
        "NUMBA_CPU_NAME": cpu,
        "NUMBA_CPU_FEATURES": features,
        "HOME": blocked,
        "XDG_CACHE_HOME": blocked,
    }
    environment["PYTHONPATH"] = os.pathsep.join([str(site), str(ROOT / "tests")])
    subprocess.run([sys.executable, "-c", script], env=os.environ | environment, check=True)
    setup = bench()
    receiver = setup.receiver(TWO_STAGES)
    loss, gradient = receiver.loss_and_gradient(
        setup.new_engine(),
        draw(setup),
        receiver.starting_values(),
        BinaryCrossEntropy(None, setup.link.shape),
    )
    assert np.load("found.npy")[0] == pytest.approx(loss, rel=1e-4)
    assert relative_error(np.load("found.npy")[1:], flat(gradient)) < 1e-2


@pytest.mark.parametrize("rate", [0.3, 0.5, 0.9])
def test_the_encoder_kernel_matches_its_definition(rate):
    code = bench(**{"code.rate": rate}).link.code
    info = np.random.default_rng(0).integers(0, 2, (35, code.k), np.uint8)
    assert np.array_equal(code.encode_kernel(info), code.encode(info))


class OnHelpers(core.Detector):
    """Every operation that runs on the kernels without TensorFlow."""

    name = "on_helpers"

    def parameters(self):
        return {"mix": core.Parameter([0.6, 0.3]), "trust": core.Parameter(1.2)}

    def detect(self, observation, prior, params):
        gram, matched = observation.gram, observation.matched
        mean, variance = core.moments(0.9 * prior)
        residual = matched - core.matvec(gram, mean)
        weights, precision = core.mmse_filter(gram, variance / params["trust"])
        gain, other = core.matched_filter(gram, variance, params["trust"])
        estimate = core.scale(core.matvec(weights, residual) + mean, params["mix"][0])
        estimate += core.scale(mean + core.scale(residual, gain), params["mix"][-1] * (2 - variance) / 2)
        estimate += core.scale(
            core.matvec(observation.lmmse_filter, matched) - core.matvec(weights, residual), 0.1
        )
        return core.demap(estimate, 1 / (1 / precision + 0.1 / other) + 0.1 * observation.lmmse_precision, 4)

    def cost(self):
        return core.Cost()


class BeyondHelpers(OnHelpers):
    name = "beyond_helpers"

    def detect(self, observation, prior, params):
        return core.tf.clip_by_value(super().detect(observation, prior, params), -5, 5)


@pytest.mark.slow
@pytest.mark.parametrize("detector", [OnHelpers, BeyondHelpers])
def test_a_plugin_of_helpers_alone_runs_on_the_kernels(detector, monkeypatch):
    duidd.register(detector)
    calls, call = [], bridge.call
    monkeypatch.setattr(bridge, "call", lambda *given: calls.append(given) or call(*given))
    pattern = f"refine {detector.name} ldpc:2 {detector.name} ldpc:2"
    assert np.less(engines_differ(bench(csi="ls"), pattern), (1e-4, 1e-2, 5e-2)).all()
    assert not calls


@pytest.mark.parametrize("link", [SMALL | {"subcarriers": 3}, {"subcarriers": 37}], ids=["lanes", "rings"])
def test_belief_propagation_on_odds_is_the_sum_product_rule(link):
    setup = bench(link)
    receiver, samples = setup.receiver("(mmse_pic ldpc:3[rule=sumproduct])*2"), draw(setup, -9.0, 12)
    quick, exact = (
        receiver.run(setup.new_engine(), samples, receiver.starting_values(), flag).info
        for flag in (True, False)
    )
    failed = ((exact > 0) != samples.info_bits).any(axis=2)
    assert failed.mean() > 0.5
    assert np.median(np.abs(quick - exact)[failed].max(axis=1)) < 1e-3
