"""Interferers, offsets and a channel that goes on, against closed forms and a time-domain simulation."""

import numpy as np
import pytest
import scipy.special
from slots import scenario, uplink
from support import SMALL, bench, draw, relative_error

import duidd
from duidd.core.air.samples import Harq
from duidd.core.air.transmit import received, sent_grid
from duidd.core.interfaces.randomness import Purpose
from duidd.core.maths.offsets import in_hz_and_s
from duidd.studies.setup.scenarios import load_scenario

OFFSETS = {"channel.frequency_offset_hz": "±1kHz", "channel.timing_offset_s": "±1.2us"}


def disturbance(setup, samples):
    """What is left of y without the users, over √N0."""
    sent = sent_grid(samples.code_bits, setup.link.shape)[:, :, setup.link.pilots.data_symbols]
    return (received(samples) - np.einsum("ftsbu,futs->ftsb", samples.truth.h, sent)) / samples.truth.n0[
        0
    ] ** 0.5


def test_an_interferer_has_its_power_on_its_band_and_its_covariance_is_told():
    others = [{"inr_db": 10, "prbs": [1, 1]}, {"inr_db": [0, 6], "channel": "rayleigh"}]
    setup = uplink("plain", csi="perfect", interferers=others)
    samples = draw(setup, 3.0, 400)
    left, ranged = disturbance(setup, samples), (10**0.6 - 1) / (0.6 * np.log(10))
    by_block = np.mean(np.abs(left.reshape(400, -1, 2, 12, 4)) ** 2, axis=(0, 1, 3, 4))
    assert by_block == pytest.approx([1 + ranged, 11 + ranged], rel=0.06)
    assert np.mean(samples.n0 / samples.truth.n0) == pytest.approx(6 + ranged, rel=0.02)
    white = np.linalg.solve(
        np.linalg.cholesky(samples.noise_covariance / samples.truth.n0[0]), left[..., None]
    )
    assert np.abs(np.cov(white.reshape(-1, 4).T) - np.eye(4)).max() < 0.02


def test_the_users_frames_stay_what_they_were():
    plain, crowded = (draw(uplink("plain", **each)) for each in ({}, {"interferers.1.inr_db": 3}))
    assert np.array_equal(plain.truth.h, crowded.truth.h)
    assert np.array_equal(plain.info_bits, crowded.info_bits)


def test_offsets_against_a_waveform():
    """TS 38.211's OFDM with equal prefixes, delayed by whole samples and shifted in frequency."""
    size, prefix, delay, shift_hz = 896, 64, 21, 2500.0
    rate = size * 30e3
    channel = {"name": "awgn", "frequency_offset_hz": shift_hz, "timing_offset_s": delay / rate}
    setup = bench({"antennas": 1, "channel": channel, "pusch": {"n_size_bwp": 4}})
    samples = draw(setup, 120.0, 1)
    bodies = np.fft.ifft(sent_grid(samples.code_bits, setup.link.shape)[0, 0], size)
    wave = np.roll(np.concatenate([bodies[:, -prefix:], bodies], axis=1).ravel(), delay)
    wave *= np.exp(2j * np.pi * shift_hz * (np.arange(len(wave)) - prefix - (size - 1) / 2) / rate)
    expected = np.fft.fft(wave.reshape(14, -1)[:, prefix:])[setup.link.pilots.data_symbols, :48]
    assert relative_error(received(samples)[0, ..., 0], expected) < 0.01
    leak = np.mean(np.abs(disturbance(setup, samples)) ** 2) * samples.truth.n0[0]
    assert leak == pytest.approx(1 - np.sinc(shift_hz / 30e3) ** 2, rel=0.15)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"pusch.users.2.dmrs.dmrs_port_set": 1},
        {"pusch.dmrs.additional_position": 0},
        {"pusch.dmrs.config_type": 2},
        None,
    ],
    ids=str,
)
def test_each_users_offsets_are_found_and_cost_the_estimate_little(layout):
    link = SMALL | {"subcarriers": 96, "data_symbols": 10} if layout is None else scenario("plain")
    common = {"csi": "ls", "noise": "estimated", "channel": "rayleigh"} | (
        {} if layout is None else {"pusch.n_size_bwp": 8} | layout
    )
    setup = bench(link, **common, **OFFSETS)
    samples, way = draw(setup, 15.0, 30), setup.link.screen(5, Purpose.EVALUATE, np.arange(30))[0]
    frequency_hz, timing_s = in_hz_and_s(samples.offsets - way.offsets, 30e3)
    assert np.abs(frequency_hz).max() < 40
    assert np.abs(timing_s).max() < 60e-9
    assert np.mean(np.abs(samples.estimate.h - samples.truth.h) ** 2) < 1.5 * samples.err_var.mean()


@pytest.mark.parametrize(("doppler_hz", "spacing"), [(10, 8), (60, 4), (0, 4)])
def test_a_channel_that_goes_on_keeps_jakes_correlation(doppler_hz, spacing):
    harq = {
        "pusch.rv_sequence": [0, 2, 3],
        "pusch.harq_spacing_slots": spacing,
        "channel.doppler_hz": doppler_hz,
    }
    link, frames = uplink("plain", **harq).link, np.arange(300)
    soft = [np.zeros((300, each.code_blocks, each.code.link.n), np.float32) for each in link.maps]
    attempts = [None, *(Harq.of(link.maps, each, np.full((300, 2), each), soft) for each in (1, 2))]
    h = [link.draw_numbered(0, Purpose.TUNE, frames, 0.0, harq=each).truth.h for each in attempts]
    for first, second in ((0, 1), (1, 2), (0, 2), (2, 2)):
        expected = scipy.special.j0(2 * np.pi * doppler_hz * (second - first) * spacing * 0.5e-3)
        assert np.mean(h[second] * h[first].conj()) == pytest.approx(expected, abs=0.05)


def test_a_slow_channel_gains_less_from_harq_than_fresh_ones():
    table = {
        "antennas": 1,
        "channel": {"name": "tdl", "model": "A30", "power_control": False, "doppler_hz": 2},
    }
    table["pusch"] = {"n_size_bwp": 2, "rv_sequence": [0, 2, 3, 1]}
    fresh, slow = (
        duidd.simulate(table, "lmmse ldpc:8", snr=6, frames=600, overrides=each).points[0]
        for each in ({}, {"pusch.harq_spacing_slots": 8})
    )
    assert fresh.block_errors == slow.block_errors
    assert fresh.residual_bler_high < slow.residual_bler_low / 2


def test_stratified_sampling_stays_honest():
    link = SMALL | {"interferers": [{"inr_db": [-5, 10]}], "channel": {"power_control": False}}
    plain, thin = (
        duidd.simulate(link, "lmmse ldpc:6", ebno=7, frames=12_000, sampling=each).points[0]
        for each in ("plain", "stratified")
    )
    assert thin.bler_low < plain.bler < thin.bler_high
    assert thin.simulated_frames < plain.frames / 2


def test_a_scenario_reads_back_from_its_description():
    table = load_scenario("pusch-8x2-interference", OFFSETS | {"interferers.2.prbs": "4,8"}).describe()
    assert load_scenario(table).describe() == table
    assert [each.get("prbs") for each in table["interferers"]] == [None, [4, 8]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"channel.timing_offset_s": "3us"}, "beyond the cyclic prefix"),
        ({"channel.frequency_offset_hz": [200, 100]}, "low, high"),
        ({"interferers.inr_db": 3}, "has 0 interferers"),
        ({"interferers.1.prbs": [0, 1]}, "'inr_db' is required"),
        ({"interferers": "[{inr_db = 3, prbs = [1, 2]}]"}, "beyond the allocation"),
        ({"noise": "unknown"}, "estimated"),
        ({"pusch.harq_spacing_slots": 8}, "needs retransmissions"),
    ],
    ids=str,
)
def test_refusals(changes, cause):
    with pytest.raises(duidd.InputError, match=cause):
        uplink("plain", **changes)
