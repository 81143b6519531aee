"""The example package whose pilots lie on the data."""

import numpy as np
import pytest
from support import ROOT, SMALL, complex_normal, draw, engines_differ, relative_error

import duidd
from duidd import core
from duidd.api.common import Context
from duidd.core import tf

PLUGINS = [ROOT / "examples" / "duidd-superimposed-pilots" / "duidd_superimposed_pilots.py"]
SEPARATE = SMALL | {"users": 3, "csi": "lmmse", "channel": {"name": "tdl", "model": "C300"}}
ON_THE_DATA = SEPARATE | {"waveform": "superimposed[share=0.3]", "csi": "despread"}


def bench_of(scenario, **overrides):
    return Context({"plugins": PLUGINS, "overrides": overrides}).bench(scenario)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["superimposed", "despread", "reestimate"])
def test_each_block_keeps_the_contract(name):
    assert [check for check in duidd.plugins_check(name, plugins=PLUGINS).checks if not check.passed] == []


@pytest.mark.slow
def test_the_engines_agree_for_three_users_who_also_spread():
    setup = bench_of(ON_THE_DATA, waveform="spread superimposed")
    assert max(engines_differ(setup, "lmmse ldpc:2[rule=sumproduct] reestimate mmse_pic ldpc:1")) < 1e-2


def test_the_first_estimate_has_the_error_that_it_states():
    samples = draw(bench_of(ON_THE_DATA, data_symbols=14), 5.0, frames=200)
    error = np.mean(np.abs(samples.h - samples.truth.h) ** 2)
    assert error == pytest.approx(samples.err_var.mean(), rel=0.1)


def test_the_refiner_is_the_dense_lmmse_estimate_from_the_other_subcarriers():
    setup = bench_of(SEPARATE, subcarrier_spacing_hz=120e3)
    step = next(each for each in setup.receiver("reestimate lmmse ldpc:1").steps if each.kind == "refiner")
    y, prior = complex_normal(1, 8, 12, 4).astype(np.complex64), 3 * complex_normal(1, 4, 12, 3, 4).real
    prior, pilots = tf.constant(prior, tf.float32), setup.link.pilots.sent()
    first = core.ChannelEstimate(tf.zeros([1, 1, 12, 4, 3], tf.complex64), tf.ones([1, 1, 12, 3]))
    grid = core.Grid(
        tf.constant([0.099]), tf.constant(y[:, :4]), first, tf.constant(y[:, 4:]), tf.constant(pilots)
    )
    h, err_var = step.refine(grid, first, prior, {"doubt": 1.0})

    mean, variance = (each.numpy()[0] for each in core.moments(prior))
    sent, noise = np.concatenate([mean, pilots]), 0.1 + np.pad(variance.sum(2), [(0, 4), (0, 0)])
    exponential = 1 / (1 + 2j * np.pi * 300e-9 * 120e3 * np.subtract.outer(range(12), range(12)))
    covariance = step.modes.astype(complex) @ step.modes.conj().T  # without the weakest modes
    assert relative_error(covariance, exponential) < 1e-3
    for own in (0, 5):
        times, others = np.nonzero(np.broadcast_to(np.arange(12) != own, (8, 12)))
        x = sent[times, others].astype(complex)
        of_samples = x @ x.conj().T * covariance[np.ix_(others, others)] + np.diag(noise[times, others])
        cross = x.conj().T * covariance[own, others]
        wiener = cross @ np.linalg.inv(of_samples)
        assert relative_error(h[0, 0, own], (wiener @ y[0, times, others]).T) < 1e-3
        left = covariance[own, own] - np.diag(wiener @ cross.conj().T)
        assert relative_error(err_var[0, 0, own], left) < 1e-3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"users": 5}, "as many data_symbols as users"),
        ({"channel.doppler_hz": 100}, "stands still"),
        ({"waveform": "superimposed spread"}, "the last linear waveform"),
    ],
)
def test_what_it_cannot_do_is_refused(keys, words):
    with pytest.raises(duidd.InputError, match=words):
        draw(bench_of(ON_THE_DATA, **keys))


def test_pilots_on_the_data_meet_a_later_waveforms_gain_only_once():
    @duidd.register
    class Turn(core.Waveform):
        name = "turn"

        def send(self, grid):
            return 1j * grid

    samples = draw(bench_of(ON_THE_DATA, waveform="superimposed[share=0.99] turn"), 40.0)
    assert relative_error(samples.h, samples.truth.h) < 0.1
