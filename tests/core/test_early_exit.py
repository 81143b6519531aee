"""Early exit is part of what a receiver is, so every way of running one must have the same."""

import numpy as np
import pytest
from slots import uplink
from support import bench, draw

import duidd
from duidd.core.air.transmit import received

CROWDED = {"users": 4, "antennas": 4, "subcarriers": 24, "data_symbols": 8, "bits_per_symbol": 2}
SHORT = CROWDED | {"subcarriers": 12, "data_symbols": 4}  # so that a vector holds many codewords
SPOILING = "lmmse ldpc:6[bits=5] lmmse ldpc:2"  # the second stage undoes what the first has found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "pattern", "level"),
    [
        (CROWDED, SPOILING, 3.0),
        (CROWDED, "serial (mmse_pic ldpc:3[schedule=layered,rule=offset])*2", 1.0),
        (SHORT, "lmmse ldpc:4 mmse_pic ldpc:2 mmse_pic ldpc:2", 4.0),
        (SHORT | {"users": 3}, "serial (mmse_pic ldpc:3[schedule=layered,rule=offset])*2", 2.0),
        ("mixed", "serial refine mmse_pic ldpc:3 mmse_pic ldpc:3", 3.0),
    ],
)
def test_both_engines_stop_at_the_same_places(link, pattern, level):
    found = []
    for engine in ("kernels", "tensorflow"):
        setup = uplink(link, engine) if isinstance(link, str) else bench(link, engine)
        receiver, samples, instance = setup.receiver(pattern), draw(setup, level, 24), setup.new_engine()
        instance.jit = False
        reception = receiver.run(instance, samples, receiver.starting_values(), early_exit=True)
        found.append((setup.link.bit_errors(reception.info, samples).tolist(), reception.work.iterations))
    assert found[0] == found[1]
    assert 0 < found[0][1] < 24 * len(setup.link.payloads) * receiver.cost().decoder_iterations


@pytest.mark.slow
def test_what_was_measured_can_be_deployed():
    setup = bench(CROWDED)
    samples = draw(setup, 4.0, 100)
    capture = {"y": received(samples), "h": np.repeat(samples.h[:, 0], 24, axis=1), "n0": samples.n0}
    errors = {}
    for early_exit in (True, False):
        settings = {"ebno": 4, "frames": 100, "seed": 5, "fresh": True, "early_exit": early_exit}
        errors[early_exit] = duidd.simulate(CROWDED, SPOILING, **settings).points[0].block_errors
        asked = {"early_exit": True} if early_exit else {}
        decided = duidd.receive(CROWDED, capture, SPOILING, **asked).arrays["info_bits"]
        layer = duidd.layer(CROWDED, SPOILING, **asked)(*capture.values()).numpy() > 0
        assert [(each != samples.info_bits).any(axis=2).sum() for each in (decided, layer)] == [
            errors[early_exit]
        ] * 2
    assert errors[False] > 2 * errors[True]


def test_a_receiver_that_leans_on_it_is_named(cli):
    crowded = [f"--set={key}={value}" for key, value in CROWDED.items()]
    command = "simulate", "small.toml", *crowded, "--ebno=4", "--frames=400"
    assert "leans on early exit" in cli(*command, "--pattern", SPOILING).err
    assert "leans on early exit" not in cli(*command, "--pattern", "lmmse ldpc:6").err
