from dataclasses import replace

import numpy as np
import pytest
from slots import scenario, uplink
from support import SMALL, bench, complex_normal, draw, engines_differ, relative_error

import duidd
from duidd import core
from duidd.core.air import layout
from duidd.core.air.transmit import received
from duidd.core.frontend.interference import drowned
from duidd.core.vectors.eigen import decompose

LOOP = "(irc refine mmse_pic ldpc:3)*2 with ldpc[rule=sumproduct]"
OTHERS = {"interferers": [{"inr_db": 12}]}


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (2, 2), (5, 2), (16, 20)])
def test_the_eigendecomposition_is_lapacks(size, rank):
    columns = complex_normal(2, 1, 19, size, rank) * np.geomspace(1, 30, rank)
    matrices = columns @ columns.conj().swapaxes(3, 4)
    values, vectors = decompose(layout.channel_planes(matrices.swapaxes(3, 4)), True)
    values, vectors = layout.natural_real(values, (1, 19)), layout.natural_complex(vectors, (1, 19))
    assert relative_error(np.sort(values), np.linalg.eigvalsh(matrices)) < 1e-5
    assert relative_error(vectors * values[..., None, :] @ vectors.conj().swapaxes(3, 4), matrices) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        SMALL | OTHERS | {"csi": "ls", "subcarriers": 20},
        scenario("mixed", noise="estimated", **OTHERS)
        | {"channel": {"name": "tdl", "model": "C300", "doppler_hz": 50, "frequency_offset_hz": 700}},
        scenario("plain", csi="perfect", **OTHERS),
        scenario("plain", noise="estimated", interferers=[{"inr_db": [0, 30]}] * 3),
    ],
    ids=["paper", "uplink", "told", "drowned"],
)
def test_the_engines_agree(link):
    pattern = "mmse_pic ldpc:1 " * (link["csi"] == "perfect") + LOOP
    assert np.all(np.less(engines_differ(bench(link), pattern, 3.0), (1e-3, 1e-2, 3e-2)))


def beliefs(setup, samples, pattern):
    receiver, engine = setup.receiver(pattern), setup.new_engine()
    receiver.run(engine, samples, receiver.starting_values())
    return engine.beliefs()


def test_it_finds_unequal_noise_on_the_antennas():
    setup = uplink("plain", **{"pusch.n_size_bwp": 12})
    samples, extra = draw(setup, 15.0, 8), np.array([0, 0, 3, 100])

    def noisier(y, seed):
        return (y + complex_normal(*y.shape, seed=seed) * np.sqrt(extra * samples.n0[0] / 2)).astype(
            np.complex64
        )

    pilots = noisier(samples.y_pilots(), 1)
    samples = replace(
        samples, y=noisier(received(samples), 2), y_pilots=lambda: pilots, n0=samples.n0 * 26.75
    )
    found = beliefs(setup, setup.link.with_estimate(samples), LOOP).noise_covariance.mean(axis=(0, 1, 2))
    assert found.diagonal().real * 10**1.5 == pytest.approx(1 + extra, rel=0.4)


def test_it_rejects_interferers_and_costs_nothing_in_white_noise():
    def errors(pattern, snr, **changes):
        changes["pusch.n_size_bwp"] = 6
        point = duidd.simulate(
            "pusch-8x2-interference", pattern, snr=snr, frames=150, overrides=changes
        ).points[0]
        return point.block_errors

    without = LOOP.replace("irc ", "")
    assert errors(LOOP, 7) < 10 < 150 < errors(without, 7)
    white = [errors(each, 1, interferers="none") for each in (LOOP, without)]
    assert 20 < white[0] < 1.15 * white[1]


def cell(antennas, prbs, inrs_db, port=0, dmrs_symbols=2, model="A30", **offsets):
    still = {"name": "tdl", "doppler_hz": 10}
    dmrs = {"additional_position": dmrs_symbols - 1, "dmrs_port_set": [port]}
    return {
        "antennas": antennas,
        "csi": "ls",
        "noise": "estimated",
        "channel": still | {"model": "A30"} | offsets,
        "pusch": {"n_size_bwp": prbs, "tb": {"mcs_index": 10}, "dmrs": dmrs},
        "interferers": [{"inr_db": each, "channel": still | {"model": model}} for each in inrs_db],
    }


@pytest.mark.parametrize(
    ("link", "snr"),
    [
        (cell(8, 6, [30]), 0),
        (cell(8, 6, [40], frequency_offset_hz=700, timing_offset_s=1e-6), 2),
        (cell(8, 6, [40], port=2, dmrs_symbols=1, frequency_offset_hz=700), 6),
        (cell(8, 6, [30] * 5), 8),
        (cell(8, 16, [40], model="C300"), 2),
        (cell(8, 1, [30]), 3),
        (cell(4, 6, [30], dmrs_symbols=1), 6),
    ],
    ids=["own comb", "offsets", "other comb", "five", "selective", "narrow", "one DMRS"],
)
def test_strong_interferers_are_nulled(link, snr):
    assert duidd.simulate(link, weights="pusch-any", snr=snr, frames=30).points[0].block_errors <= 3


@pytest.mark.parametrize("gains", [[1, 1, 1, 1], [1, 1, 1, 0], [1, 1, 0.02, 1]])
@pytest.mark.parametrize(("prbs", "port"), [(1, 0), (5, 2)])
def test_only_interference_drowns_the_pilots(prbs, port, gains):
    def found(inrs_db, snr):
        setup = bench(cell(4, prbs, inrs_db, port, dmrs_symbols=1))
        samples = draw(setup, snr, 20)
        y_pilots = np.moveaxis(samples.y_pilots() * np.float32(gains), 3, 1)
        return drowned(setup.link.pilots, y_pilots, samples.n0)[0]

    assert not found([], (-10.0, 30.0)).any()
    assert found([30], 0.0).all()


@pytest.mark.slow
def test_a_plugin_hands_on_a_covariance():
    @duidd.register
    class SecondIsNoisy(core.Refiner):
        name, estimates, uses_pilots = "second_is_noisy", "noise", False

        def refine(self, grid, estimate, prior, params):
            variances = grid.n0[:, None, None, None] * np.float32([1, 3e3, 1, 1])
            return core.Refinement(estimate, core.tf.cast(core.tf.linalg.diag(variances), core.tf.complex64))

        def cost(self):
            return core.Cost(operations=1)

    setup, found = bench(), []
    samples = draw(setup, 5.0)
    deaf = replace(samples, y=received(samples), h=samples.h * np.float32([1, 0, 1, 1])[:, None])
    for pattern, each in (
        ("second_is_noisy lmmse ldpc:1 oamp:1 ldpc:1", samples),
        ("lmmse ldpc:1 oamp:1 ldpc:1", deaf),
    ):
        receiver = setup.receiver(pattern)
        found.append(receiver.run(setup.new_engine(), each, receiver.starting_values()).info)
    assert relative_error(*found) < 0.01


def test_a_search_offers_it_where_the_noise_is_not_known():
    from duidd.studies.search.offers import offered_steps
    from duidd.studies.search.settings import Study

    def refiners(**changes):
        return {
            str(step) for step in offered_steps(Study(), bench(**changes)) if step.block.kind == "refiner"
        }

    assert refiners(**OTHERS) == set()
    assert refiners(csi="ls") == {"refine"}
    assert refiners(csi="ls", **OTHERS) == {"refine", "irc"}


def test_inspect_shows_the_estimates_error_and_the_interference_left():
    link = scenario("plain", antennas=8, **OTHERS)
    (white,), (_, second) = (
        duidd.inspect(link, each, snr=4, frames=30).stages for each in ("lmmse ldpc:1", LOOP)
    )
    assert white.interference_left_db > 3 > 1 > second.interference_left_db > 0
    assert white.estimate_error_db > second.estimate_error_db + 6
