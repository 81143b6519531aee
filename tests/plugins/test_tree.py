import numpy as np
import pytest
from slots import uplink
from support import bench, draw, engines_differ, history, relative_error

import duidd
from duidd.core.graph.parameters import Bound
from duidd.core.vectors.sorting import smallest_first


def detected(setup, step, prior_size, level=6.0):
    samples, engine = draw(setup, level), setup.new_engine()
    receiver = setup.receiver(f"lmmse ldpc:1 {step} ldpc:1")
    detector = receiver.stages[1].detector
    prior = np.random.default_rng(1).normal(0, prior_size, samples.code_bits.shape) * setup.link.carries_bit
    engine.begin(receiver.plan_for(engine), samples, None)
    llr, *_ = engine.detect(Bound(detector, {}), engine.load(prior.astype(np.float32)))
    return setup.link.carried(engine.read(llr))


@pytest.mark.parametrize(("size", "count"), [(8, 1), (12, 5), (64, 16), (48, 3), (100, 99)])
def test_the_network_selects_the_smallest(size, count):
    values = np.random.default_rng(0).normal(size=(size, 500))
    expected = np.sort(values, axis=0)[:count]
    for pair in smallest_first(size, count):
        values[pair] = np.sort(values[pair], axis=0)
    assert np.array_equal(values[:count], expected)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["kernels", "tensorflow"])
@pytest.mark.parametrize(
    "link",
    [{}, {"users": 5, "antennas": 3, "bits_per_symbol": 2}, {"users": 1, "bits_per_symbol": 8}, "mixed"],
    ids=str,
)
def test_with_every_path_it_is_max_log_ml(engine, link):
    setup = (
        uplink(link, engine, **{"pusch.users.1.num_layers": 1})
        if link == "mixed"
        else bench(engine=engine, **link)
    )
    for prior_size in (0, 4):
        expected = detected(setup, "ml[method=maxlog]", prior_size)
        assert relative_error(detected(setup, "tree[paths=1024]", prior_size), expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("link", [{"csi": "ls"}, {"users": 5, "antennas": 5, "bits_per_symbol": 6}], ids=str)
def test_the_engines_agree(link):
    pattern = "refine tree[paths=3] ldpc:2 refine tree[paths=5] ldpc:2 with ldpc[rule=sumproduct]"
    assert np.all(np.less(engines_differ(bench(**link), pattern, 0.0), (1e-3, 1e-2, 3e-2)))


def test_sixteen_users_of_256_qam():
    setup = bench(users=16, antennas=18, bits_per_symbol=8)
    samples = draw(setup, 17.0, 6)
    linear, tree = (
        np.mean(
            (history(setup.receiver(f"{each} ldpc:1"), setup.new_engine(), samples)[0].extrinsic > 0)
            != samples.code_bits
        )
        for each in ("lmmse", "tree")
    )
    assert tree < linear / 3


def test_it_beats_mmse_pic_where_the_users_fill_the_antennas():
    link = {"users": 4, "antennas": 4, "subcarriers": 24}
    linear, tree = (
        duidd.simulate(link, f"({each} ldpc:6)*2", ebno=4, frames=400).points[0]
        for each in ("mmse_pic", "tree")
    )
    assert tree.bler_high < linear.bler_low
    costs = [duidd.cost(link, f"tree[paths={paths}] ldpc").detector_mults for paths in (4, 16, 64)]
    assert costs == sorted(set(costs))
