"""A moving channel that is kept as its factors gives what it gives written out."""

from dataclasses import replace

import numpy as np
import pytest
from support import bench, draw, relative_error

from duidd.core.air.factored import FactoredChannel, Turns
from duidd.core.maths.offsets import rotation
from duidd.core.nr.sequences import CRC16, CRC24A

MOVING = {"name": "tdl", "model": "B100", "doppler_hz": 300}
TURNED = MOVING | {"frequency_offset_hz": [-400, 400], "timing_offset_s": [-1e-6, 1e-6]}


def cell(prbs, dmrs, ports, antennas, channel):
    users = [{"dmrs": {"dmrs_port_set": [port]}} for port in ports]
    pusch = {"n_size_bwp": prbs, "dmrs": dmrs, "users": users}
    return {"antennas": antennas, "csi": "ls", "channel": channel, "pusch": pusch}


CELLS = {
    "narrower than a vector": cell(1, {"additional_position": 1}, (0, 2), 4, MOVING),
    "two spans, and a bent line in time": cell(57, {"additional_position": 3}, (0, 1), 3, TURNED),
    "data beside the pilots": cell(
        7, {"additional_position": 1, "config_type": 2, "length": 2}, (0, 6), 5, TURNED
    ),
}


@pytest.mark.parametrize("name", CELLS)
def test_refiners_and_detectors_see_the_same_channel(name):
    setup = bench(CELLS[name])
    samples = draw(setup, 8, 3)
    assert isinstance(samples.h, FactoredChannel)
    decoder = "ldpc:1[rule=sumproduct]"
    for stages in (["lmmse"], ["refine lmmse", "refine mmse_pic"], ["irc refine mmse_pic"] * 2):
        receiver = setup.receiver(" ".join(f"{steps} {decoder}" for steps in stages))
        factored, written = (
            receiver.run(setup.new_engine(), each, receiver.starting_values()).extrinsic()
            for each in (samples, replace(samples, h=samples.estimate.h))
        )
        assert relative_error(factored, written) < 1e-3


@pytest.mark.parametrize("name", CELLS)
def test_ls_gives_the_factors_of_its_definition(name):
    setup = bench(CELLS[name])
    link, samples = setup.link, draw(setup, 8, 2)
    pilots, width = link.pilots, link.shape.subcarriers
    offsets = np.zeros((2, 2, 2), np.float32) if samples.offsets is None else samples.offsets
    on_pilots = rotation(offsets, pilots.pilot_symbols, width)[:, :, 0]
    separated = pilots.separate_turned(np.moveaxis(samples.y_pilots(), 3, 1), on_pilots)
    h, err_var = link.estimator.estimate(separated, samples.n0)
    h = (h * rotation(offsets, pilots.data_symbols, width)).transpose(0, 3, 4, 2, 1)
    assert relative_error(samples.estimate.h, h) < 1e-5
    assert np.allclose(samples.err_var[:, 0], err_var.swapaxes(1, 2))
    symbols, subcarriers = np.array([0, 3, 9]), np.array([width - 1, 0, 7])
    assert relative_error(samples.h.at(symbols, subcarriers), h[:, symbols, subcarriers]) < 1e-5


@pytest.mark.parametrize("name", CELLS)
def test_ports_with_offsets_of_their_own_come_apart_exactly(name):
    link, generator = bench(CELLS[name]).link, np.random.default_rng(0)
    pilots, offsets = link.pilots, generator.uniform(-0.03, 0.03, (1, 2, 2)).astype(np.float32)
    h = generator.normal(size=(link.shape.antennas, 2, 2)).view(complex)[..., 0]
    turns = Turns.of(offsets, pilots, link.shape.subcarriers).on_pilots
    separated = pilots.separate_turned(np.einsum("bu,futs,tsu->fbts", h, turns, pilots.sent()), turns)
    for stream in range(2):
        own = separated[0, :, pilots.slots(stream)][..., pilots.subcarriers(stream)]
        assert np.allclose(own / pilots.value, h[:, stream, None, None], atol=1e-4)


@pytest.mark.parametrize(("crc", "blocks", "used"), [(CRC16, 1, 40), (CRC24A, 3, 101), (CRC24A, 2, 64)])
def test_a_crc_over_llrs_finds_every_wrong_bit(crc, blocks, used):
    size = blocks * used
    bits = crc.attach(np.random.default_rng(1).integers(0, 2, (1, size - crc.size), np.uint8))
    words = np.concatenate([bits, bits ^ np.eye(size, dtype=np.uint8)]).reshape(-1, blocks, used)
    llr = np.pad(words - np.float32(0.5), ((0, 1), (0, 0), (0, 24))).reshape(size + 2, -1)
    assert np.flatnonzero(crc.holds(llr, blocks, used + 24, used)).tolist() == [0]  # the last row is zeros
