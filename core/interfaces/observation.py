"""What a detector sees: the whitened samples, and the work that all stages share."""

from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.grid import Grid
from duidd.core.maths import linalg
from duidd.core.maths.dispatch import overridable
from duidd.core.maths.filters import TINY, mmse_filter
from duidd.core.support.errors import DuiddError
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor

# The noise is taken to be at least this share of the total channel gain, and never zero. Weaker noise
# is lost in float32 rounding, and a rank-deficient channel could no longer be inverted.
NOISE_FLOOR = 1e-6


class Observation(NamedTuple):
    """y = h·x + noise of unit variance.

    Axes marked `*` have length 1 where the channel does not change along them, so they broadcast.
    """

    y: Tensor  # [frame, symbol, subcarrier, antenna]
    h: Tensor  # [frame, symbol*, subcarrier*, antenna, user]
    gram: Tensor  # G = hᴴh, [frame, symbol*, subcarrier*, user, user]
    matched: Tensor  # hᴴy, [frame, symbol, subcarrier, user]
    lmmse_filter: Tensor  # unbiased, to be applied to `matched`; shaped as `gram`
    lmmse_precision: Tensor  # of that filter's output, [frame, symbol*, subcarrier*, user]
    received: Grid = Grid(None)  # what it was made from, as far as the step may read that

    @property
    def n0(self) -> Tensor:
        """The noise variance before whitening, [frame]."""
        return self.received.n0

    @property
    def grid(self) -> Grid:
        """The frame as it was received, for a detector that sets `uses_pilots = True`."""
        if self.received.y is None:
            raise DuiddError("a detector that reads `observation.grid` must set `uses_pilots = True`")
        return self.received

    @property
    def decoded(self) -> Tensor:
        """bool [frame, user]: whose last decoding met its CRCs or, on a link with none, its parity checks."""
        if self.received.decoded is None:
            raise DuiddError(
                "a detector that reads `observation.decoded` must set `adapts_work = True`, and its link "
                "needs a CRC or a code with parity checks"
            )
        return self.received.decoded


def band_of_subcarriers(bands: int, subcarriers: int) -> np.ndarray:
    """Each subcarrier's band of a noise covariance."""
    return np.arange(subcarriers) * bands // subcarriers


def conditioned(covariance: Tensor) -> Tensor:
    """Hermitian, and with a floor under its eigenvalues so that float32 can invert it."""
    floor = ops.stop_gradient(NOISE_FLOOR * ops.reduce_sum(linalg.diagonal(covariance), -1) + TINY)
    identity = ops.eye(covariance.shape[-1], dtype=covariance.dtype)
    return (covariance + ops.linalg.adjoint(covariance)) / 2 + linalg.scale(identity, floor[..., None, None])


@overridable
def noise_precision(covariance: Tensor, subcarriers: int) -> Tensor:
    """The inverse of a `Refinement.noise_covariance`, as [frame, symbol*, subcarrier, antenna, antenna]."""
    bands = band_of_subcarriers(covariance.shape[2], subcarriers)
    return ops.gather(linalg.inverse(conditioned(covariance)), bands, axis=2)


def whitened(y: Tensor, h: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L⁻¹y and L⁻¹h for the covariance L·Lᴴ, and the power that L⁻¹ gives white noise of variance 1."""
    root = ops.linalg.cholesky(conditioned(covariance))
    identity = ops.eye(root.shape[-1], batch_shape=root.shape[:-2], dtype=root.dtype)
    inverse_root = ops.linalg.triangular_solve(root, identity)
    if tuple(covariance.shape[1:3]) != (1, 1):
        inverse_root = ops.gather(inverse_root, band_of_subcarriers(covariance.shape[2], y.shape[2]), axis=2)
    mean_precision = ops.reduce_sum(linalg.abs2(inverse_root), [-2, -1]) / root.shape[-1]
    return linalg.matvec(inverse_root, y), inverse_root @ h, mean_precision


def with_distortion_whitened(
    y: Tensor, h: Tensor, noise: Tensor, variance: Tensor | None
) -> tuple[Tensor, Tensor]:
    """So that white `noise` stands for itself plus a distortion of this `variance` [frame, stream]."""
    if variance is None:
        return y, h
    weighed = linalg.scale(h, variance[:, None, None, None] / noise[..., None, None])
    return whitened(y, h, weighed @ ops.linalg.adjoint(h) + ops.eye(h.shape[-2], dtype=h.dtype))[:2]


def observe(y: Tensor, h: Tensor, noise: Tensor) -> Observation:
    """Whiten by `noise` [frame, symbol*, subcarrier*] and do the shared work."""
    whitening = ops.math.rsqrt(noise)
    y, h = linalg.scale(y, whitening[..., None]), linalg.scale(h, whitening[..., None, None])
    gram = ops.matmul(h, h, adjoint_a=True)
    matched = ops.reduce_sum(ops.math.conj(h) * y[..., None], -2)
    return Observation(y, h, gram, matched, *mmse_filter(gram, ops.ones(h.shape[-1])))
