"""From a radio's file and a scheduler's log to transport blocks."""

import csv
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from radio import through_a_radio
from support import complex_normal

import duidd
from duidd.core.nr.mcs import limited_buffer_size
from duidd.studies.radio import recorder
from duidd.studies.radio.reports import outputs
from duidd.studies.radio.reports.summary import Summary

PATTERN, RATE = "refine lmmse ldpc:6 refine mmse_pic ldpc:6", 3.84e6
CELL = {
    "antennas": 2,
    "channel": {"name": "tdl", "model": "A30", "doppler_hz": 10},
    "pusch": {
        "carrier": {"n_size_grid": 8, "n_cell_id": 77},
        "dmrs": {"additional_position": 1},
        "tb": {"mcs_index": 9},
    },
}
GRANTS = """slot,n_rnti,n_start_bwp,n_size_bwp,tb.mcs_index,dmrs.dmrs_port_set
0,0x4601,0,3,4,0
0,17922,3,5,16,0
2,17921,1,6,5,0
2,17923,1,6,11,2
5,17922,0,8,20,1
"""


def record(overrides=(), **settings):
    """The samples [sample, antenna], and the payloads."""
    files = duidd.record(CELL, out="site.sigmf-meta", overrides=dict(overrides), **settings)
    return np.fromfile("site.sigmf-data", np.complex64).reshape(-1, 2), column(files.payloads, "payload")


def column(path, name):
    with Path(path).open(newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def receive(capture="site.sigmf-meta", **settings):
    return duidd.receive(CELL, capture, PATTERN, **{"out": "blocks.csv"} | settings)


@pytest.mark.parametrize(("offset_hz", "drift_ppm"), [(8e3, 20), (-14e3, -20)])
def test_it_finds_the_slots_and_follows_the_clock(offset_hz, drift_ppm):
    """Over these slots the clock gains more than a prefix."""
    samples, sent = record({"pusch.carrier.slot_number": 13}, slots=300, snr=22)
    through_a_radio(samples[700:], RATE, offset_hz, drift_ppm).tofile("site.ci16")
    result = receive("site.ci16", sample_rate=RATE)
    assert (result.start_sample, result.first_slot) == (pytest.approx(1220, abs=2), 14)
    assert result.frequency_offset_hz == pytest.approx(offset_hz, abs=20)
    assert np.mean(np.array(column("blocks.csv", "payload")) == sent[1:]) > 0.99


def test_a_poor_radio_costs_next_to_nothing_on_the_waterfall():
    samples, _ = record(slots=200, snr=1)
    clean = receive(start_sample=0)
    through_a_radio(np.pad(samples, ((333, 50), (0, 0))), RATE).tofile("site.ci16")
    poor = receive("site.ci16", sample_rate=RATE)
    assert poor.frames == clean.frames
    assert 10 < clean.crc_failures < 150
    assert poor.crc_failures + poor.absent <= 1.15 * (clean.crc_failures + clean.absent) + 2


def test_grants_change_and_silent_users_are_absent():
    Path("grants.csv").write_text(GRANTS)
    _, sent = record(grants="grants.csv", snr=30, start_sample=411)
    Path("log.csv").write_text(GRANTS + "3,5,0,8,9,0\n5,6,0,8,9,2\n")
    result = receive(grants="log.csv", plot="site.png")
    assert (result.blocks, result.crc_failures, result.absent) == (5, 0, 2)
    assert [each for each in column("blocks.csv", "payload") if each] == sent
    assert column("blocks.csv", "present") == list("1111010")
    assert Path("site.png").stat().st_size > 10_000


@pytest.mark.parametrize("limited", [{}, {"pusch.tb.tbs_lbrm": 6000}])
def test_retransmissions_are_combined(limited):
    """The second transmission has other resource blocks, and neither decodes alone."""
    rows = "slot,n_size_bwp,tb.mcs_index,rv,harq_process,new_data\n0,8,22,0,3,1\n1,8,2,0,4,1\n2,7,22,2,3,{}\n"
    Path("grants.csv").write_text(rows.format(0))
    _, sent = record(limited | {"channel": "awgn"}, grants="grants.csv", snr=11)
    assert sent[0] == sent[2]
    receive(grants="grants.csv", overrides=limited)
    assert column("blocks.csv", "crc_ok") == list("011")
    assert column("blocks.csv", "payload")[2] == sent[0]
    Path("grants.csv").write_text(rows.format(1))
    receive(grants="grants.csv", overrides=limited)
    assert column("blocks.csv", "crc_ok") == list("010")


def test_the_limited_buffers_size():
    """TS 38.212 §5.4.2.1 for 273 resource blocks: NR's largest transport blocks at 256-QAM."""
    assert [limited_buffer_size(273, layers, 2) for layers in (1, 4)] == [319_784, 1_277_992]


def test_noise_alone_passes_no_crc():
    complex_normal(1920 * 100, 2).astype(np.complex64).tofile("noise.cf32")
    small = {"pusch.n_size_bwp": 1, "pusch.tb.mcs_index": 0}
    result = receive("noise.cf32", sample_rate=RATE, start_sample=0, overrides=small)
    assert (result.blocks, result.absent, result.arrays["crc_ok"].any()) == (0, 100, False)
    with pytest.raises(duidd.InputError, match=r"no slot was found.*cell 77"):
        receive("noise.cf32", sample_rate=RATE)


@pytest.mark.parametrize(
    ("change", "settings", "advice"),
    [
        (np.conj, {}, "I and Q exchanged"),
        (np.copy, {"overrides": {"pusch.carrier.n_cell_id": 3}}, "n_cell_id = 77"),
        (np.copy, {"sample_rate": 2 * RATE}, "sample rate of 3,840,000"),
    ],
)
def test_it_says_what_would_match(change, settings, advice):
    change(record(slots=10)[0]).tofile("site.cf32")
    with pytest.raises(duidd.InputError, match=advice):
        receive("site.cf32", **{"sample_rate": RATE} | settings)


def test_it_says_why_blocks_fail(cli):
    record(slots=6)
    Path("cell.toml").write_text(
        "antennas = 2\n[pusch]\nn_rnti = 9\ntb.mcs_index = 9\ndmrs.additional_position = 1\ncarrier = "
        "{n_size_grid = 8, n_cell_id = 77}\n"
    )
    said = cli("receive", "cell.toml", "site.sigmf-meta", f"--pattern={PATTERN}").err
    assert "decodes with n_rnti = 1" in said


def test_one_noisy_antenna():
    samples, sent = record(slots=12, snr=25)
    samples[:, 1] += 10 * complex_normal(len(samples))
    samples.tofile("site.sigmf-data")
    receive()
    assert np.mean(np.array(column("blocks.csv", "payload")) == sent) > 0.8


@pytest.mark.parametrize("datatype", ["cu8", "ci16_be", "cf64_le", "cu32_le"])
def test_datatypes_in_a_pair_and_in_an_archive(datatype):
    files = duidd.record(CELL, out="site", slots=3, snr=25, datatype=datatype)
    sigmf = pytest.importorskip("sigmf")
    sigmf.sigmffile.fromfile(files.out).validate()
    with tarfile.open("site.sigmf", "w") as archive:
        for ending in ("meta", "data"):
            archive.add(f"site.sigmf-{ending}", f"site/site.sigmf-{ending}")
    for name in ("site.sigmf-data", "site.sigmf"):
        receive(name)
        assert column("blocks.csv", "payload") == column(files.payloads, "payload")


def test_segments_with_headers_and_a_gap():
    samples, sent = record(slots=9, snr=25)
    meta = json.loads(Path("site.sigmf-meta").read_text())
    first = meta["captures"][0] | {"core:header_bytes": 6, "core:global_index": 0}
    meta["captures"] = [first, first | {"core:sample_start": 3 * 1920, "core:global_index": 5 * 1920}]
    Path("site.sigmf-meta").write_text(json.dumps(meta))
    parts = samples[: 3 * 1920], samples[5 * 1920 :]
    Path("site.sigmf-data").write_bytes(b"".join(b"header" + part.tobytes() for part in parts))
    receive()
    assert column("blocks.csv", "slot") == list("0125678")
    assert column("blocks.csv", "payload") == sent[:3] + sent[5:]


def test_faults_name_their_place_and_keep_what_came_before():
    samples, sent = record(slots=120, snr=25)
    samples[1920 * 110 + 5, 1] = np.nan
    samples.tofile("site.sigmf-data")
    with pytest.raises(duidd.InputError, match="211,205"):
        receive()
    assert column("blocks.csv", "payload")[:100] == sent[:100]
    Path("grants.csv").write_text("slot,n_start_bwp,n_size_bwp\n0,0,8\n1,4,8\n")
    with pytest.raises(duidd.InputError, match=r"grants.csv, line 3.*carrier of 8"):
        receive(grants="grants.csv")
    Path("grants.csv").write_text("# a comment\nslot,n_size_bwp\n0,8\n#N/A,8\n")
    with pytest.raises(duidd.InputError, match="line 4: slot = '#N/A'"):
        receive(grants="grants.csv")


def stored_crcs(path):
    if path.endswith(".csv"):
        return [each == "1" for each in column(path, "crc_ok")]
    stored = np.load(path) if path.endswith(".npz") else pytest.importorskip("h5py").File(path)
    assert len(stored["user1.payload"]) == len(stored["crc_ok"])
    return np.array(stored["crc_ok"])[:, 0].tolist()


@pytest.mark.parametrize(
    ("kind", "in_memory", "stop"),
    [
        ("csv", 1e9, KeyboardInterrupt),
        ("npz", 1e9, MemoryError),
        ("npz", 0, KeyboardInterrupt),
        ("h5", 0, duidd.InputError),
    ],
)
def test_a_stop_keeps_what_was_decoded_and_never_replaces_a_whole_output(
    monkeypatch, caplog, kind, in_memory, stop
):
    record(slots=24, snr=25)
    monkeypatch.setattr(outputs, "_IN_MEMORY_BYTES", in_memory)
    receive(out=f"whole.{kind}")
    whole = Path(f"whole.{kind}").read_bytes()

    def stop_at_slot_16(self, decoded):
        if decoded.slot.index == 16:
            raise stop("stopped")

    monkeypatch.setattr(Summary, "add", stop_at_slot_16)
    for out, part in (("new", "new"), ("whole", "whole.partial")):
        with pytest.raises(stop):
            receive(out=f"{out}.{kind}")
        assert stored_crcs(f"{part}.{kind}") == [True] * 16
        assert f"{part}.{kind} has the 16 frames" in caplog.text
    assert Path(f"whole.{kind}").read_bytes() == whole
    assert stored_crcs(f"whole.{kind}") == [True] * 24


def test_a_stopped_record_leaves_the_earlier_one(monkeypatch):
    def files():
        return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    def stop(rows):
        raise KeyboardInterrupt

    record(slots=3)
    before = files()
    monkeypatch.setattr(recorder, "_as_csv", stop)  # after the samples and their description are written
    with pytest.raises(KeyboardInterrupt):
        record(slots=2, seed=1)
    assert files() == before


@pytest.mark.parametrize(
    ("changes", "snr"),
    [
        ({"pusch.n_size_bwp": 1, "channel.model": "C300"}, 28),
        ({"pusch.n_size_bwp": 2, "antennas": 32}, 0),
        ({"antennas": 8, "interferers": [{"inr_db": 20}] * 2}, 8),
    ],
)
def test_a_block_that_decodes_is_present_however_little_its_pilots_show(changes, snr):
    files = duidd.record(CELL, out="site", overrides=changes, slots=16, snr=snr)
    result = duidd.receive(CELL, files.out, overrides=changes, out="blocks.csv")
    assert result.absent == 0
    assert column("blocks.csv", "payload") == column(files.payloads, "payload")


def test_blocks_that_fail_beside_strong_interferers_are_not_taken_for_leakage():
    users = [{"n_rnti": 100 + port, "dmrs": {"dmrs_port_set": [port]}} for port in (0, 2)]
    cell = CELL | {
        "antennas": 8,
        "interferers": [{"inr_db": 20}] * 2,
        "pusch": CELL["pusch"] | {"users": users},
    }
    files = duidd.record(cell, out="site", slots=8, snr=5)
    result = duidd.receive(cell, files.out, "lmmse ldpc:1", start_sample=0)
    assert result.crc_failures > 8
    assert result.absent == 0


def test_a_silent_user_does_not_get_anothers_block_from_its_leakage():
    """Both have one RNTI and one CDM group, and the delay leaks one port into the other."""
    Path("log.csv").write_text("slot,dmrs.dmrs_port_set\n" + "".join(f"{n},0\n{n},1\n" for n in range(8)))
    _, sent = record({"channel.model": "C300"}, slots=8, snr=45)
    receive(grants="log.csv")
    assert column("blocks.csv", "payload")[::2] == sent
    assert column("blocks.csv", "crc_ok")[1::2] == ["0"] * 8


def test_threads_and_engines_agree():
    record(slots=20, snr=3)
    one, other = (receive(threads=threads).arrays for threads in (1, 3))
    assert all(np.array_equal(one[name], other[name], equal_nan=True) for name in one)
    record(slots=2, snr=20)
    assert receive(engine="tensorflow").arrays["crc_ok"].all()
