"""The files of base stations: one capture from over the air, and files made as their sources describe."""

import csv
import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from support import REFERENCE, needs_reference

import duidd
from duidd.api.common import Context
from duidd.core import Request
from duidd.studies.radio.formats.opening import open_recording, recording_format
from duidd.studies.setup.scenarios import load_scenario

PATTERN, WIDTH = "lmmse ldpc:12", 8
CELL = {
    "antennas": 2,
    "carrier_hz": 0,
    "channel": {"name": "tdl", "model": "A30", "doppler_hz": 0},
    "pusch": {"carrier": {"n_size_grid": WIDTH, "n_cell_id": 51}, "dmrs": {"symbols": [2, 7, 11]}},
}


def column(path, name):
    with Path(path).open(newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def sent(grants, snr=30, **overrides):
    """The grids [slot, antenna, symbol, subcarrier] from slot 0 on, and the payloads in hexadecimal."""
    Path("sent.csv").write_text(grants)
    files = duidd.record(CELL, out="sent", grants="sent.csv", snr=snr, overrides=overrides)
    samples = np.fromfile("sent.sigmf-data", np.complex64).reshape(files.slots, 1920, -1)
    symbols = samples[:, 2:].reshape(files.slots, 14, 137, -1)[:, :, 9:]  # the first prefix is 2 longer
    grids = np.fft.fft(symbols, axis=2, norm="ortho")[:, :, np.arange(-6 * WIDTH, 6 * WIDTH)]
    return np.moveaxis(grids, 3, 1).astype(np.complex64, order="C"), column(files.payloads, "payload")


def received(*given, **settings):
    """The payloads of the good blocks."""
    duidd.receive(*given, **{"pattern": PATTERN, "out": "blocks.csv"} | settings)
    pairs = zip(column("blocks.csv", "payload"), column("blocks.csv", "crc_ok"), strict=True)
    return [payload for payload, crc_ok in pairs if crc_ok == "1"]


@needs_reference
@pytest.mark.parametrize(("radios", "least"), [(None, 16), (41, 15), ("41,51", 16)])
def test_three_slots_from_over_the_air(radios, least):
    folder = REFERENCE / "pusch" / "data_lake"
    table = pyarrow.parquet.read_table(folder / "fapi.parquet").to_pylist()
    logged = [bytes(row["pduData"]).hex() for row in table if row["CellId"] == 51]
    received(folder / "fh.parquet", grants=folder / "fapi.parquet", radios=radios, pattern=None)
    ours = list(zip(column("blocks.csv", "payload"), column("blocks.csv", "crc_ok"), logged, strict=True))
    assert all(payload == theirs for payload, crc_ok, theirs in ours if crc_ok == "1")
    assert sum(crc_ok == "1" for _, crc_ok, _ in ours) >= least


def write_lake(fh_columns=None):
    """Three slots of two layers, 10.24 s apart and unsorted. Both radios declare one of two antennas."""
    grids, payloads = sent("slot,mcs,dmrs_port_set\n4,9,0 1\n24,9,0 1\n44,9,0 1\n", antennas=4)
    fh, fapi = [], []
    for turn in (2, 0, 1):
        time = {"TsTaiNs": np.datetime64("2026-06-04", "ns") + turn * 10_240_000_000, "SFN": 391, "Slot": 4}
        for radio, antennas in ((41, slice(2, 4)), (51, slice(2))):
            grid = np.pad(grids[4 + 20 * turn, antennas], ((0, 2), (0, 0), (0, 3276 - 12 * WIDTH)))
            values = grid.view(np.float32).astype(np.float16).view(np.int16).ravel()
            fh.append(time | {"CellId": radio, "nRxAnt": 1, "fhData": values})
        grant = {"SubcarrierSpacing": 1, "rbStart": 0, "rbSize": WIDTH, "ulDmrsSymbPos": 2180, "dmrsPorts": 3}
        grant |= {"nrOfLayers": 2, "mcsTable": 0, "mcsIndex": 9, "TransformPrecoding": 0, "tbCrcFail": 0}
        fapi.append(time | grant | {"CellId": 41, "rnti": 20000, "pduData": []})
        fapi.append(time | grant | {"CellId": 51, "rnti": 1, "pduData": list(bytes.fromhex(payloads[turn]))})
    for name, rows, columns in (("fh", fh, fh_columns), ("fapi", fapi, None)):
        table = pyarrow.table({key: [row[key] for row in rows] for key in columns or rows[0]})
        pyarrow.parquet.write_table(table, f"{name}.parquet", row_group_size=4)
    return payloads


def test_a_data_lake_needs_no_scenario(cli):
    payloads = write_lake()
    cli(
        "receive",
        "fh.parquet",
        "--grants=fapi.parquet",
        "--radios=41,51",
        "--pattern",
        PATTERN,
        "--out=b.csv",
    )
    assert column("b.csv", "payload") == payloads
    assert column("b.csv", "slot") == ["0", "20480", "40960"]
    for wrong, message in (
        ("--cell=41", "the cell 51"),
        ("--radios=7", "radios 41, 51"),
        ("--datatype=ci8", "no datatype"),
    ):
        assert message in cli("receive", "fh.parquet", "--grants=fapi.parquet", wrong, status=2).err
    assert "--grants" in cli("receive", "fh.parquet", "--radios=51", status=2).err


def test_a_data_lake_as_a_scenario_carries_its_payloads():
    payloads = write_lake(["TsTaiNs", "CellId", "fhData"])
    Path("site.toml").write_text('[recording]\npath = "fh.parquet"\ngrants = "fapi.parquet"\nradios = [51]\n')
    scenario = load_scenario("site.toml")
    assert (scenario.settings.antennas, scenario.pusch.users[0].prbs) == (2, 273)
    assert load_scenario(scenario.describe()).describe() == scenario.describe()
    grids, schedule = open_recording(scenario.recording.path, scenario.recording, scenario)
    logged = [np.packbits(schedule.at(index)[0][0].logged_payload).tobytes().hex() for index in grids.indices]
    assert logged == payloads
    assert duidd.simulate("site.toml", PATTERN, track=False).points[0].block_errors == 0


def srsran_log(grids, payloads, is_debug):
    """Two slots across the wrap of the frames, the first with control information. A PRACH lies between."""
    lines, dump = ["2026-03-08T19:14:50.000000 [GNB     ] [I] Built in Release mode"], io.BytesIO()
    details = "bwp=[0, 8) oack={} ocsi1=0 part2=entries=[] alpha=1.0 betas=[5.0, 0.0, 0.0] tcr=0.478515625 "
    details += (
        "new_data=true n_id=51 dmrs_mask={{2, 7, 11}} n_scr_id=51 n_scid=false lbrm=3168bytes ports=0 1"
    )
    for turn, (slot, label, ack) in enumerate([(19, "1023.19", " ack=0110"), (27, "     0.7", "")]):
        head = f"2026-03-08T19:14:54.7{turn}8749 [PHY     ] [I] [{label}]"
        lines.append(f"{head} RX_SYMBOL: sector=0 offset={dump.tell() // 8} size={grids[slot].size}")
        dump.write(grids[slot].tobytes() + bytes(8 * 139))
        size = len(payloads[turn]) // 2
        lines.append(f"{head} PUCCH: rnti=0x4601 format=1 prb1=0 symb=[0, 14) ack=1")
        lines.append(
            f"{head} PUSCH: rnti=0x4601 h_id={turn} prb=[3, 6) symb=[0, 14) "
            f"mod=16QAM rv=0 tbs={size} crc=OK{ack}"
        )
        if is_debug:
            lines.append("  " + details.format(len(ack[5:])))
            octets = bytes.fromhex(payloads[turn])
            lines += [
                f"    {place:04x}: {octets[place : place + 16].hex(' ')}" for place in range(0, size, 16)
            ]
    Path("gnb.log").write_text("\n".join(lines) + "\n")
    Path("iq.bin").write_bytes(dump.getvalue())


def test_srsrans_log_and_its_dump():
    rows = "slot,rnti,n_start_bwp,n_size_bwp,mcs,ack_bits\n19,0x4601,3,3,13,4\n27,0x4601,3,3,13,0\n"
    beta = {"pusch.uci.beta_ack": 5}
    grids, payloads = sent(rows, **beta)
    srsran_log(grids, payloads, is_debug=True)
    assert received("iq.bin", grants="gnb.log") == payloads
    scenario = load_scenario({"recording": {"path": "iq.bin", "grants": "gnb.log"}})
    _, schedule = open_recording(scenario.recording.path, scenario.recording, scenario)
    assert np.packbits(schedule.at(8)[0][0].logged_payload).tobytes().hex() == payloads[1]

    srsran_log(grids, payloads, is_debug=False)
    assert received(CELL, "iq.bin", grants="gnb.log", overrides=beta) == payloads
    assert received(CELL, "sent.sigmf-meta", grants="gnb.log", overrides=beta) == payloads
    with pytest.raises(duidd.InputError, match="not at the debug level"):
        received("iq.bin", grants="gnb.log")


def write_sigmf(name, values, captures, **more):
    np.asarray(values, np.complex64).tofile(f"{name}.sigmf-data")
    head = {"core:datatype": "cf32_le", "core:sample_rate": 3.84e6} | more.pop("head", {})
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": head, "captures": captures} | more))


@pytest.mark.parametrize("groups", [1, 2])
def test_openairinterfaces_records_get_their_pilots_back(groups):
    rows = "slot,n_start_bwp,n_size_bwp,mcs,symbol_allocation\n8,2,6,9,0 13\n18,0,5,9,0 13\n"
    cell = {"antennas": 1, "channel": "awgn", "pusch.dmrs.num_cdm_groups_without_data": groups}
    grids, payloads = sent(rows, snr=8, **cell)
    clean, _ = sent(rows, snr=90, **cell)
    Path("records").mkdir()
    for record, (slot, start, size) in enumerate([(8, 2, 6), (18, 0, 5)]):
        grid, exact = (each[slot, 0, :13, 12 * start : 12 * (start + size)] for each in (grids, clean))
        extracted, pilots, estimate, at = grid.copy(), 0 * grid, 0 * grid, np.s_[[2, 7, 11], ::2]
        turn = np.exp(1j * np.angle(-np.mean(exact[at] ** 4)) / 4)  # the pilots are QPSK, but for the channel
        pilots[at] = 23170 * (np.sign((exact[at] / turn).real) + 1j * np.sign((exact[at] / turn).imag))
        estimate[at] = (grid[at] * pilots[at].conj() / 32768).reshape(3, -1, 2).mean(2).repeat(2, axis=1)
        extracted[at[0]] = np.pad(grid[at[0], 1::2], ((0, 0), (0, 6 * size))) * (groups == 1)
        detail = {"cell_id": 51, "frame": 916, "slot": slot, "rnti": 1, "subcarrier_spacing": 30000}
        detail |= {"pusch:mcs": 9, "pusch:mcs_table_index": 0, "pusch:num_layer": 1, "pusch:start_prb": start}
        detail |= {"pusch:num_prb": size, "pusch:start_ofdm_symbol": 0, "pusch:num_ofdm_symbols": 13}
        detail |= {"pusch:transform_precoding": "disabled", "pusch_dmrs:ofdm_symbol_idx": [2, 7, 11]}
        note = {"system_components:transmitter": [{"signal:detail": {"5gnr": detail}}]}
        capture = {
            "serialization:counts": [12 * size, 13],
            "serialization:scheme": ["subcarriers", "ofdm_symbols"],
        }
        capture["core:datetime"] = f"2026_04_21T14:14:07.0{record}8279596"
        streams = {"tx-pilots-fd-data": pilots, "raw-ce-fd-data": estimate, "rx-fd-data": extracted}
        for name, values in streams.items():
            write_sigmf(f"records/{name}-rec-{record}-{len(name)}", values, [capture], annotations=[note])
    names = [{"name": f"/elsewhere/{name}-rec-1-{len(name)}"} for name in streams]
    Path("records/1.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": names}}))
    assert received("records", pattern=None) == payloads
    assert recording_format(Request((Path("records"),))).open().n0.mean() == pytest.approx(10**-0.8, rel=0.35)
    assert received("records/1.sigmf-collection") == payloads[1:]
    assert received("records/rx-fd-data-rec-0-10.sigmf-meta") == payloads[:1]
    Path("records/raw-ce-fd-data-rec-0-14.sigmf-meta").unlink()
    with pytest.raises(duidd.InputError, match="lacks its DMRS"):
        received("records")


def test_sigmfs_times_and_folders():
    def runs(path):
        return recording_format(Request((Path(path),), antennas=1)).open().runs

    def at(seconds, start=0):
        return {"core:sample_start": start, "core:datetime": f"2026-01-01T00:00:{seconds}Z"}

    for second, start in (
        ("00.012000", 46_080),
        ("00.002100", 7680),
        ("01", 7680),
    ):  # a gap, jitter, rounding
        write_sigmf("a", np.ones(10_000), [at("00.000000"), at(second, 7680)])
        assert runs("a.sigmf-meta") == [range(7680), range(start, start + 2320)]
    with tarfile.open("site.sigmf", "w") as archive:
        for folder, size, time in (("late", 50, "00.010000"), ("soon", 70, "00.000000")):
            Path(folder).mkdir()
            write_sigmf(f"{folder}/rx", np.ones(size), [at(time)])
            archive.add(folder)
    assert runs("site.sigmf") == [range(70), range(38_400, 38_450)]


def test_a_generators_redundancy_versions_need_no_log():
    versions = {"pusch.rv_sequence": [0, 2, 3, 1], "pusch.tb.mcs_index": 20}
    files = duidd.record(CELL, out="site", slots=6, snr=35, overrides=versions)
    payloads = column(files.payloads, "payload")
    assert (column(files.grants, "rv"), len(set(payloads))) == (list("023102"), 2)
    assert received(CELL, files.out, overrides=versions) == payloads


def test_formats_of_ones_own_are_read_and_checked(cli):
    grids, payloads = sent("slot,mcs\n3,9\n")
    plugins = [
        duidd.plugins_new(kind, name).module for kind, name in (("recording", "mine"), ("log", "lines"))
    ]
    Path("site.mine").write_bytes(np.array([2, 12 * WIDTH, 7, 3], "<u2").tobytes() + grids[3].tobytes())
    Path("log.jsonl").write_text('{"frame": 7, "slot": 3, "pci": 51, "mcs": 9, "dmrs.symbols": [2, 7, 11]}\n')
    assert received("site.mine", grants="log.jsonl", plugins=plugins) == payloads
    site = {"recording": {"path": "site.mine", "grants": "log.jsonl"}}
    before = Context({}).bench(site).link_stamp
    Path(plugins[1]).write_text(
        Path(plugins[1]).read_text().replace("enumerate(file, 1)", "enumerate(file, 2)")
    )
    assert Context({"plugins": plugins}).bench(site).link_stamp != before
    assert duidd.plugins_check("lines", overrides={"path": "log.jsonl"}).passed

    class Greedy(duidd.core.LogFormat):
        name, recognises, rows = "greedy", lambda self: True, lambda self: [duidd.core.LogRow(1, {"slot": 0})]

    report = duidd.plugins_check(Greedy, overrides={"path": "log.jsonl"})
    assert [check.check for check in report.checks if not check.passed] == ["leaves_others"]
    for each in (each for each in duidd.plugins_list().plugins if each.kind in ("recording", "log")):
        assert duidd.plugins_check(each.name).passed, each.name
