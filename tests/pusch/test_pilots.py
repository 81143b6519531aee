"""The noise that the pilots show, and DMRS symbols that also carry data."""

import itertools

import numpy as np
import pytest
from support import bench, draw

from duidd.core.air.transmit import received
from duidd.core.frontend.noise_level import estimate_noise, is_identifiable
from duidd.registry.conformance.subject import nudged


def cell(prbs, ports, model="C300", **dmrs):
    users = [{"dmrs": {"dmrs_port_set": [port]}} for port in ports]
    channel = {"name": "tdl", "model": model, "doppler_hz": 10}
    return bench(
        {"antennas": 4, "channel": channel, "pusch": {"n_size_bwp": prbs, "dmrs": dmrs, "users": users}}
    )


@pytest.mark.parametrize("prbs", [1, 2, 4, 9, 25])
@pytest.mark.parametrize("ports", [[0], [0, 2], [0, 1]], ids=str)
def test_n0_is_near_the_truth_in_every_layout(prbs, ports):
    for kind, length, further in itertools.product((1, 2), (1, 2), (0, 1)):
        setup = cell(prbs, ports, config_type=kind, length=length, additional_position=further)
        assert is_identifiable(setup.link.pilots, 4)
        for snr_db in (0.0, 15.0, 30.0):
            samples = draw(setup, snr_db, 20)
            found = estimate_noise(setup.link.pilots, samples.y_pilots(), received(samples))
            error_db = 10 * np.log10(np.median(found / samples.n0))
            assert -1.5 < error_db < 3, (kind, length, further, snr_db)


def test_real_pilots_are_sent_among_the_data():
    setup = cell(2, [0, 1], "A30", num_cdm_groups_without_data=1)
    samples, pilots = draw(setup, 60.0), setup.link.pilots
    (row,) = np.flatnonzero(pilots.data_symbols == pilots.pilot_symbols[0])
    assert np.array_equal(received(samples)[:, row], samples.y_pilots()[:, 0])
    expected = np.einsum("fsbu,su->fsb", samples.h[:, row], pilots.sent()[0])
    assert np.abs(samples.y_pilots()[:, 0] - expected)[:, ::2].max() < 0.01


@pytest.mark.parametrize("engine", ["kernels", pytest.param("tensorflow", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "pattern", ["lmmse ldpc:1 extrinsic mmse_pic ldpc:1", "serial lmmse mmse_pic ldpc:1"]
)
def test_a_pilot_has_no_prior(engine, pattern):
    setup, priors = cell(2, [0, 1], num_cdm_groups_without_data=1), []
    receiver, instance = setup.receiver(pattern), bench(engine=engine).new_engine(setup.link.shape)
    detect, instance.jit = instance.detect, False
    instance.detect = lambda block, prior, *rest: (
        priors.append(instance.read(prior)) or detect(block, prior, *rest)
    )
    receiver.run(instance, draw(setup), nudged(receiver))
    assert not np.array(priors)[:, :, ~setup.link.carries_bit].any()
    assert priors[-1].any()
