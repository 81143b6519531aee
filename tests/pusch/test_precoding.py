"""Transform precoding: the whole slot against a plain transmitter, and then through the receivers."""

import functools

import numpy as np
import pytest
from slots import TDL, coded_places
from support import bench, draw, history, relative_error

import duidd
from duidd.core.air.transmit import received, sent_grid
from duidd.core.link.link import encoded
from duidd.core.link.uplink import mother_code, payload_of
from duidd.core.nr.low_papr import base_sequence
from duidd.core.nr.sequences import gold
from duidd.core.nr.transport import TransportBlock
from duidd.plugins.codes.nr import NrLdpc

LOOP = "lmmse ldpc:4 extrinsic refine mmse_pic ldpc:6"
SHARED = {  # a π/2-BPSK user, a precoded 16-QAM one with control information, and a CP-OFDM one
    "antennas": 4,
    "csi": "ls",
    "channel": TDL,
    "pusch": {
        "n_size_bwp": 3,
        "dc_subcarrier": 18,
        "dmrs": {"additional_position": 1, "group_hopping": True},
        "users": [
            {"transform_precoding": True, "tb": {"mcs_index": 1, "pi2bpsk": True}, "uci": {"ack_bits": 1}},
            {
                "transform_precoding": True,
                "n_rnti": 2,
                "dmrs": {"dmrs_port_set": [1]},
                "uci": {"csi1_bits": 4},
            },
            {"n_rnti": 3, "dmrs": {"dmrs_port_set": [2]}, "tb": {"mcs_index": 5}},
        ],
    },
}


def symbols_of(bits, order):
    """TS 38.211 §5.1.1, §5.1.3 and §5.1.4."""
    s = 1.0 - 2 * bits.reshape(-1, order).T
    if order == 1:
        return np.exp(0.5j * np.pi * (np.arange(len(bits)) % 2)) * (s[0] + 1j * s[0]) / 2**0.5
    if order == 2:
        return (s[0] + 1j * s[1]) / 2**0.5
    return (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / 10**0.5


@pytest.mark.parametrize(
    ("prbs", "tb", "order"),
    [
        (1, {"mcs_index": 0, "pi2bpsk": True}, 1),
        (5, {"mcs_index": 5, "mcs_table": 3, "pi2bpsk": True}, 1),
        (3, {"mcs_index": 0}, 2),
        (6, {"mcs_index": 12}, 4),
    ],
)
def test_the_slot_against_a_plain_transmitter(prbs, tb, order):
    keys = {"n_size_bwp": prbs, "n_start_bwp": 7, "n_rnti": 77, "transform_precoding": True, "tb": tb}
    setup = bench({"pusch": keys | {"dmrs": {"n_id": 95, "additional_position": 1}}})
    link, samples, size = setup.link, draw(setup, frames=1), 12 * prbs
    build = functools.partial(mother_code, NrLdpc)
    block = TransportBlock(payload_of(link.users[0]), 12 * size * order, order, 1, [0], build, False)
    bits = encoded(block.code, samples.info_bits).ravel()[coded_places(block)[0]]
    symbols = symbols_of(bits ^ gold(77 * 2**15 + 1, len(bits)), order).reshape(12, size)
    expected = np.zeros((14, size), complex)
    dft = np.exp(-2j * np.pi * np.outer(range(size), range(size)) / size) / size**0.5  # §6.3.1.4
    expected[np.delete(range(14), [2, 11])] = symbols @ dft
    expected[[2, 11], ::2] = 2**0.5 * base_sequence(size // 2, 95 % 30, 0)
    assert np.abs(sent_grid(samples.code_bits, link.shape)[0, 0] - expected).max() < 1e-5


def test_the_llr_of_a_bpsk_bit_is_exact():
    """In white noise it is ∓4·Re(d*·y)/N0, of mean 4/N0 and twice that variance."""
    keys = {"n_size_bwp": 4, "transform_precoding": True, "tb": {"mcs_index": 1, "pi2bpsk": True}}
    setup = bench({"antennas": 1, "channel": "awgn", "pusch": keys})
    samples, (block_map,), versions = draw(setup, -3.0, 60), setup.link.maps, np.zeros(60, int)
    (stage,) = history(setup.receiver("lmmse ldpc:1"), setup.new_engine(), samples)
    heard = block_map.to_blocks(stage.extrinsic, versions)
    votes = heard * (2.0 * encoded(block_map.code, samples.info_bits) - 1)
    assert [votes.mean(), votes.var()] == pytest.approx(np.array([4, 8]) / samples.n0[0], rel=0.03)


@pytest.mark.parametrize("engine", ["kernels", pytest.param("tensorflow", marks=pytest.mark.slow)])
def test_users_of_both_waveforms_share_a_slot(engine):
    setup = bench(SHARED, engine)
    samples, receiver, instance = draw(setup, 18.0), setup.receiver(LOOP), setup.new_engine()
    instance.jit = False
    found = receiver.run(instance, samples, receiver.starting_values(), False).info
    assert [block.streams for block in setup.link.shape.waveforms] == [(0, 1)]
    assert not setup.link.bit_errors(found, samples).any()
    if engine != "kernels":
        other = bench(SHARED)
        expected = other.receiver(LOOP).run(other.new_engine(), samples, receiver.starting_values(), False)
        assert relative_error(found, expected.info) < 1e-2


def test_a_stated_waveform_is_not_applied_twice():
    link = bench({"waveform": "spread", "pusch": {"transform_precoding": True}}).link
    assert [block.name for block in link.shape.waveforms] == ["spread"]


def test_a_recording_in_which_the_grants_change(tmp_path):
    """The waveform, the control information and the DC subcarrier all follow the log."""
    cell = {"antennas": 2, "channel": "awgn", "pusch": {"n_size_bwp": 6, "dmrs": {"additional_position": 1}}}
    rows = [
        "slot,n_start_bwp,n_size_bwp,transform_precoding,tb.pi2bpsk,dmrs.group_hopping,mcs,uci.ack_bits,"
        "uci.csi1_bits,dc_subcarrier,tb.x_overhead,rv,new_data",
        "0,0,6,0,0,0,9,2,11,36,6,0,1",
        "1,1,5,1,1,1,1,1,0,36,0,0,1",
        "2,2,4,1,0,0,12,0,0,36,0,0,1",
        "3,0,6,1,0,1,27,4,11,36,0,0,1",  # too fast for its SNR, so it needs the next one
        "4,0,6,1,0,1,27,1,0,36,0,2,0",
    ]
    (grants := tmp_path / "log.csv").write_text("\n".join(rows))
    duidd.record(cell, out=(out := tmp_path / "air.sigmf-meta"), grants=grants, snr=16)
    found = duidd.receive(cell, out, LOOP, grants=grants)
    assert (found.blocks, found.crc_failures) == (5, 1)


@pytest.mark.parametrize("dc", [16, 19])
def test_a_strong_leak_on_the_dc_subcarrier_costs_no_block(dc):
    """Both waveforms, with the leak on either's pilots."""
    users = [{"transform_precoding": True}, {"n_rnti": 2, "dmrs": {"dmrs_port_set": [2]}}]
    keys = {"n_size_bwp": 3, "dmrs": {"additional_position": 1}, "users": users}
    setup = bench(cell := {"antennas": 4, "channel": TDL, "pusch": keys})
    samples, pilots = draw(setup, 22.0, 4), setup.link.pilots
    y = np.zeros((4, 14, 36, 4), np.complex64)
    y[:, pilots.data_symbols], y[:, pilots.pilot_symbols] = received(samples), samples.y_pilots()
    y[:, :, dc] += 30
    told, untold = (
        duidd.receive(cell, {"y": y}, LOOP, overrides=each) for each in ({"pusch.dc_subcarrier": dc}, {})
    )
    assert (told.blocks, told.crc_failures) == (8, 0)
    assert untold.crc_failures > 2
