"""A recording in place of a simulated link."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from support import bench, complex_normal

import duidd
from duidd.core.interfaces.randomness import Purpose

PATTERN = "lmmse ldpc:8"
CELL = """antennas = 2
csi = "ls"
channel = { name = "tdl", model = "A30", doppler_hz = 10 }
[pusch]
carrier.n_size_grid = 6
dmrs.additional_position = 1
tb.mcs_index = 9
"""


def site(grants=None, **settings):
    Path("cell.toml").write_text(CELL)
    if grants:
        Path("log.csv").write_text(grants)
    duidd.record("cell.toml", out="site.sigmf-meta", grants=grants and "log.csv", **settings)
    Path("site.toml").write_text(CELL + '[recording]\npath = "site.sigmf-meta"\ngrants = "site.grants.csv"\n')
    return "site.toml"


def test_as_it_is_it_counts_the_last_thirds_crcs():
    scenario = site(slots=90, snr=2.5)
    duidd.receive(scenario, pattern=PATTERN, out="blocks.csv")
    with Path("blocks.csv").open() as file:
        failures = sum(row["crc_ok"] == "0" for row in csv.DictReader(file) if int(row["slot"]) >= 60)
    (point,) = duidd.simulate(scenario, PATTERN).points
    assert (point.frames, point.block_errors) == (30, failures)
    assert failures > 0
    assert point.snr_db == pytest.approx(2.5, abs=0.6)
    with pytest.raises(duidd.InputError, match=f"own SNR is {point.snr_db:.2f} dB"):
        duidd.simulate(scenario, PATTERN, snr=9)


def test_added_noise_gives_the_simulated_links_error_rate_and_intervals_count_slots():
    (recorded,) = duidd.simulate(site(slots=600, snr=25), PATTERN, snr=2.5, frames=2000).points
    (simulated,) = duidd.simulate(
        "cell.toml", PATTERN, snr=2.5, frames=2000, overrides={"noise": "estimated"}
    ).points
    assert recorded.bler_low < simulated.bler < recorded.bler_high
    of_200_slots = scipy.stats.binomtest(round(200 * recorded.bler), 200).proportion_ci()
    assert (recorded.bler_low, recorded.bler_high) == pytest.approx(tuple(of_200_slots), abs=0.01)


def test_a_granted_block_counts_even_if_it_is_absent(caplog):
    scenario = site(slots=30, snr=25)
    samples = np.fromfile("site.sigmf-data", np.complex64).reshape(30, -1)
    samples[22:26] = 0.05 * complex_normal(*samples[22:26].shape)
    samples.tofile("site.sigmf-data")
    (point,) = duidd.simulate(scenario, PATTERN).points
    assert (point.frames, point.block_errors) == (10, 4)
    Path(scenario).write_text(Path(scenario).read_text().replace('grants = "site.grants.csv"', ""))
    assert duidd.simulate(scenario, PATTERN).points[0].block_errors == 0
    assert "4 blocks fail and show no DMRS, so they are taken as not sent" in caplog.text


def test_stored_results_follow_the_files_contents():
    def errors(seed):
        return duidd.simulate(site(slots=30, seed=seed), PATTERN, snr=2, frames=100).points[0].bit_errors

    assert errors(1) != errors(2)


def test_training_never_sees_the_last_third():
    recording = bench(site(slots=30)).link
    slots = {
        purpose: {
            slot
            for link, numbers in recording.parts(purpose, np.arange(50))
            for slot in link.origins(numbers)
        }
        for purpose in Purpose
    }
    in_time = [slots[purpose] for purpose in (Purpose.TRAIN, Purpose.TUNE, Purpose.EVALUATE)]
    assert in_time == [set(range(start, start + 10)) for start in (0, 10, 20)]


@pytest.mark.slow
def test_every_study_runs_on_changing_grants(cli):
    rows = [f"{slot},1,0,{4 + slot % 2},{5 + slot % 3},0\n" for slot in range(36)]
    rows += [f"{slot},2,0,{4 + slot % 2},20,2\n" for slot in range(0, 36, 6)]
    scenario = site(
        "slot,n_rnti,n_start_bwp,n_size_bwp,tb.mcs_index,dmrs.dmrs_port_set\n" + "".join(rows), snr=14
    )
    trained = cli("train", scenario, f"--pattern={PATTERN}", "--steps=3", "--json")
    assert "blocks for training fail their CRC" in trained.err
    settings = {"scenario": scenario, "target_bler": 0.3, "frames": 60}
    worse, better = duidd.compare(["lmmse ldpc:2", trained.json["weights"]], **settings).receivers
    assert better.snr_at_target < worse.snr_at_target
    first, second = duidd.inspect(scenario, f"{PATTERN} mmse_pic ldpc:8", snr=2, frames=24).stages
    assert first.decoder_information < second.decoder_information
    effort = "trials=2\nsteps=2\nfinal_steps=2\nframes=40\nfinal_frames=40\nfinalists=1\nmax_stages=1\n"
    Path("study.toml").write_text(f'scenario = "{scenario}"\ntarget_bler = 0.3\n{effort}')
    found = duidd.search("study.toml")
    assert found.best.snr_at_target < 14
