"""`sent.py` on planes, and what else `undistort` and `dequantise` share."""

import numpy as np

from duidd import core
from duidd.core.air import layout
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.vectors import arrays
from duidd.core.vectors.fourier import Dft
from duidd.plugins.refiners.sent import pilots_among_data


def transformed(planes: Taped, dft: Dft, symbols: int) -> Taped:
    return planes.linear(lambda values: dft(values, symbols), lambda d: dft.adjoint(d, symbols))


def summed(planes: np.ndarray, link: core.LinkShape) -> np.ndarray:
    """[…, element] → […, symbol]."""
    by_symbol = planes[..., : link.resource_elements].reshape(*planes.shape[:-1], link.data_symbols, -1)
    return np.asarray(np.einsum("...s->...", by_symbol))


def repeated(values: np.ndarray, link: core.LinkShape) -> np.ndarray:
    """The adjoint of `summed`."""
    planes = arrays.zeros(*values.shape[:-1], arrays.padded(link.resource_elements))
    planes[..., : link.resource_elements].reshape(*values.shape, -1)[:] = values[..., None]
    return planes


def sent_moments(
    block: core.Refiner, tape: Tape, seen: KernelObservation, prior: np.ndarray | None
) -> tuple[Taped, Taped]:
    """The mean as planes, and the variance as [frame, stream, symbol]."""
    link, is_data = block.link, block.pilots.carries_data
    mean, variance = (
        Taped(tape, each) for each in seen.moments(seen.blank_prior() if prior is None else prior)
    )
    if not is_data.all():
        width, pilots = mean.value.shape[-1], pilots_among_data(block).reshape(-1, link.users)
        kept = np.resize(is_data, width).astype(np.float32)
        mean, variance = mean * kept + layout.complex_planes(pilots.T, width), variance * kept
    total = variance.linear(lambda planes: summed(planes, link), lambda d: repeated(d, link))
    return mean, total * (1 / link.subcarriers)
