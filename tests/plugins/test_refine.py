from dataclasses import replace

import numpy as np
import pytest
from support import TWO_STAGES, bench, draw, relative_error

from duidd.core.air import layout
from duidd.core.air.transmit import received
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape

STILL = {"name": "tdl", "positions": 40, "delay_spread": 3e-7}
CHANNELS = [
    "rayleigh",
    pytest.param(STILL, marks=pytest.mark.slow),
    pytest.param(STILL | {"speed": 60}, marks=pytest.mark.slow),
]


def refined(setup, samples, prior):
    (block,) = setup.receiver("lmmse ldpc:1 refine lmmse ldpc:1").stages[1].refiners
    params = {name: np.float32(each.start) for name, each in block.parameters().items()}
    planes = None if prior is None else layout.llr_planes(prior, setup.link.shape)
    return block.refine_kernel(Tape(), KernelObservation.first(Tape(), samples, None), planes, params)[
        0
    ].natural


@pytest.mark.parametrize("channel", CHANNELS, ids=["flat", "still", "moving"])
def test_smoothing_and_then_the_symbols_lower_the_error(channel):
    link = {"users": 4, "antennas": 8, "channel": channel}
    samples, truth = draw(setup := bench(link, csi="ls"), 0.0, 10), draw(bench(link), 0.0, 10).h
    known = 20 * (samples.code_bits.astype(np.float32) - 0.5)
    estimates = samples.estimate.h, refined(setup, samples, None).h, refined(setup, samples, known).h
    rough, smooth, aided = (np.mean(np.abs(each - truth) ** 2) for each in estimates)
    assert aided < 0.7 * smooth
    assert smooth < 0.6 * rough


@pytest.mark.parametrize("channel", CHANNELS[::2], ids=["flat", "moving"])
def test_an_elements_own_symbol_and_sample_are_left_out(channel):
    samples = draw(setup := bench(csi="ls", channel=channel))
    prior = np.random.default_rng(0).normal(0, 3, (3, 2, 4, 12, 4)).astype(np.float32)
    before, y = refined(setup, samples, prior.reshape(3, 2, -1)).h, received(samples)
    prior[:, :, 2, 5], y[:, 2, 5] = -5 * prior[:, :, 2, 5], 3
    after = refined(setup, replace(samples, y=y), prior.reshape(3, 2, -1)).h
    assert relative_error(after[:, :, 5], before[:, :, 5]) < 1e-5
    assert relative_error(after[:, :, 6], before[:, :, 6]) > 1e-2


@pytest.mark.parametrize("engine", ["kernels", pytest.param("tensorflow", marks=pytest.mark.slow)])
def test_an_exact_channel_stays_as_it_is(engine):
    setup, found = bench(engine=engine), []
    for receiver in map(setup.receiver, (TWO_STAGES, "refine lmmse ldpc:3 refine mmse_pic ldpc:3")):
        (instance := setup.new_engine()).jit = False
        found.append(np.asarray(receiver.run(instance, draw(setup), receiver.starting_values()).info))
    assert relative_error(*found) < 1e-5
