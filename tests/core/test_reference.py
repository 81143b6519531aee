"""Against other people's software: the paper's simulator, and AFF3CT."""

import json

import numpy as np
import pytest
from support import REFERENCE, bench, flat, needs_reference, relative_error

import duidd
from duidd.core.graph.weights import Weights
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.plugins.losses.logsumexp import LogSumExp
from duidd.studies.radio.formats.capture import read_capture, samples_in

pytestmark = needs_reference
CASES = {"rayleigh_mmse_pic": {}, "rayleigh_loco_pic": {}, "umi_ls_mmse_pic": {"antennas": 16, "csi": "ls"}}


@pytest.mark.parametrize("engine", ["kernels", "tensorflow"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_llrs_losses_and_gradients(case, engine):
    capture, weights = REFERENCE / f"{case}.npz", REFERENCE / f"{case}.weights.json"
    duidd.receive(
        "rayleigh-8x4", capture, weights=weights, out="out.npz", engine=engine, overrides=CASES[case]
    )
    expected, found = np.load(capture), np.load("out.npz")
    assert {name for name in expected if "llr" in name} == {name for name in found if "llr" in name}
    assert max(relative_error(found[name], expected[name]) for name in found if "llr" in name) < 1e-4

    setup, weights = bench("rayleigh-8x4", engine, **CASES[case]), Weights.load(weights)
    receiver, shape = setup.receiver(weights.pattern), setup.link.shape
    samples = samples_in(read_capture(capture, receiver), slice(None), shape)
    object.__setattr__(samples, "info_bits", expected["info_bits"].astype(np.uint8))
    truth = json.loads((REFERENCE / f"{case}.gradients.json").read_text())
    for loss in (BinaryCrossEntropy, LogSumExp):
        value, gradient = receiver.loss_and_gradient(
            setup.new_engine(), samples, weights.values_for(receiver), loss(loss.Options(), shape)
        )
        assert value == pytest.approx(truth["loss"][loss.name], rel=1e-4)
        assert relative_error(flat(gradient), flat(truth["gradient"][loss.name], gradient)) < 0.01


def test_least_squares_estimate():
    case = np.load(REFERENCE / "umi_ls_mmse_pic.npz")
    estimator = bench("rayleigh-8x4", antennas=16, csi="ls").link.estimator
    h, err_var = estimator.estimate(case["y_pilots"].transpose(0, 3, 1, 2), case["n0"])
    assert relative_error(h[:, :, :, 0].transpose(0, 3, 2, 1), case["h"]) < 1e-5
    assert relative_error(err_var.transpose(0, 2, 1), case["err_var"]) < 1e-5


@pytest.mark.parametrize(
    ("pattern", "ebno", "bler", "error"),
    [
        ("lmmse ldpc:12", -1, 0.0523, 0.0022),
        ("lmmse ldpc:12", 1, 0.0065, 0.0006),
        ("lmmse ldpc:6 mmse_pic ldpc:6", -2, 0.0628, 0.0028),
        ("lmmse ldpc:6 mmse_pic ldpc:6", -1, 0.0123, 0.0010),
        ("lmmse ldpc:6 mmse_pic ldpc:6", 0, 0.0027, 0.0004),
        ("(loco_pic ldpc:6)*2", -1, 0.0208, 0.0013),
    ],
)
def test_untrained_error_rates(pattern, ebno, bler, error):
    (point,) = duidd.simulate("rayleigh-8x4", pattern, ebno=ebno, frames=8000).points
    assert abs(point.bler - bler) < 3 * np.hypot(error, (point.bler_high - point.bler_low) / 3.92)


@pytest.mark.parametrize("curve", sorted(path.name for path in (REFERENCE / "ldpc").glob("*.txt")))
@pytest.mark.slow
def test_aff3ct_curves(curve):
    text = (REFERENCE / "ldpc" / curve).read_text()
    matrix, n, decoder = "WIMAX_288_576", 576, "ldpc:100[rule=sumproduct]"
    if "10GBPS" in text:
        matrix, n, decoder = "10GBPS-ETHERNET_1723_2048", 2048, "ldpc:30[rule=normalized,scale=0.5]"
    elif "LAYERED" in text:
        decoder = "ldpc:100[schedule=layered,order=forward,rule=normalized,scale=0.825]"
    scenario = {"users": 1, "antennas": 1, "bits_per_symbol": 2, "subcarriers": n // 2, "data_symbols": 1}
    scenario |= {"channel": "awgn", "code": {"name": "alist", "path": REFERENCE / "ldpc" / f"{matrix}.alist"}}
    rows = [
        line.replace("||", "|").split("|")
        for line in text.splitlines()
        if line.count("|") > 5 and "#" not in line
    ]
    published = [(float(row[1]), float(row[6]), int(row[4])) for row in rows if 1e-3 <= float(row[6]) < 0.5]
    assert len(published) >= 2
    for ebno, fer, errors in published:
        (point,) = duidd.simulate(scenario, f"lmmse {decoder}", ebno=ebno, precision=0.3).points
        assert abs(np.log(point.bler / fer)) < 3 * np.sqrt(1 / errors + 1 / point.block_errors), ebno


def test_a_real_channel_file_asks_for_its_axes_and_then_runs(cli):
    flags = [
        "--set=antennas=16",
        "--set=channel.name=file",
        f"--set=channel.path={REFERENCE}/channels/Channels_B_16_U_16_Ch_100.mat",
    ]
    flags += ["--pattern=lmmse ldpc:12", "--ebno=-8,20", "--frames=200", "--json"]
    assert "antenna,user,draw" in cli("simulate", "rayleigh-8x4", *flags, status=2).err
    low, high = cli("simulate", "rayleigh-8x4", *flags, "--set=channel.axes=antenna,user,draw").json["points"]
    assert low["bler"] > 0.5 > 0.2 > high["bler"]
