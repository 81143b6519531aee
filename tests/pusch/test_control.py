"""Control information on PUSCH, a DC subcarrier and xOverhead."""

import functools
import io
import zipfile

import numpy as np
import pytest
import scipy.io
from slots import coded_places, sent_grid, uplink
from support import REFERENCE, bench, draw, needs_reference

from duidd.core.air.samples import Harq
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import encoded
from duidd.core.link.uplink import mother_code, payload_of
from duidd.core.nr.config import User
from duidd.core.nr.control import control_lengths, short_codeword
from duidd.core.nr.dc import without_dc
from duidd.core.nr.demultiplexer import Demultiplexer, control_room
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.nr.scrambling import X, Y, scrambled
from duidd.core.nr.sequences import gold
from duidd.core.nr.transport import Segmentation, TransportBlock
from duidd.plugins.codes.nr import NrLdpc

BUILD = functools.partial(mother_code, NrLdpc)
PARTS = {"csi2": "CSI2", "csi1": "CSI1", "ack": "ACK"}
BUSY = {
    "pusch.users.1.uci": {"ack_bits": 5, "csi1_bits": 11, "csi2_bits": 2, "beta_ack": 2, "beta_csi1": 2},
    "pusch.users.2.uci.ack_bits": 1,
    "pusch.dc_subcarrier": 7,
}


def user_of(case):
    def number(key):
        return case[key].item()

    uci = {f"{ours}_bits": number(f"Num{its}Bits") * number(f"Enable{its}") for ours, its in PARTS.items()}
    uci |= {f"beta_{ours}": number(f"BetaOffset{its}") for ours, its in PARTS.items()}
    return User(
        n_size_bwp=case["PRBSet"].size,
        symbol_allocation=case["SymbolAllocation"].ravel().tolist(),
        num_layers=number("NumLayers"),
        transform_precoding=number("TransformPrecoding"),
        dmrs={
            "additional_position": number("DMRSAdditionalPosition"),
            "num_cdm_groups_without_data": number("NumCDMGroupsWithoutData"),
        },
        tb={"mcs_table": {2: 2, 4: 1}[number("mcstableidx")], "mcs_index": number("imcs"), "pi2bpsk": True},
        uci=uci | {"scaling": number("UCIScaling")},
    )


@needs_reference
def test_the_matlab_cases():
    archive = zipfile.ZipFile(REFERENCE / "pusch/control/uci.zip")
    assert len(archive.namelist()) == 60
    for name in archive.namelist():
        case = scipy.io.loadmat(io.BytesIO(archive.read(name)))
        user, versions, expected = user_of(case), case["rv_out"].ravel().tolist(), case["codeword_out"]
        (order, rate), dmrs, payload = user.mcs, DmrsLayout.for_users([user]), payload_of(user)
        assert (order, 1024 * rate) == (case["Qm"].item(), case["TargetCodeRateby1024"].item()), name
        data_bits = Segmentation.of(payload, BUILD).bits_with_fillers * case["EnableULSCH"].item()
        lengths = control_lengths(
            user.uci, *(each.sum() for each in control_room(dmrs)), data_bits, order * rate
        )
        parts = Demultiplexer.of(dmrs, lengths, user.num_layers * order)
        coded = [case[f"coded{its}_out"].reshape(2, -1) for its in PARTS.values()]
        assert list(map(len, parts[1:])) == [case[f"G{its}_out"][0, 0] for its in PARTS.values()], name
        if 0 < user.uci.ack_bits <= 2:
            assert np.array_equal(short_codeword(case["effACK_out"], order, len(parts.ack)), coded[2]), name
        found = np.zeros_like(expected)
        if data_bits:
            assert (payload.size, len(parts.data)) == (case["trblk_out"].size, case["GULSCH_out"][0, 0]), name
            block = TransportBlock(payload, len(parts.data), order, user.num_layers, versions, BUILD, False)
            found[:, parts.data] = encoded(block.code, block.segment(case["trblk_out"])).ravel()[
                coded_places(block)
            ]
        found[:, parts.control] = parts.multiplexed(*coded)
        assert np.array_equal(found, expected), name


def test_placeholders_are_not_scrambled():
    bits, sequence = np.array([0, Y, X, X, 1, Y, X, X, 1, 0]), np.array([1, 0, 1, 0, 1, 1, 0, 1, 1, 1])
    assert scrambled(bits, sequence).tolist() == [1, 1, 1, 1, 0, 0, 1, 1, 0, 1]


def test_a_slot_worked_out_by_hand():
    """16-QAM on 2 × 12 × 13 elements: 672 bits, so K = 10·72 on base graph 2, and 312/720 elements a bit."""
    uci = {"ack_bits": 1, "beta_ack": 8, "csi1_bits": 11, "beta_csi1": 2}
    link = bench({"pusch": {"n_size_bwp": 2, "uci": uci}}).link
    ack = (2, [0, 3, 6, 9])  # the first ⌈3.47⌉ of ⌈6.93⌉ reserved elements, which lie 3 apart
    csi = (0, list(range(0, 20, 2)))  # ⌈9.53⌉ elements, 2 apart
    expected = np.ones((13, 24), bool)
    expected[ack] = expected[csi] = False
    assert link.payloads == [672]
    assert np.array_equal(link.carries_bit, expected.repeat(4)[None])
    assert np.array_equal(link.pilots.decodable, expected)

    samples = link.draw(0, Purpose.EVALUATE, 0, 16, 0.0)
    sent, sequence = samples.code_bits.reshape(16, 13, 24, 4), gold(2**15 + 1, 1248).reshape(13, 24, 4)
    acks = sent[:, 2, ack[1]]
    assert np.array_equal(acks[..., 0], acks[..., 1])
    assert acks[..., 2:].all()
    told = acks[..., 0] ^ sequence[ack][:, 0]
    assert (told == told[:, :1]).all()
    assert 0 < told.mean() < 1
    block = TransportBlock(payload_of(link.users[0]), 4 * (312 - 10), 4, 1, [0], BUILD, False)
    data = (
        encoded(block.code, samples.info_bits).reshape(16, -1)[:, coded_places(block)[0]].reshape(16, -1, 4)
    )
    around_csi = np.delete(np.arange(312), csi[1])
    survives = expected.ravel()[around_csi]
    assert np.array_equal((sent ^ sequence).reshape(16, 312, 4)[:, around_csi[survives]], data[:, survives])


def test_a_retransmission_has_control_information_of_its_own():
    link = uplink("plain", **{"pusch.uci.csi1_bits": 20, "pusch.rv_sequence": [0, 0]}).link
    soft = [np.zeros((2, each.code_blocks, each.code.link.n), np.float32) for each in link.maps]
    first, second = (
        link.draw_numbered(0, Purpose.TUNE, np.arange(2), 0.0, harq=harq).code_bits
        for harq in (None, Harq.of(link.maps, 1, np.ones((2, 2), int), soft))
    )
    assert np.array_equal(link.carried(first), link.carried(second))
    assert 0.4 < np.mean((first != second)[:, ~link.carries_bit]) < 0.6


def test_the_loop_decodes_around_control_bits_and_has_no_prior_on_them():
    setup, priors = uplink("mixed", **BUSY), []
    receiver, instance = setup.receiver("lmmse ldpc:2 extrinsic mmse_pic ldpc:4"), setup.new_engine()
    detect, samples = instance.detect, draw(setup, 22.0)
    instance.detect = lambda block, prior, *rest: (
        priors.append(instance.read(prior)) or detect(block, prior, *rest)
    )
    reception = receiver.run(instance, samples, receiver.starting_values(), False)
    assert not setup.link.bit_errors(reception.info, samples).any()
    assert not priors[1][:, ~setup.link.carries_bit].any()
    assert priors[1].any(axis=2).all()
    assert not setup.link.carries_bit.reshape(3, -1, 24, 4)[:, :, 7].any()


def test_x_overhead_shrinks_the_block_and_not_the_codeword():
    """TS 38.214 §6.1.4.2: 10·(156 − 18) elements of 4·553/1024 bits are 2,981, which 2,976 stands for."""
    plain, less = (
        bench({"pusch": {"n_size_bwp": 10, "tb": {"x_overhead": each}}}).link for each in (0, "xOh18")
    )
    assert (plain.payloads, less.payloads) == ([3368], [2976])
    assert less.carries_bit.all()


@pytest.mark.parametrize("dmrs", [{}, {"config_type": 2}, {"length": 2}], ids=str)
@pytest.mark.parametrize("dc", [24, 42, 45, 71])
def test_pilots_on_the_dc_subcarrier_are_predicted(dmrs, dc):
    keys = {"n_size_bwp": 4, "n_start_bwp": 3, "carrier": {"n_start_grid": 1}, "num_layers": 4, "dmrs": dmrs}
    link = bench({"pusch": keys | {"dc_subcarrier": dc}}).link
    sent = sent_grid(link, [np.zeros((1, *link.payloads), np.uint8)])[0]
    clean = (sent * np.exp(-2j * np.pi * np.outer(range(48), [0.0, 0.02, 0.03, 0.01]))).sum(axis=2)
    leaking, pilots = clean.copy(), link.pilots.pilot_symbols
    leaking[:, dc - 24] = 1e6
    mended = without_dc(link.pilots, leaking)
    assert np.array_equal(np.delete(mended, dc - 24, 1), np.delete(clean, dc - 24, 1))
    assert not np.delete(mended, pilots, 0)[:, dc - 24].any()
    clean[link.pilots.data_symbols, dc - 24] *= ~link.pilots.carries_data[:, dc - 24]
    at_the_edge = np.abs(clean[pilots]).max() / 2  # there it is extrapolated, by up to 6 subcarriers
    assert np.abs(mended - clean)[pilots].max() < (0.1 if 24 < dc < 71 else at_the_edge)
