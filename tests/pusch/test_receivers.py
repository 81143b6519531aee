"""Patterns, plugins and commands on the uplink."""

import json
from pathlib import Path

import numpy as np
import pytest
from slots import TDL, scenario, sent_grid, uplink
from support import ROOT, bench, complex_normal, counts, draw, engines_differ

import duidd
from duidd.core import tf

OFFSET = "[schedule=layered,rule=offset]"
PLUGIN = ROOT / "examples" / "duidd-plain-pic" / "duidd_plain_pic.py"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("plain", "loco_pic ldpc:2[weights=edge] refine block_pic ldpc:2[weights=edge]"),
        ("mixed", f"serial refine mmse_pic ldpc:2{OFFSET} parallel mf_pic ldpc:2{OFFSET} ep:2 ldpc:1"),
    ],
)
def test_both_engines_agree(name, pattern):
    assert np.less(engines_differ(uplink(name), pattern, 6.0), (1e-4, 1e-2, 5e-2)).all()


@pytest.mark.parametrize(
    "detector", ["lmmse", "mmse_pic", "loco_pic", "ep", "serial block_pic", "serial mf_pic"]
)
def test_users_with_their_own_modulations_are_decoded(detector):
    pattern = f"{detector} ldpc:4 {detector.split()[-1]} ldpc:4"
    (point,) = duidd.simulate(scenario("mixed", antennas=16), pattern, snr=8, frames=30).points
    assert (point.blocks, point.block_errors, point.throughput, point.ebno_db) == (60, 0, 1, None)


@pytest.mark.slow
def test_definitions_with_mixed_modulations_and_a_released_plugin():
    for detector in ("oamp", "lama", "ml"):
        (point,) = duidd.simulate(
            scenario("mixed", antennas=16), f"{detector} ldpc:8", snr=8, frames=10
        ).points
        assert point.block_errors == 0
    ours, theirs = (
        counts(
            duidd.simulate(
                scenario("plain"), f"lmmse ldpc:3 {name} ldpc:3", snr=5, frames=40, plugins=[PLUGIN]
            )
        )
        for name in ("mmse_pic", "plain_pic")
    )
    assert ours[0][1] == theirs[0][1] > 0
    with pytest.raises(duidd.InputError, match="'plain_pic' needs one modulation"):
        duidd.cost(scenario("mixed"), "plain_pic ldpc")


def test_ebno_follows_the_convention_or_is_refused():
    link = uplink("plain").link
    (point,) = duidd.simulate(scenario("plain"), "lmmse ldpc:1", ebno=3, frames=1).points
    assert (point.ebno_db, point.snr_db) == pytest.approx(
        (3, 3 + 10 * np.log10(link.payloads[0] / (24 * 12)))
    )
    with pytest.raises(duidd.InputError, match="rates differ"):
        duidd.simulate(scenario("mixed"), "lmmse ldpc", ebno=3)


def test_turns_give_the_same_errors_with_early_exit_and_many_code_blocks():
    wide = {"pusch.n_size_bwp": 40, "pusch.tb.mcs_index": 16}
    assert [block.count for block in uplink("plain", **wide).link.blocks] == [2, 2]
    early, full = (
        duidd.simulate(
            scenario("plain"),
            f"serial (block_pic ldpc:4{OFFSET})*2",
            snr=6,
            frames=60,
            early_exit=flag,
            overrides=wide,
        ).points[0]
        for flag in (True, False)
    )
    assert 5 < full.block_errors == pytest.approx(early.block_errors, abs=2)
    assert early.mean_iterations < full.mean_iterations == 8


def test_better_estimates_have_smaller_errors():
    errors = {}
    for csi in ("ls", "lmmse"):
        samples = draw(uplink("mixed", csi=csi, **{"pusch.n_size_bwp": 21}), 3.0, 100)
        errors[csi] = np.mean(np.abs(samples.estimate.h - samples.truth.h) ** 2)
    assert errors["lmmse"] == pytest.approx(samples.err_var.mean(), rel=0.15)
    assert errors["lmmse"] < errors["ls"] / 5


@pytest.mark.parametrize("engine", ["kernels", pytest.param("tensorflow", marks=pytest.mark.slow)])
def test_harq_on_awgn_has_the_throughput_of_its_second_transmission(engine):
    """At 1 dB, QPSK at a rate of 0.66 never arrives at once, and always does at half that rate."""
    table = {"antennas": 1, "channel": "awgn", "pusch": {"tb": {"mcs_index": 9}, "rv_sequence": [0, 2, 3, 1]}}
    points = duidd.simulate(
        table, "mmse_pic ldpc:15[rule=sumproduct]", snr=[-15, 0.5, 8], frames=20, engine=engine
    ).points
    assert [(point.block_errors, point.throughput) for point in points] == [(20, 0), (20, 0.5), (0, 1)]


def test_the_soft_buffer_is_a_prior():
    """A cancelling detector with one stage differs from LMMSE in nothing else."""
    table = scenario("plain", antennas=2)
    settings = {"snr": 6, "frames": 300, "overrides": {"pusch.rv_sequence": "0 0 0 0"}}
    blind, told = (
        duidd.simulate(table, f"{name} ldpc:10", **settings).points[0] for name in ("lmmse", "mmse_pic")
    )
    assert told.block_errors == blind.block_errors
    assert told.throughput > blind.throughput > 1 - blind.bler


@pytest.mark.slow
def test_commands_and_weights_on_a_wider_carrier(cli):
    narrow, pattern = {"pusch.n_size_bwp": 4}, "refine lmmse ldpc:2 refine mmse_pic ldpc:2"
    trained = duidd.train("pusch-4x2", pattern, steps=30, batch=10, snr="5:8", overrides=narrow)
    assert abs(trained.changes[0].after - trained.changes[0].before) > 0.1
    wide = ["--set=pusch.n_size_bwp=273", "--weights", trained.weights, "--snr=14", "--frames=2", "--json"]
    assert cli("simulate", "pusch-4x2", *wide).json["points"][0]["throughput"] == 1
    quick = {"target_bler": 0.3, "frames": 60}
    compared = duidd.compare([trained.weights, "lmmse ldpc:4"], **quick)
    assert compared.gains[1].value == pytest.approx(
        compared.receivers[0].snr_at_target - compared.receivers[1].snr_at_target
    )
    rows = duidd.sweep(scenario("mixed"), "lmmse ldpc:4", over="pusch.users.2.power_db=-6,0", **quick).rows
    assert rows[0].snr_at_target > rows[1].snr_at_target
    first, last = duidd.inspect(scenario("mixed"), pattern, snr=6, frames=20).stages
    assert first.decoder_information < last.decoder_information


@pytest.mark.slow
def test_a_search_on_workers():
    study = "target_bler = 0.3\nsteps = 2\nfinal_steps = 2\nframes = 40\nfinal_frames = 40\n"
    changes = '[set]\npusch.n_size_bwp = 2\n"pusch.users.1.tb.mcs_index" = 4\n'
    Path("uplink.toml").write_text(f'scenario = "pusch-4x2"\n{study}{changes}')
    best = duidd.search("uplink.toml", trials=2, workers=1).best
    assert (best.ebno_at_target, best.snr_low < best.snr_at_target) == (None, True)
    assert len(duidd.search("uplink.toml", trials=3).trials) == 3
    assert json.loads(Path(best.weights).read_text())["scenario"]["pusch"]["users"][0]["tb"] == {
        "mcs_index": 4
    }


@pytest.mark.slow
def test_the_layer_takes_a_slot():
    table = scenario("mixed", channel=TDL | {"doppler_hz": 0})
    link = bench(table).link
    payloads = [
        np.random.default_rng(0).integers(2, size=(2, size), dtype=np.uint8) for size in link.payloads
    ]
    h = complex_normal(2, 24, 4, 3)
    y = tf.constant(np.einsum("fsbu,ftsu->ftsb", h, sent_grid(link, payloads)), tf.complex64)
    llr = duidd.layer(table, "lmmse ldpc:3")(y, h, 0.01).numpy()
    for user, payload in enumerate(payloads):
        assert np.array_equal(llr[:, user, : payload.shape[1]] > 0, payload)
