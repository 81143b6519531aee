"""Logs as base stations and people write them, each held to the same grants in the manual's own spelling."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import duidd
from duidd.core.interfaces.recording import SlotTime
from duidd.studies.radio.grants.counting import unwrapped
from duidd.studies.radio.grants.log import open_log
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.setup.scenarios import load_scenario

CELL = {"antennas": 2, "pusch": {"n_size_bwp": 6, "carrier": {"n_size_grid": 24}, "tb": {"mcs_index": 20}}}


def schedule(text, **overrides):
    Path("log.csv").write_text(text, encoding="utf-8")
    return Schedule(load_scenario(CELL, overrides), open_log(Path("log.csv")))


def grants(text, **overrides):
    found = schedule(text, **overrides)
    return [grant for slot in found.slots for grant in itertools.chain(*found.at(slot))]


def one(columns):
    cells = ",".join(f'"{each}"' for each in columns.values())
    (grant,) = grants(f"slot,{','.join(columns)}\n0,{cells}\n")
    return grant


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"BWPStart": 2, "rbStart": 3, "rbSize": 4}, {"n_start_bwp": 5, "n_size_bwp": 4}),
        ({"bwp": "[2, 24)", "prb": "[3, 7)"}, {"n_start_bwp": 5, "n_size_bwp": 4}),
        ({"resourceAlloc": 0, "rbBitmap": "[224, 1]", "BWPStart": -1}, {"n_start_bwp": 5, "n_size_bwp": 4}),
        ({"StartSymbolIndex": 0, "NrOfSymbols": 13}, {"symbol_allocation": "0 13"}),
        ({"ulDmrsSymbPos": 2180, "dmrsPorts": 5}, {"dmrs.symbols": "2 7 11", "dmrs_port_set": "0 2"}),
        ({"dmrs_mask": "00100001000100", "n_scid": "true"}, {"dmrs.symbols": "2 7 11", "dmrs.n_scid": 1}),
        ({"dmrs_mask": "100001000100"}, {"dmrs.symbols": "{2, 7, 11}"}),
        ({"mcsTable": 1, "mcsIndex": 9, "dmrsConfigType": 1}, {"mcs_table": 2, "mcs": 9, "config_type": 2}),
        ({"qam_mod_order": 4, "mcs_table": 1, "mcs_index": 9}, {"mcs_table": 2, "mcs": 9}),
        ({"qamModOrder": 8, "targetCodeRate": 6825}, {"mcs_table": 2, "mcs": 20}),
        ({"qamModOrder": 2, "targetCodeRate": 300}, {"mcs_table": 3, "mcs": 0}),
        ({"mod": "16QAM", "tcr": 0.478515625}, {"mcs": 13}),
        ({"modulation": "QAM16", "code rate": "490/1024"}, {"mcs": 13}),
        ({"mod": "16QAM", "tbs": 225}, {"mcs": 13}),
        ({"mod": "16QAM", "tbs": 1800}, {"mcs": 13}),
        ({"n_id": 7, "n_scr_id": 8}, {"tb.n_id": 7, "dmrs.n_id": 8}),
        ({"dc_position": "optional(30)"}, {"dc_subcarrier": 30}),
        ({"TransformPrecoding": 0, "puschIdentity": 9}, {"transform_precoding": "true", "dmrs.n_id": 9}),
        ({"TransformPrecoding": 0, "tbCrcFail": 0, "txDirectCurrentLocation": 3300}, {"rv": 0}),
        (
            {"harqAckBitLength": 2, "betaOffsetHarqAck": 5, "betaOffsetCsi1": 13, "AlphaScaling": 1},
            {"uci.ack_bits": 2, "uci.beta_ack": 5, "uci.beta_csi1": 6.25, "uci.scaling": 0.65},
        ),
        ({"oack": 2, "alpha": 0.0, "betas": "[5.0, 0.0, 0.0]"}, {"ack_bits": 2, "beta_ack": 5}),
    ],
)  # fmt: skip
def test_other_names_give_the_same_grant(theirs, ours):
    found, meant = one(theirs), one(ours)
    assert (found.user, found.payload) == (meant.user, meant.payload)


def test_a_size_or_a_rate_that_no_mcs_gives():
    assert one({"TBSize": 300}).payload.size == one({"tbs": 300}).payload.size == 2400
    assert one({"tbs": 2400}).payload.size == one({"tb_size": 2400}).payload.size == 2400
    assert one({"mod": "QPSK", "tcr": 0.4}).payload[:2] == (768, 0.4)  # TS 38.214: 748.8 → 744 → 768


@pytest.mark.parametrize(
    ("text", "slots", "labels"),
    [
        ("slot\n1023.18\n1023.19\n0.0\n0.10\n", [18, 19, 20, 30], "1023.18 1023.19 0.0 0.10"),
        ("Slot,SFN\n19,1023\n3,1\n7,0\n", [19, 27, 43], "1023.19 0.7 1.3"),
        ("slot,sfn,time_s\n3,5,100\n3,5,110.3\n", [3, 20483], "5.3 5.3"),
        ("slot\n7\n19\n7\n8\n", [7, 19, 27, 28], "7 19 7 8"),
        ("slot,rbStart\n19,0\n3,0\n", [19, 23], "19 3"),
        ("slot\n3.0\n25.0\n7\n", [3, 7, 25], "3 7 25"),
        ("slot,rnti,n_start_bwp\n0,1,0\n1,1,0\n0,2,3\n1,2,3\n", [0, 1], "0 1"),  # sorted by user
    ],
)
def test_frames_and_slots(text, slots, labels):
    found = schedule(text)
    assert (found.slots, list(map(found.label, found.slots))) == (slots, labels.split())


def test_unwrapping_undoes_wrapping():
    rng = np.random.default_rng(0)
    for longest, has_clock in ((10_000, False), (200_000, True)):
        counts = np.cumsum(rng.integers(0, longest, 200))
        clock = np.sort(counts / 2000 + rng.uniform(0, 1, 200))
        order = rng.permutation(200) if has_clock else np.arange(200)
        times = [
            SlotTime(counts[n] % 20, counts[n] // 20 % 1024, clock[n] if has_clock else None) for n in order
        ]
        assert len(set(unwrapped(times, 20) - counts[order])) == 1


@pytest.mark.parametrize(
    ("name", "flags"),
    [("new_data", "101100"), ("newDataIndicator", "101100"), ("ndi", "001000"), ("new_data", "110111"),
     ("remark", "------")],
)  # fmt: skip
def test_new_data_as_a_flag_toggling_or_missing(name, flags):
    rows = "".join(
        f"{slot},{rv},{flag}\n" for slot, (rv, flag) in enumerate(zip("020023", flags, strict=True))
    )
    assert [grant.block for grant in grants(f"slot,rv,{name}\n{rows}")] == [2, 2, 4, 5, 5, 5]


def test_what_else_tells_of_retransmissions():
    assert [each.block for each in grants("slot,new_data\n0,1\n1,0\n2,1\n3,0\n")] == [2, 2, 4, 4]
    assert [each.block for each in grants("slot,mcs\n0,20\n1,31\n")] == [2, 2]
    assert [each.block for each in grants("slot,rv,TBSize\n0,0,300\n1,2,300\n2,3,200\n")] == [2, 2, 4]


def test_a_doubled_row_counts_once_unless_it_is_another_users(caplog):
    text = "slot,mcs,rv,ndi\n0,9,0,1\n0,9,0,1\n21,9,2,1\n0,9,0,1\n"
    assert [(grant.line, grant.block) for grant in grants(text)] == [(2, 2), (4, 2)]
    assert "2 rows from line 3 on: they repeat" in caplog.text
    users = [{"dmrs": {"dmrs_port_set": [port]}} for port in (0, 2)]
    two = load_scenario(CELL | {"pusch": CELL["pusch"] | {"users": users}}, {})
    assert [grant.line for grant in Schedule(two, open_log(Path("log.csv"))).at(0)[0]] == [2, 3]


def test_the_limited_buffer_follows_the_cell_and_not_the_grant():
    wide = {"pusch.carrier.n_size_grid": None, "pusch.n_size_bwp": 106, "pusch.tb.lbrm_layers": 1}
    assert grants("slot,n_size_bwp\n0,30\n", **wide)[0].payload.limit == 92_200


def test_a_title_other_columns_and_the_base_stations_results(caplog):
    caplog.set_level("INFO", "duidd")
    text = "Cell 7, uplink\n\nSlot;tb_bits;CRC;payload;remark;[bold]x\n"
    text += "0;24;OK;00ff81;“a” b;=1+1\n1;24;KO;00ff81;;\nTotal;48;;;;\n"
    good, bad = grants(text)
    assert (good.line, good.logged_crc_ok, bad.logged_crc_ok, bad.logged_payload) == (4, True, False, None)
    assert "".join(map(str, good.logged_payload)) == "000000001111111110000001"
    assert caplog.text.count("passed over: 'remark', '[bold]x'") == 1


def test_what_cannot_be_decoded_is_left_out_and_named(caplog):
    assert len(grants("slot,pduBitmap,FrequencyHopping\n0,1,0\n1,2,0\n2,5,0\n3,1,1\n4,3,0\n")) == 2
    for words in ("line 3 on: left out", "PT-RS", "frequency hopping", "control information"):
        assert words in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,n_size_bpw\n0,3\n", "did you mean 'n_size_bwp'"),
        ("slot,dmrs.colour\n0,3\n", "unknown column"),
        ("slot,rnti,n_rnti\n0,3,3\n", "twice"),
        ("slot,mcs\n0,3\n0,4\n", "line 3, in one slot with line 2: two users have the same DMRS port 0"),
        ("time,rnti\n0,3\n", "must name 'slot'"),
        ("slot\n690.27\n", "line 2: a frame has no slot 27"),
        ("slot,CellId\n0,3\n0,4\n", "cells 3, 4; choose with --cell"),
        ("slot,mod\n0,QPSK\n", "line 2: a modulation needs"),
        ("slot,ulDmrsSymbPos\n0,x\n", "line 2: ulDmrsSymbPos = 'x'"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(duidd.InputError, match=message):
        schedule(text)
