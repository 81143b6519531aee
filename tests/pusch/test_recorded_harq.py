"""HARQ in `receive`, where logs are faulty and transmissions are missing."""

from pathlib import Path

import numpy as np
import pytest
from radio import signs_of_blocks
from support import bench, complex_normal

import duidd
from duidd.studies.radio.decoding.agreement import DECODED, GUESSED, bears_out, signs_of

PATTERN, VERSIONS = "refine lmmse ldpc:6 refine mmse_pic ldpc:6", (0, 2, 3, 1)
CELL = {
    "antennas": 2,
    "channel": "awgn",
    "pusch": {"n_size_bwp": 4, "dmrs": {"additional_position": 1}},
}
HEADER = "slot,n_rnti,dmrs.dmrs_port_set,mcs,rv,harq_process,new_data\n"


def row(slot, mcs, transmission, process=0, user=0):
    return [slot, 7 + user, 2 * user, mcs, VERSIONS[transmission], process, int(transmission == 0)]


def as_log(name, rows):
    Path(name).write_text(HEADER + "".join(",".join(map(str, each)) + "\n" for each in rows))
    return name


def outcome(rows, logged, snr, missed=()):
    files = duidd.record(CELL, out="site", grants=as_log("sent.csv", rows), snr=snr)
    samples = np.fromfile("site.sigmf-data", np.complex64).reshape(files.slots, -1)
    for slot in missed:
        samples[slot] = 10 ** (-snr / 20) * complex_normal(samples.shape[1], seed=slot)
    samples.tofile("site.sigmf-data")
    settings = {"grants": as_log("log.csv", logged), "start_sample": 0}
    duidd.receive(CELL, files.out, PATTERN, out="blocks.csv", **settings)
    return "".join(signs_of_blocks("blocks.csv", files.payloads, missed).values())


@pytest.mark.parametrize(
    ("snr", "missed", "expected"),
    [
        (20, [], "........"),  # the versions 2 and 1 never decode alone at this rate
        (20, [0, 5], "_x..._.."),
        (8, [], "x...x..."),
        (8, [1, 4], "x_.._x.."),
    ],
)
def test_a_missed_transmission_is_absent_and_leaves_the_buffer_as_it_was(snr, missed, expected):
    rows = [row(slot, 16, slot % 4) for slot in range(8)] + [row(8, 0, 0)]
    assert outcome(rows, rows, snr, missed) == expected + "."


@pytest.mark.parametrize(
    ("snr", "second_mcs", "expected"),
    [
        (20, 16, ".x.."),  # the earlier block has passed
        (8, 16, "xxxx"),  # it never has, and spoils the buffer
        (20, 9, ".x.x"),  # it has another size, so only what decodes alone is found
    ],
)
def test_a_block_whose_first_row_is_lost_is_never_the_block_before_it(snr, second_mcs, expected):
    rows = [row(0, 0, 0), row(1, 16, 0)] + [row(2 + each, second_mcs, each) for each in range(4)]
    signs = outcome(rows, rows[:2] + rows[3:], snr)[1:]
    assert "W" not in signs
    assert all(found == "." for found, sign in zip(signs, expected, strict=True) if sign == ".")


def test_a_flag_that_fails_to_toggle_loses_no_block_that_decodes_alone():
    rows = [row(slot, mcs, 0) for slot, mcs in enumerate((16, 16, 9, 9, 16))]
    assert outcome(rows, [[*each[:-1], 0] for each in rows], 20) == "....."


def test_a_payload_that_differs_in_one_bit_is_not_borne_out():
    """Two of its three code blocks hardly change, so the correlation alone would pass it."""
    link = bench(CELL, **{"pusch.n_size_bwp": 60, "pusch.tb.mcs_index": 16}).link
    (transport,), random = link.blocks, np.random.default_rng(0)
    payload = random.normal(size=transport.size)
    signs = signs_of(transport, payload)
    llr = 2 * (signs + 0.5 * random.normal(size=signs.shape)) / 0.5**2
    payload[1000] *= -1
    assert transport.count == 3
    assert bears_out(llr, signs, GUESSED)
    assert not bears_out(llr, signs_of(transport, payload), DECODED)
