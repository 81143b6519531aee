"""All that rests on Sionna.

`make test` runs this beside Sionna 1, and `make test-plain` beside Sionna 2.
"""

import numpy as np
import pytest
import torch
from support import SMALL, bench, draw, history, relative_error, skip_without_ray_tracer

import duidd
from duidd import core
from duidd.core.engines import ENGINES
from duidd.core.support.sionna_versions import from_sionna, import_sionna, sionna_generation, sionna_tensor


def test_the_5g_code_is_sionnas():
    link = bench().link
    samples, encoder = draw(bench()), import_sionna("phy.fec.ldpc").LDPC5GEncoder
    expected = encoder(link.code.k, link.shape.n, num_bits_per_symbol=4)(sionna_tensor(samples.info_bits))
    assert np.array_equal(from_sionna(expected), samples.code_bits)


@pytest.mark.parametrize(
    "channel",
    [{"name": "umi", "speed": 3}, {"name": "uma"}, {"name": "rma"}, {"name": "cdl"}, {"name": "tdl"}],
    ids=str,
)
def test_3gpp_channels_are_smooth_and_keyed_by_the_generation(channel):
    link = bench(SMALL | {"channel": channel | {"positions": 8}}).link
    h = link.draw(0, 0, 0, 4, 0.0).h
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, rel=0.3)
    assert 0 < relative_error(h[:, :, 1:], h[:, :, :-1]) < 0.4
    assert link.channel.origin().get("sionna", 1) == sionna_generation()


@pytest.mark.slow
@pytest.mark.skipif(sionna_generation() == 1, reason="the channels' own tests cover it")
def test_ray_tracing():
    skip_without_ray_tracer()
    h = draw(bench(SMALL | {"channel": {"name": "raytraced", "positions": 8}})).h
    assert 0 < relative_error(h[:, :, 1:], h[:, :, :-1]) < 0.5


def test_its_slots_are_received_from_its_configuration():
    phy = import_sionna("phy")
    config = phy.nr.PUSCHConfig()
    config.n_rnti, config.tb.mcs_index, config.dmrs.additional_position = 77, 11, 1
    x, bits = map(from_sionna, phy.nr.PUSCHTransmitter(config)(2))
    y = x[:, 0, 0, :, :, None] * [1, 0.5j]
    result = duidd.receive({"antennas": 2, "pusch": config}, {"y": y}, "lmmse ldpc:6")
    assert np.array_equal(result.arrays["user1.payload"], bits[:, 0])


class WrappedMl(core.SionnaDetector):
    name, returns_posterior = "wrapped_ml", True

    def build(self, mimo):
        return mimo.MaximumLikelihoodDetector(
            "bit", "maxlog", self.link.users, "qam", self.link.bits_per_symbol
        )

    def cost(self):
        return core.Cost(detector_mults=1000 * self.link.coherence)


@pytest.mark.parametrize("engine", ENGINES)
def test_its_detectors_are_ours_where_they_search_everything(engine):
    duidd.register(WrappedMl)
    setup = bench(engine=engine)

    def detected(pattern):
        return history(setup.receiver(pattern), setup.new_engine(), draw(setup))[-1].extrinsic

    assert relative_error(detected("(wrapped_ml ldpc:2)*2"), detected("(ml[method=maxlog] ldpc:2)*2")) < 1e-3
    assert np.array_equal(detected("kbest[k=256] ldpc:2") > 0, detected("ml[method=maxlog] ldpc:2") > 0)


def test_the_torch_module_in_its_ofdm_link():
    phy = import_sionna("phy")
    phy.config.seed = 2
    grid = phy.ofdm.ResourceGrid(6, 12, 30e3, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1, 4])
    bits = phy.mapping.BinarySource()([5, 2, 1, 96])
    symbols = phy.mapping.Mapper("qam", 4)(phy.fec.ldpc.LDPC5GEncoder(96, 192, num_bits_per_symbol=4)(bits))
    fading = phy.channel.RayleighBlockFading(1, 4, 2, 1)
    y = phy.channel.OFDMChannel(fading, grid, normalize_channel=True)(
        phy.ofdm.ResourceGridMapper(grid)(symbols), 0.01
    )
    estimate = phy.ofdm.LSChannelEstimator(grid, interpolation_type="lin_time_avg")(y, sionna_tensor(0.01))
    settings = {"layout": "sionna", "resource_grid": grid, "framework": "torch"}
    module = duidd.layer(SMALL | {"csi": "ls"}, "lmmse ldpc:8", **settings)
    llr = module(y, *estimate, 0.01)
    assert isinstance(llr, torch.Tensor)
    assert np.array_equal(llr > 0, from_sionna(bits)[:, :, 0])
