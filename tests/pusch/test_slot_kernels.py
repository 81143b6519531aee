"""The kernels between a recording's samples and its measurements, against NumPy in double precision."""

import numpy as np
import pytest
from support import complex_normal

from duidd.core.air import layout
from duidd.core.frontend.noise_level import noise_on_pilots
from duidd.core.interfaces.grid import Beliefs, ChannelEstimate
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.vectors.fft import spectra
from duidd.studies.radio.decoding.equaliser import equalise
from duidd.studies.radio.decoding.front_end import _evening
from duidd.studies.setup.scenarios import load_scenario


@pytest.mark.parametrize(
    ("size", "length", "channels", "bins"),
    [
        (1024, 1024, 4, range(-306, 306)),
        (384, 384, 3, range(-6, 6)),
        (1225, 612, 1, range(90, -113, -1)),
        (286, 9, 2, range(-143, 143)),
        (37, 37, 1, range(9)),
    ],
)
def test_spectra_are_the_dft_of_each_window(size, length, channels, bins):
    rng = np.random.default_rng(size)
    samples, window = complex_normal(3 * size, channels), complex_normal(length, seed=1)
    firsts, constants = rng.integers(0, len(samples) - length + 1, (3, 7)), complex_normal(channels, seed=2)
    turn, slope = rng.random((3, 7)), rng.uniform(-0.03, 0.03, (3, 7))
    windows = (samples - constants)[firsts[..., None] + np.arange(length)].transpose(0, 3, 1, 2) * window
    turns = turn[..., None] + slope[..., None] * (np.arange(len(bins)) - len(bins) // 2)
    expected = np.fft.fft(windows.astype(complex), size)[..., bins] * np.exp(2j * np.pi * turns)[:, None]
    found = spectra(samples, firsts, window, size, bins, (turn, slope), constants)
    assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("is_coloured", [False, True])
def test_the_equaliser_is_the_unbiased_lmmse_filter(is_coloured):
    rng, n0, distortion = np.random.default_rng(0), np.float32([0.1, 0.02]), np.array([0, 0.1, 0.3])
    h, y, root = (complex_normal(2, 21, 5, columns, seed=columns) for columns in (3, 1, 5))
    err_var, covariance = rng.uniform(0, 0.01, (2, 21, 3)), root @ root.conj().swapaxes(2, 3)
    noise = covariance if is_coloured else n0[:, None, None, None] * np.eye(5)
    noise = noise + err_var.sum(axis=2)[..., None, None] * np.eye(5)
    rows = np.linalg.solve((h * (1 + distortion)) @ h.conj().swapaxes(2, 3) + noise, h).conj().swapaxes(2, 3)
    gain = np.einsum("feub,febu->feu", rows, h).real
    beliefs = Beliefs(ChannelEstimate(h, err_var), covariance if is_coloured else None)
    found = equalise(layout.complex_planes(y[..., 0].swapaxes(1, 2), 21), beliefs, n0, distortion)
    assert np.allclose(found.symbols.swapaxes(1, 2), (rows @ y)[..., 0] / gain, atol=1e-3)
    assert np.allclose(found.sinr.swapaxes(1, 2), gain / (1 - gain), rtol=1e-3)
    assert np.allclose(found.gains.swapaxes(1, 2), np.mean(np.abs(h) ** 2, axis=2))


@pytest.mark.parametrize(
    ("prbs", "dmrs"), [(1, {"additional_position": 1}), (2, {"config_type": 2}), (9, {})]
)
def test_antennas_are_evened_out_only_if_their_noise_differs(prbs, dmrs):
    scenario = load_scenario({"antennas": 16, "pusch": {"n_size_bwp": prbs, "dmrs": dmrs}}, {})
    pilots = DmrsLayout.for_users(scenario.pusch.users)
    y = complex_normal(400, len(pilots.pilot_symbols), 12 * prbs, 16)
    y[300:, ..., 0] *= 10 ** (30 / 20)
    factors = _evening(pilots, y, noise_on_pilots(pilots, y)[1])
    assert (factors[:300] != 1).any(axis=1).mean() < 0.02
    assert np.median(20 * np.log10(factors[300:, 0])) == pytest.approx(-30, abs=2)
