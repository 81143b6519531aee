"""How far what a receiver believes of the channel and the noise is from the truth.

Both figures are taken behind the receiver's own whitening P = C⁻¹, where they matter. The *estimate's error*
is (ĥ − h)ᴴP(ĥ − h) over hᴴPh. The *interference left* is the noise and interference that pass each stream's
filter Pĥ, over the noise alone that passes it; 0 dB is none.
"""

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.interfaces.grid import Beliefs
from duidd.core.interfaces.observation import band_of_subcarriers


def mismatch(samples: Samples, believed: Beliefs) -> np.ndarray:
    """[figure, (numerator, denominator)], as sums that add up over batches."""
    sums, truth = np.zeros((2, 2)), samples.truth
    if truth is None:
        return sums
    precision = _precision(believed.noise_covariance, samples.link.subcarriers)

    def weighed(h: np.ndarray) -> np.ndarray:
        return h if precision is None else np.asarray(precision @ h)

    def energy(h: np.ndarray) -> float:
        return float(np.mean((h.conj() * weighed(h)).real) * samples.frames)

    sums[0] = energy(believed.estimate.h - truth.h), energy(truth.h)
    if (covariance := truth.covariance()) is not None:
        filters = weighed(believed.estimate.h)
        passing = np.sum((filters.conj() * (covariance @ filters)).real, axis=3)
        noise = np.sum(np.abs(filters) ** 2, axis=3) * truth.n0[:, None, None, None]
        sums[1] = np.mean(passing / (noise + 1e-30)) * samples.frames, samples.frames
    return sums


def _precision(covariance: np.ndarray | None, subcarriers: int) -> np.ndarray | None:
    """With a mean diagonal of 1, so that all frames count alike."""
    if covariance is None:
        return None
    precision = np.linalg.pinv(covariance, hermitian=True)
    precision /= np.mean(np.diagonal(precision.real, 0, 3, 4), axis=(1, 2, 3)).reshape(-1, 1, 1, 1, 1)
    return precision[:, :, band_of_subcarriers(covariance.shape[2], subcarriers)]


def in_db(sums: np.ndarray) -> list[float | None]:
    return [float(10 * np.log10(top / bottom)) if top > 0 and bottom > 0 else None for top, bottom in sums]
