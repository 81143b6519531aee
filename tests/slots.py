"""Small 5G uplinks, and a transmitter's grid."""

import numpy as np
from support import bench

from duidd.core import constellation
from duidd.core.nr.rate_matching import Holds

TDL = {"name": "tdl", "model": "B100", "doppler_hz": 100, "power_control": False}
UPLINKS = {
    "plain": {
        "pusch": {
            "n_size_bwp": 2,
            "dmrs": {"additional_position": 1},
            "users": [{}, {"dmrs": {"dmrs_port_set": [2]}}],
        }
    },
    "mixed": {
        "pusch": {
            "n_size_bwp": 2,
            "dmrs": {"config_type": 2, "additional_position": 1},
            "users": [
                {"num_layers": 2, "tb": {"mcs_index": 3}},
                {"power_db": -3, "n_rnti": 9, "dmrs": {"dmrs_port_set": [2]}},
            ],
        }
    },
}


def scenario(name, **changes):
    return {"antennas": 4, "csi": "ls", "channel": TDL} | UPLINKS[name] | changes


def uplink(name, engine="kernels", **overrides):
    return bench(scenario(name), engine, **overrides)


def sent_grid(link, payloads):
    """[frame, symbol, subcarrier, layer]."""
    shape, dmrs, frames = link.shape, link.shape.dmrs, len(payloads[0])
    bits = link.encode(payloads, np.zeros((frames, len(payloads)), int))[1]
    labels = (
        bits.reshape(frames, shape.users, shape.data_symbols, shape.subcarriers, -1)
        @ 2 ** np.arange(shape.bits_per_symbol)[::-1]
    )
    points = constellation(np.broadcast_to(shape.modulation, shape.users))
    grid = np.zeros((frames, 14, shape.subcarriers, shape.users), complex)
    grid[:, dmrs.data_symbols] = (
        points[range(shape.users), np.moveaxis(labels, 1, 3)] * dmrs.carries_data[..., None]
    )
    grid[:, dmrs.pilot_symbols] += dmrs.sent()
    return grid


def coded_places(block):
    """[version, coded bit]: where each of a transport block's lies in its code blocks, before scrambling."""
    layers, order, count = block._layers, block._selection[2], block._lengths.sum()
    plain = block.matching(np.full(count, Holds.DATA, np.int8), np.ones((layers, order, count), np.int8))
    places, _ = plain.located(*np.indices((count, order)), block.code.link.n)
    return places.swapaxes(1, 2).reshape(len(places), -1)
