"""Other people's slots, and ours as time samples."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from radio import through_a_radio
from slots import scenario, sent_grid
from support import REFERENCE, bench, complex_normal, needs_reference

import duidd
from duidd.core.support.sionna_versions import import_sionna

PATTERN = "refine lmmse ldpc:6 refine mmse_pic ldpc:6"
CELL = """
antennas = 1
carrier_hz = 1842.5e6
subcarrier_spacing_hz = 15e3
[pusch]
carrier = { n_cell_id = 500, slot_number = 1, n_size_grid = 52 }
n_start_bwp = 1
n_size_bwp = 48
symbol_allocation = [1, 13]
n_rnti = 256
tb.mcs_index = 10
dmrs.symbols = [2, 7, 11]
"""


@needs_reference
@pytest.mark.parametrize("kind", ["raw", "sigmf"])
def test_a_base_stations_slot(cli, kind):
    Path("cell.toml").write_text(CELL)
    source = [REFERENCE / "pusch/iq/slot.cf32", "--sample-rate=15.36e6"]
    if kind == "sigmf":
        parts = np.fromfile(source[0], np.float32)
        (parts * 3e4 / np.abs(parts).max()).astype("<i2").tofile("slot.sigmf-data")
        fields = {"core:datatype": "ci16_le", "core:sample_rate": 15.36e6, "core:version": "1.2.0"}
        Path("slot.sigmf-meta").write_text(json.dumps({"global": fields, "captures": [], "annotations": []}))
        source = ["slot.sigmf-meta"]
    result = cli("receive", "cell.toml", *source, "--pattern=lmmse ldpc:8", "--out=out.npz", "--json").json
    assert (result["blocks"], result["crc_failures"]) == (1, 0)
    assert (
        np.packbits(np.load("out.npz")["user1.payload"]).tobytes()
        == (REFERENCE / "pusch/iq/payload.bin").read_bytes()
    )


@needs_reference
def test_a_base_stations_slot_through_a_poor_radio():
    Path("cell.toml").write_text(CELL.replace(", slot_number = 1", ""))
    slot = np.fromfile(REFERENCE / "pusch/iq/slot.cf32", np.complex64)
    samples = np.pad(slot / slot.std(), (5000, 3000))[:, None]
    samples += 0.15 * complex_normal(*samples.shape)
    through_a_radio(samples, 15.36e6, offset_hz=-5e3).tofile("slot.ci16")
    result = duidd.receive("cell.toml", "slot.ci16", "lmmse ldpc:8", sample_rate=15.36e6)
    assert (result.start_sample, result.first_slot) == (pytest.approx(5000, abs=8), 1)
    assert result.frequency_offset_hz == pytest.approx(-5e3, abs=30)
    sent = (REFERENCE / "pusch/iq/payload.bin").read_bytes()
    assert np.packbits(result.arrays["user1.payload"]).tobytes() == sent


@pytest.mark.slow
def test_sionnas_waveform_with_a_precoder_through_a_poor_radio():
    phy = import_sionna("phy")
    phy.config.seed, config = 5, phy.nr.PUSCHConfig()
    config.carrier.n_size_grid, config.carrier.subcarrier_spacing = 8, 30
    config.num_antenna_ports, config.num_layers, config.precoding, config.tpmi = 2, 2, "codebook", 1
    config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [0, 1]
    x, bits = (np.asarray(each) for each in phy.nr.PUSCHTransmitter(config, output_domain="time")(4))
    samples = np.pad(np.concatenate(x[:, 0], axis=1).T @ complex_normal(2, 4), ((700, 300), (0, 0)))
    samples += 0.05 * complex_normal(*samples.shape, seed=1)
    through_a_radio(samples, 96 * 30e3, offset_hz=4e3).tofile("slots.ci16")
    result = duidd.receive({"antennas": 4, "pusch": config}, "slots.ci16", PATTERN, sample_rate=96 * 30e3)
    assert np.array_equal(result.arrays["user1.payload"], bits[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "length", "groups", "start", "scale"), [(1, 1, 1, 0, 1e-12), (2, 2, 3, 3, 1e9)]
)
def test_sionnas_transmitter_through_fading(kind, length, groups, start, scale):
    phy = import_sionna("phy")
    phy.config.seed, configs = 3, []
    for user in range(2):
        config = phy.nr.PUSCHConfig()
        config.n_size_bwp, config.n_start_bwp, config.n_rnti, config.carrier.slot_number = (
            8,
            start,
            7 + user,
            3,
        )
        config.mapping_type, config.symbol_allocation = "B" if start else "A", [start, 14 - start]
        config.dmrs.config_type, config.dmrs.length, config.dmrs.num_cdm_groups_without_data = (
            kind,
            length,
            groups,
        )
        config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [user * (7 if length == 2 else 1)]
        configs.append(config)
    transmitter = phy.nr.PUSCHTransmitter(configs)
    x, bits = (each.numpy() for each in transmitter(3))
    taps = complex_normal(3, 4, 2, 3) * [0.8, 0.5, 0.3] / 2**0.5
    h = taps @ np.exp(-2j * np.pi * np.outer([0, 0.001, 0.004], range(96)))
    y = np.einsum("fbus,futs->ftsb", h, x[:, :, 0]) * np.exp(0.02j * np.arange(x.shape[3]))[:, None, None]
    y += complex_normal(*y.shape, seed=1) * 0.005**0.5
    arrays = duidd.receive({"antennas": 4, "pusch": configs}, {"y": y * scale}, PATTERN).arrays
    assert arrays["crc_ok"].all()
    assert np.array_equal(np.stack([arrays["user1.payload"], arrays["user2.payload"]], 1), bits)
    assert arrays["n0"].mean() == pytest.approx(0.01 * scale**2, rel=0.3)


def slots(numbers, **changes):
    """Each slot's grid, with layer u on antenna u; and the second user's payloads."""
    grids, sent = [], []
    for number in numbers:
        link = bench(scenario("mixed", antennas=3), **{"pusch.carrier.slot_number": number}, **changes).link
        payloads = [
            np.random.default_rng(number).integers(2, size=(1, size), dtype=np.uint8)
            for size in link.payloads
        ]
        grids.append(sent_grid(link, payloads)[0])
        sent.append(payloads[1][0])
    return np.array(grids), np.array(sent)


@pytest.mark.parametrize("csi", ["ls", "lmmse", "perfect"])
def test_slot_numbers_silence_and_noise(csi):
    y, sent = slots([4, 19, 4, 4])
    y[2], y[3] = 0, complex_normal(*y[3].shape)
    scipy.io.savemat("slots.mat", {"Y": y, "slot": [4.0, 19.0, 4.0, 4.0]})
    result = duidd.receive(scenario("mixed", antennas=3, csi=csi), "slots.mat", PATTERN, out="out.mat")
    assert result.arrays["crc_ok"].tolist() == [[True, True]] * 2 + [[False, False]] * 2
    assert np.array_equal(result.arrays["present"], result.arrays["crc_ok"])
    assert (result.blocks, result.crc_failures, result.absent) == (4, 0, 4)
    assert np.array_equal(scipy.io.loadmat("out.mat")["user2"]["payload"][0, 0][:2], sent[:2])


def test_time_samples_across_the_end_of_a_radio_frame():
    """The waveform as TS 38.211 §5.3.1 and §5.4 write it, at 60 kHz, where slots differ in length."""
    changes = {"subcarrier_spacing_hz": 60e3, "pusch.carrier.n_size_grid": 9, "pusch.n_start_bwp": 5}
    (y, sent), rate, waves, now = slots([38, 39, 0], **changes), 128 * 60e3, [], 0.5e-3
    for number, symbol in enumerate(y.reshape(-1, 24, 3), 28):
        prefix, now = 9 + 4 * (number % 28 == 0), now % (1e-3 - 1e-12)
        tones = np.exp(2j * np.pi * np.outer(np.arange(-prefix, 128), np.arange(24) + 60 - 54) / 128)
        waves.append(tones @ symbol * np.exp(-2j * np.pi * 3.75e9 * (now + prefix / rate)))
        now = round((now + (prefix + 128) / rate) * rate) / rate % 1e-3
    np.concatenate(waves).astype(np.complex64).tofile("slots.cf32")
    settings = {"overrides": changes | {"pusch.carrier.slot_number": 38}, "pattern": PATTERN}
    arrays = duidd.receive(scenario("mixed", antennas=3), "slots.cf32", sample_rate=rate, **settings).arrays
    assert arrays["slot"].tolist() == [38, 39, 0]
    assert np.array_equal(arrays["user2.payload"], sent)
    for given, message in ((None, "--sample-rate"), (6e6, "such as 7,680,000"), (rate * 8, "a slot has")):
        with pytest.raises(duidd.InputError, match=message):
            duidd.receive(scenario("mixed", antennas=3), "slots.cf32", sample_rate=given, **settings)
