"""Where the slots lie and whose they are, why blocks fail, and how their base station did."""

import csv
from pathlib import Path

import numpy as np
import pytest
from radio import signs_of_blocks
from support import bench, complex_normal

import duidd
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.uplink import payload_of
from duidd.core.nr.ofdm import Framing
from duidd.studies.radio.reports.clusters import Place, Tally

PATTERN, RATE, SLOT = "refine lmmse ldpc:6 refine mmse_pic ldpc:6", 3.84e6, 1920
CELL = {
    "antennas": 2,
    "carrier_hz": 3.5e9,
    "channel": {"name": "tdl", "model": "A30", "doppler_hz": 10},
    "pusch": {"carrier": {"n_size_grid": 8}, "dmrs": {"additional_position": 1}, "tb": {"mcs_index": 9}},
}


def log(header, rows, name="log.csv"):
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in [[header], *rows]))
    return name


def record(overrides=None, **settings):
    """[sample, antenna]."""
    duidd.record(CELL, out="site", overrides=overrides, **{"snr": 25} | settings)
    return np.fromfile("site.sigmf-data", np.complex64).reshape(-1, (overrides or {}).get("antennas", 2))


def grids_of(samples):
    """[slot, antenna, symbol, subcarrier]."""
    slots, padded = np.arange(len(samples) // SLOT), np.pad(samples, ((20, 20), (0, 0)))
    return Framing(30e3, RATE, 3.5e9, 8).demodulate(padded, 20 + SLOT * slots, slots % 20)


def receive(source="site.sigmf-meta", **settings):
    """The result, and a sign for each block."""
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source, settings = {"y": source}, settings | {"sample_rate": RATE}
    elif isinstance(source, np.ndarray):
        source = {"y": source}
    result = duidd.receive(CELL, source, **{"pattern": PATTERN, "out": "blocks.csv"} | settings)
    return result, "".join(signs_of_blocks("blocks.csv", "site.payloads.csv").values())


def test_pauses_change_nothing(caplog):
    record(grants=log("slot", [[each] for each in range(40) if each % 16 < 8]))
    assert receive()[1] == ("." * 8 + "_" * 8) * 2 + "." * 8
    assert "it is followed" not in caplog.text


@pytest.mark.parametrize(("dropped", "jump_hz"), [(64, 0), (0, 2e3), (5 * SLOT + 300, -7e3), (-900, 0)])
def test_a_jump_costs_only_the_slots_that_it_touches(dropped, jump_hz):
    samples, at = record(slots=24), 9 * SLOT + 700
    later = (
        samples[at + dropped :]
        * np.exp(2j * np.pi * jump_hz / RATE * np.arange(len(samples) - at - dropped))[:, None]
    )
    _, signs = receive(np.concatenate([samples[:at], later]))
    assert "W" not in signs
    assert signs.count(".") >= 23 - max(dropped, 0) // SLOT


@pytest.mark.parametrize(
    ("kind", "shift"), [("samples", 20), ("samples", -4), ("grids", 777), ("uplink", -3)]
)
def test_the_logs_shift_is_found(kind, shift):
    """The log covers a part of the recording. Grids of the `uplink` leave out seven slots in ten."""
    random = np.random.default_rng(0)
    rows = [[each, random.integers(4), 4, random.choice([4, 9])] for each in range(70) if each % 10 > 6]
    header = "slot,n_start_bwp,n_size_bwp,mcs"
    samples = record(grants=log(header, rows))
    uplink = [row[0] for row in rows]
    source = samples if kind == "samples" else grids_of(samples)[uplink if kind == "uplink" else slice(None)]
    result, signs = receive(source, grants=log(header, [[slot + shift, *rest] for slot, *rest in rows[2:14]]))
    assert (result.blocks, result.crc_failures, result.absent) == (12, 0, 0)
    assert result.log_shift == str(shift + 7 * (kind == "uplink"))
    assert kind == "uplink" or signs == "." * 12


def test_the_grants_show_that_a_whole_radio_frame_was_dropped():
    grants = log("slot,mcs", enumerate(np.random.default_rng(0).integers(4, 10, 48)))
    samples = np.delete(record(grants=grants), slice(13 * SLOT, 35 * SLOT + 500), 0)
    _, signs = receive(samples, grants=grants)
    assert "W" not in signs
    assert signs.count(".") >= 25


def test_the_log_shows_that_samples_were_inserted_and_not_dropped():
    grants = log("slot,mcs", enumerate(np.random.default_rng(0).integers(4, 10, 40)))
    samples = np.insert(record(grants=grants), [10 * SLOT] * 5 * SLOT, 0, 0)
    assert receive(samples, grants=grants)[1] == "." * 40


@pytest.mark.parametrize("cell", [{}, {"antennas": 8, "interferers": [{"inr_db": 35}] * 2}])
def test_an_early_jump_does_not_shift_a_log_of_equal_grants(cell):
    samples = np.delete(record(cell, slots=16, snr=15), slice(6 * SLOT + 900, 6 * SLOT + 1300), 0)
    result, signs = receive(samples, grants="site.grants.csv", overrides=cell, pattern=None)
    assert result.log_shift == "0"
    assert signs[:6] + signs[7:] == "." * 15


def test_slots_are_found_under_interferers_far_above_the_user():
    cell = {"antennas": 8, "interferers": [{"inr_db": 40}] * 2}
    record(cell, slots=6, snr=10, start_sample=700, frequency_offset_hz=600)
    result, signs = receive(overrides=cell, pattern=None)
    assert signs == "." * 6
    assert abs(result.start_sample - 700) <= 2


def test_a_log_of_equal_grants_meets_all_the_grids_of_an_uplink_in_tdd():
    uplink = [each for each in range(30) if each % 5 >= 3]
    grants = log("slot", [[each] for each in uplink])
    result, _ = receive(grids_of(record(grants=grants))[uplink], grants=grants)
    assert (result.log_shift, result.blocks, result.crc_failures) == ("3", len(uplink), 0)


def test_grids_may_skip_slots_anywhere():
    kept = [*range(12), 13, 14, 27, 28, 29]
    result, _ = receive(grids_of(record(slots=30))[kept])
    assert result.arrays["slot"].tolist() == [each % 20 for each in kept]
    assert result.arrays["crc_ok"].all()


def test_transmitters_that_depart_from_the_standard_are_read(monkeypatch, caplog):
    grids = grids_of(record({"pusch.tb.mcs_index": 24}, slots=3, snr=35))
    grids[:, :, [2, 11]] /= 2
    assert receive(grids, overrides={"pusch.tb.mcs_index": 24})[1] == "..."
    assert "3 blocks decode only with the DMRS's power as it was received" in caplog.text
    with monkeypatch.context() as patch:  # 1,544 bits with the CRC, in 2,304
        patch.setattr("duidd.core.link.uplink.payload_of", lambda user: payload_of(user)._replace(graph=1))
        record(slots=3)
    assert receive()[1] == "..."
    assert "3 blocks decode only with the base graph that Sionna chooses" in caplog.text


def test_a_cause_is_named_only_if_it_decodes_the_blocks(caplog):
    header = "slot,n_rnti,n_start_bwp,n_size_bwp,mcs,tb.mcs_table,uci.csi1_bits"
    rows = [
        [slot, 7 + user, 4 * user, 4, 8, 1 + user, 20 * (slot == 5)] for slot in range(12) for user in (0, 1)
    ]
    record(grants=log(header, rows), snr=28)
    receive(grants=log(header, [[*row[:5], 1, 0] for row in rows]))
    known, unknown = (each.message for each in caplog.records if "fail" in each.message)
    assert known.startswith("12 of the 12 blocks of RNTI 8 fail")
    assert known.endswith("decodes with tb.mcs_table = 2")
    assert unknown.startswith("1 of 12 blocks fail")
    assert "control information" in unknown
    assert "decodes with" not in unknown


@pytest.mark.parametrize(
    ("fails", "expected"),
    [
        (lambda place: place.mcs == 27, ["3333 of the 3333 blocks with MCS 27"]),
        (lambda place: place.number == 19, ["250 of the 250 blocks in each radio frame's slot 19"]),
        (lambda place: place.slot >= 3840, ["1160 of the 1160 blocks from slot 3840 to 4999"]),
        (lambda place: place.slot % 997 == 0, ["6 of 5000 blocks"]),
    ],
)
def test_failures_are_found_where_they_gather(fails, expected):
    tally = Tally()
    for index in range(5000):
        place = Place(index % 7, 27 if index % 3 else 4, index % 20, index)
        tally.add(place, int(fails(place)))
    assert list(map(str, tally.clusters(1))) == expected


def test_it_says_who_is_better_and_learns_from_the_logged_payloads():
    samples = record(slots=9)
    samples[SLOT : 2 * SLOT] += 3 * complex_normal(SLOT, 2)
    samples.tofile("site.sigmf-data")
    with Path("site.payloads.csv").open() as file:
        payloads = [row["payload"] for row in csv.DictReader(file)]
    payloads[6] = payloads[0]
    grants = log(
        "slot,crc_ok,payload", [[slot, int(slot not in (3, 4)), payloads[slot]] for slot in range(9)]
    )
    result, signs = receive(grants=grants)
    assert signs.replace("_", "x") == ".x......."
    assert (result.only_ours, result.only_theirs, result.payloads_differ) == (2, 1, 1)
    assert result.arrays["as_logged"][:, 0].tolist() == [1, -1, 1, -1, -1, 1, 0, 1, 1]
    link = bench(CELL | {"recording": {"path": "site.sigmf-meta", "grants": grants}}).link
    ((part, numbers),) = link.parts(Purpose.TRAIN, np.arange(3), known_bits=True)
    bits = part.draw_numbered(0, Purpose.TRAIN, numbers, 50).info_bits[:, 0, : part.payloads[0]]
    assert [np.packbits(each).tobytes().hex() for each in bits] == payloads[:3]


def test_a_retransmissions_logged_payload_is_learnt_from_only_if_it_is_that_block():
    header = "slot,mcs,rv,new_data"
    rows = [[slot, 24 if 2 <= slot < 8 else 4, slot % 2 * 2, 1 - slot % 2] for slot in range(10)]
    record({"channel": "awgn"}, grants=log(header, rows), snr=8)
    with Path("site.payloads.csv").open() as file:
        payloads = [row["payload"] for row in csv.DictReader(file)]
    del rows[5:7]  # which ties the fourth block's retransmission to the third block
    rows = [[*row, row[0] % 2, payloads[row[0]] * (row[0] % 2)] for row in rows]
    keys = {"path": "site.sigmf-meta", "grants": log(header + ",crc_ok,payload", rows)}
    archive = bench(CELL | {"recording": keys}).link.archive
    sent = {each.slot: np.packbits(archive.read(each)[1][0]).tobytes().hex() for each in archive.entries}
    assert sent == {0: payloads[0], 2: payloads[2], 4: "", 8: payloads[8]}


def test_throughput_counts_bits():
    record(grants=log("slot,mcs", [[slot, 27 * (slot % 2)] for slot in range(12)]), snr=30)
    site = CELL | {"recording": {"path": "site.sigmf-meta", "grants": "log.csv"}}
    (point,) = duidd.simulate(site, "lmmse ldpc:8", snr=5, frames=4).points
    assert point.bler == 0.5
    assert point.throughput == pytest.approx(272 / (272 + 6144), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "snr", "expected_db"),
    [
        ({"pusch.dmrs.additional_position": 0}, 30, 30),
        ({"pusch.n_size_bwp": 6, "pusch.transform_precoding": True}, 15, 15),
        ({"pusch.uci.csi1_bits": 40, "pusch.dc_subcarrier": 50}, 15, 15),
        ({"antennas": 32, "pusch.n_size_bwp": 2, "pusch.tb.mcs_index": 27, "channel": "rayleigh"}, -3, 12),
    ],
)
def test_the_sinr_is_near_that_of_a_known_channel(changes, snr, expected_db):
    record({"channel": "awgn"} | changes, slots=4, snr=snr, frequency_offset_hz=2e3, start_sample=333)
    result, _ = receive(overrides=changes)
    assert result.blocks == 4
    assert expected_db - 2.5 < result.arrays["sinr_db"].mean() < expected_db + 0.5


@pytest.mark.parametrize(
    ("changes", "snr"),
    [
        ({"pusch.n_size_bwp": 1}, 2),
        ({"pusch.n_size_bwp": 2, "antennas": 32}, -8),
        ({"antennas": 8, "interferers": [{"inr_db": 20}] * 2}, 0),
    ],
)
def test_a_failed_block_is_present_and_a_silent_user_is_absent(changes, snr):
    changes = changes | {"pusch.tb.mcs_index": 27}
    grants = log(
        "slot,n_rnti,dmrs.dmrs_port_set", [[slot, 1 + user, 2 * user] for slot, user in np.ndindex(20, 2)]
    )
    _, signs = receive(
        grids_of(record(changes, slots=20, snr=snr)), pattern="lmmse ldpc:1", overrides=changes, grants=grants
    )
    assert signs[::2].count("x") >= 19
    assert signs[1::2].count("_") >= 19
