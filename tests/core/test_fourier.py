import numpy as np
import pytest
from support import complex_normal, relative_error

from duidd.core.air import layout
from duidd.core.vectors import arrays
from duidd.core.vectors.fourier import Dft


@pytest.mark.parametrize("rate", [1, 2])
@pytest.mark.parametrize("subcarriers", [1, 12, 37, 144, 612])
def test_the_transform_is_numpys_and_has_its_adjoint(subcarriers, rate):
    def applied(dft, values):
        planes = layout.complex_planes(values.reshape(2, -1), arrays.padded(3 * dft.inputs))
        result = dft(planes, 3)
        assert not result[..., 3 * dft.outputs :].any()
        return layout.interleaved(result, 3 * dft.outputs).reshape(2, 3, -1)

    x, u = complex_normal(2, 3, subcarriers), complex_normal(2, 3, rate * subcarriers, seed=1)
    there, back = Dft.to_time(subcarriers, rate), Dft.to_subcarriers(subcarriers, rate)
    in_time = np.fft.ifft(x, rate * subcarriers, norm="ortho") * rate**0.5
    in_band = np.fft.fft(u, norm="ortho")[..., :subcarriers] / rate**0.5
    assert relative_error(applied(there, x), in_time) < 1e-6
    assert relative_error(applied(back, u), in_band) < 1e-6
    assert np.vdot(applied(there.adjoint, u), x) == pytest.approx(np.vdot(u, in_time), rel=1e-4)
