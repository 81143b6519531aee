"""`conv` and `bcjr`, against Sionna and against a sum over every codeword."""

import numpy as np
import pytest
from scipy.special import logsumexp
from support import SMALL, bench, draw, engines_differ, history, relative_error

import duidd
from duidd.core import bit_table
from duidd.core.support.sionna_versions import import_sionna

TURBO = "lmmse bcjr (mmse_pic bcjr)*2"
SHORT = {"users": 2, "antennas": 2, "subcarriers": 6, "data_symbols": 2, "bits_per_symbol": 2}


def decoded(setup, method, llr):
    """The posteriors of the coded bits and of the information bits."""
    receiver, engine = setup.receiver(f"lmmse bcjr[method={method}]"), setup.new_engine()
    engine.detect = lambda *arguments: (engine.load(llr), None, {})
    samples = draw(setup, frames=len(llr))
    return history(receiver, engine, samples)[0].posterior, np.asarray(receiver.run(engine, samples, {}).info)


@pytest.mark.parametrize("engine", ["kernels", pytest.param("tensorflow", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["maxlog", "exact"])
@pytest.mark.parametrize("generators", ["5,7", "13,15,17"])
def test_against_every_codeword(engine, method, generators):
    setup = bench(SHORT | {"code": {"name": "conv", "generators": generators}}, engine)
    code = setup.link.code
    words = code.encode(infos := bit_table(code.k).astype(np.uint8))
    llr = np.random.default_rng(0).normal(0, 2, (9, 2, 24)).astype(np.float32)
    metric, total = llr @ words.T, logsumexp if method == "exact" else np.max
    for found, bits in zip(decoded(setup, method, llr), (words, infos), strict=True):
        free = bits.any(axis=0)  # the termination fixes some
        expected = [
            total(metric[..., bit == 1], axis=2) - total(metric[..., bit == 0], axis=2)
            for bit in bits.T[free]
        ]
        assert relative_error(found[..., free], np.stack(expected, -1)) < 1e-5
        assert np.all(found[..., ~free] < -1e3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "algorithm"), [("maxlog", "maxlog"), ("exact", "log")])
def test_against_sionna(method, algorithm):
    peer = import_sionna("phy.fec.conv")
    setup = bench(code={"name": "conv", "interleave": False})
    encoder, samples = peer.ConvEncoder(gen_poly=("1011011", "1111001"), terminate=True), draw(setup)
    assert np.array_equal(encoder(samples.info_bits.astype(np.float32)), samples.code_bits)
    llr = (2.0 * samples.code_bits - 1 + np.random.default_rng(0).normal(0, 1.5, (3, 2, 192))).astype("f")
    expected = peer.BCJRDecoder(encoder, hard_out=False, algorithm=algorithm)(llr).numpy()
    assert relative_error(decoded(setup, method, llr)[1], expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("pattern", [TURBO, "serial (mmse_pic bcjr[method=exact])*2"])
def test_the_engines_agree(pattern):
    assert np.all(np.less(engines_differ(bench(code="conv", csi="ls"), pattern), (1e-4, 2e-3, 2e-2)))


def test_the_turbo_receiver_gains_and_is_costed():
    link = {"users": 4, "antennas": 4, "subcarriers": 24, "code": "conv"}
    once, turbo = (duidd.simulate(link, each, ebno=6, frames=200).points[0] for each in ("lmmse bcjr", TURBO))
    assert turbo.bler_high < once.bler_low / 2
    cost = duidd.cost(link, TURBO)
    assert (cost.decoder_iterations, cost.decoder_edge_updates) == (3, 0)
    assert cost.decoder_operations == 3 * 4 * 480 * 128 * 7
    assert turbo.mean_operations == pytest.approx(cost.operations)


@pytest.mark.parametrize(
    ("code", "pattern", "cause"),
    [
        ("conv", "lmmse ldpc", "needs a Tanner graph"),
        ("nr", "lmmse bcjr", "decodes the code 'conv'"),
        ({"name": "conv", "generators": [133, 191]}, "lmmse bcjr", "octal"),
        ({"name": "conv", "generators": [5, 7, 7, 7, 5]}, "lmmse bcjr", "multiple of 5"),
    ],
)
def test_what_does_not_fit_is_named(code, pattern, cause):
    with pytest.raises(duidd.InputError, match=cause):
        duidd.cost(SMALL | {"code": code}, pattern)


@pytest.mark.slow
def test_a_search_needs_no_graph(tmp_path):
    settings = (
        'target_bler = 0.1\nsteps = 2\nfinal_steps = 2\nframes = 200\nfinal_frames = 300\nset.code = "conv"'
    )
    (tmp_path / "turbo.toml").write_text(f'scenario = "small.toml"\n{settings}')
    result = duidd.search("turbo.toml", trials=3, blocks="lmmse mmse_pic linear", finalists=1)
    assert [trial.state for trial in result.trials if trial.state == "failed"] == []
    assert "bcjr" in result.best.pattern
