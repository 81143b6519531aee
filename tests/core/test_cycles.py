"""The cycle model, worked out by hand. `test_c_model.py` holds its counts to those of the C code."""

import pytest

import duidd

EDGES, BASE_EDGES = 9240, 77  # of the paper's code, whose rows have 120 checks


def test_cycles_follow_the_stated_model(cli):
    flags = "--clock-hz=500MHz", "--multipliers=64", "--check-units=100", "--json"
    found = cli("cost", "rayleigh-8x4", "--pattern=lmmse ldpc:6 mmse_pic ldpc:6", *flags).json
    assert found["detector_cycles"] == pytest.approx(60 * 8751 / 64, abs=2)
    assert found["decoder_cycles"] == pytest.approx(12 * 4 * EDGES / 100, abs=2)
    assert found["cycles"] == found["detector_cycles"] + found["decoder_cycles"]
    assert found["latency_s"] == pytest.approx(found["cycles"] / 5e8)
    assert found["throughput_bps"] == pytest.approx(4 * 1200 / found["latency_s"])
    assert sum(each["bits"] for each in found["memory"]) == found["memory_bits"]


@pytest.mark.parametrize(("scheduler", "rounds"), [("", 5), ("serial", 4 * 2), ("serial[group=3]", 4 + 2)])
def test_a_layered_row_leaves_spare_check_units_idle(scheduler, rounds):
    pattern = f"{scheduler} refine mmse_pic ldpc:3[schedule=layered]"
    found = duidd.cost("rayleigh-8x4", pattern, multipliers=8, check_units=100, overrides={"csi": "ls"})
    assert found.decoder_cycles == 3 * BASE_EDGES * rounds
    before_the_decoder = found.operations - found.decoder_operations
    assert found.estimator_cycles + found.detector_cycles == pytest.approx(before_the_decoder / 8, abs=3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--clock-hz=1e9"], "needs the numbers"),
        (["--multipliers=8"], "need both"),
        (["--multipliers=0", "--check-units=4"], "multipliers must be between"),
    ],
)
def test_refusals(cli, flags, message):
    assert message in cli("cost", "small.toml", *flags, status=2).err
