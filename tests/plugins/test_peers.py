"""Blocks against Sionna, brute force and theory."""

import itertools

import numpy as np
import pytest
from scipy.special import erfc, logsumexp, softmax
from support import bench, complex_normal, draw, history, relative_error

from duidd import core
from duidd.core import tf
from duidd.core.engines.tensorflow.engine import grid_of, observation_of
from duidd.core.graph.parameters import Bound
from duidd.core.maths import qam
from duidd.core.support.sionna_versions import import_sionna


@pytest.fixture(scope="module")
def phy():
    return import_sionna("phy")


@pytest.mark.parametrize(
    ("k", "subcarriers", "bits"),
    [(1200, 60, 4), (12, 3, 2), (100, 7, 6), (4001, 65, 8), (8448, 500, 4), (700, 40, 2), (500, 60, 4)],
)
def test_encoder(phy, k, subcarriers, bits):
    link = bench(subcarriers=subcarriers, data_symbols=10, bits_per_symbol=bits, **{"code.k": k}).link
    info = np.random.default_rng(k).integers(0, 2, (35, k), np.uint8)
    peer = phy.fec.ldpc.LDPC5GEncoder(k, link.shape.n, num_bits_per_symbol=bits)
    assert np.array_equal(link.code.encode(info), peer(info.astype(np.float32)))


@pytest.mark.parametrize(("rule", "peer_rule"), [("minsum", "minsum"), ("sumproduct", "boxplus")])
def test_decoder(phy, rule, peer_rule):
    setup = bench("rayleigh-8x4")
    receiver, engine = setup.receiver(f"lmmse ldpc:3[rule={rule}]"), setup.new_engine()
    llr = (2 * draw(setup).code_bits - 1.0 + np.random.default_rng(0).normal(size=(3, 4, 2400))).astype(
        np.float32
    )
    engine.detect = lambda *arguments: (engine.load(llr), None, {})
    info = receiver.run(engine, draw(setup), receiver.starting_values()).info
    encoder = phy.fec.ldpc.LDPC5GEncoder(1200, 2400, num_bits_per_symbol=4)
    peer = phy.fec.ldpc.LDPC5GDecoder(encoder, cn_update=peer_rule, num_iter=3, hard_out=False)
    assert relative_error(info, peer(llr).numpy()) < 1e-4


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_qam_closed_forms(phy, bits):
    points, labels = core.constellation(bits), qam.bit_table(bits)
    assert np.allclose(points, phy.mapping.qam(bits), atol=1e-6)
    llr = np.random.default_rng(0).normal(0, 4, (50, bits)).astype(np.float32)
    belief, (mean, variance) = softmax(llr @ labels.T, axis=1), core.moments(tf.constant(llr))
    assert np.allclose(mean, belief @ points, atol=1e-5)
    assert np.allclose(variance, belief @ np.abs(points) ** 2 - np.abs(belief @ points) ** 2, atol=1e-5)
    z = complex_normal(50).astype(np.complex64)
    distance = np.abs(z[:, None, None] - points[:, None]) ** 2
    expected = np.where(labels, np.inf, distance).min(1) - np.where(labels, distance, np.inf).min(1)
    assert np.allclose(core.demap(tf.constant(z), 3.0, bits), 3 * expected, atol=1e-4)


def test_small_solves():
    a = complex_normal(9, 5, 5)
    matrix, vector = (
        (a @ a.conj().swapaxes(1, 2) + np.eye(5)).astype(np.complex64),
        complex_normal(9, 5).astype(np.complex64),
    )
    assert (
        relative_error(
            core.solve(tf.constant(matrix), tf.constant(vector)),
            np.linalg.solve(matrix, vector[..., None])[..., 0],
        )
        < 1e-5
    )


def detect(step, prior_size):
    """Our LLRs, and (y, h, s, prior) a resource element as Sionna takes them."""
    setup = bench()
    samples, engine, receiver = (
        draw(setup, 2.0),
        setup.new_engine(),
        setup.receiver(f"lmmse ldpc:1 {step} ldpc:1"),
    )
    detector = receiver.stages[1].detector
    prior = np.random.default_rng(1).normal(0, prior_size, (3, 2, 192)).astype(np.float32)
    params = {name: np.array(each.start, np.float32) for name, each in detector.parameters().items()}
    engine.begin(receiver.plan_for(engine), samples, None)
    llr, seen = (
        engine.read(engine.detect(Bound(detector, params), engine.load(prior))[0]),
        observation_of(grid_of(samples), grid_of(samples).first_estimate),
    )
    y, h = seen.y.numpy().reshape(-1, 4), np.broadcast_to(seen.h, (3, 4, 12, 4, 2)).reshape(-1, 4, 2)
    llr, prior = (each.reshape(3, 2, 48, 4).swapaxes(1, 2).reshape(-1, 2, 4) for each in (llr, prior))
    return llr, *map(tf.constant, (y, h, np.tile(np.eye(4, dtype=np.complex64), (len(y), 1, 1)), prior))


def test_lmmse(phy):
    llr, y, h, s, _ = detect("lmmse", 2)
    assert (
        relative_error(llr, phy.mimo.LinearDetector("lmmse", "bit", "maxlog", "qam", 4)(y, h, s).numpy())
        < 1e-4
    )


def test_mmse_pic(phy):
    llr, y, h, s, prior = detect("mmse_pic", 2)
    peer = phy.mimo.MMSEPICDetector("bit", "maxlog", 1, "qam", 4)
    demapper = peer._bit_demapper  # Sionna's demapper weighs the other bits' priors; the paper's does not
    peer._bit_demapper = lambda estimate, noise, given: (
        demapper(estimate, noise, 0 * given) + tf.reshape(given, [-1, 8])
    )
    assert relative_error(llr, peer(y, h, s, prior).numpy()) < 1e-4


def test_ep_without_priors(phy):
    llr, y, h, s, _ = detect("ep:4", 0)
    assert relative_error(llr, phy.mimo.EPDetector("bit", 4, l=4, beta=0.9)(y, h, s).numpy()) < 1e-3


def test_ml(phy):
    llr, y, h, s, prior = detect("ml", 2)
    peer = phy.mimo.MaximumLikelihoodDetector("bit", "app", 2, "qam", 4)
    assert relative_error(llr, (peer(y, h, s, prior) - prior).numpy()) < 1e-4
    vectors, bits = np.array(list(itertools.product(core.constellation(4), repeat=2))), qam.bit_table(8)
    prior = prior.numpy().reshape(-1, 8)
    metric = (prior @ bits.T - np.sum(np.abs(y.numpy()[..., None] - h.numpy() @ vectors.T) ** 2, 1))[
        ..., None
    ]
    expected = logsumexp(metric, 1, b=bits) - logsumexp(metric, 1, b=1 - bits) - prior
    assert relative_error(llr.reshape(-1, 8), expected) < 1e-4


@pytest.mark.slow
def test_kbest_with_every_path_is_max_log_ml():
    expected = detect("ml[method=maxlog]", 0)[0].clip(-20, 20)
    assert relative_error(detect("kbest[k=256]", 0)[0], expected) < 1e-3


def test_uncoded_qpsk():
    setup = bench("rayleigh-8x4", bits_per_symbol=2, channel="awgn")
    samples, engine, receiver = draw(setup, 6.0, 100), setup.new_engine(), setup.receiver("lmmse ldpc:1")
    llr = history(receiver, engine, samples)[0].extrinsic
    expected = erfc(np.sqrt(10**0.6 / 2)) / 2  # half of each information bit's energy is in a code bit
    assert np.mean((llr > 0) != samples.code_bits) == pytest.approx(
        expected, rel=4 / np.sqrt(expected * llr.size)
    )
    assert 0.49 < samples.code_bits.mean() < 0.51
