"""What a detector sees: the whitened samples, and the work that all stages share."""

from typing import NamedTuple

from duidd.core.interfaces.grid import Grid
from duidd.core.maths import linalg
from duidd.core.maths.filters import mmse_filter
from duidd.core.support.errors import DuiddError
from duidd.core.support.lazy import Tensor, tf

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

    @property
    def n0(self) -> Tensor:
        """The noise variance before whitening, [frame]."""
        return vars(self)["grid"].n0

    @property
    def grid(self) -> Grid:
        """The frame as it was received, for a detector that sets `uses_pilots = True`."""
        if vars(self)["grid"].y is None:
            raise DuiddError("a detector that reads `observation.grid` must set `uses_pilots = True`")
        return vars(self)["grid"]


class _WithGrid(Observation):
    """Unlike its base it has a `__dict__`, so it carries more and still unpacks as a tuple of six."""


def with_grid(observation: Observation, grid: Grid) -> Observation:
    whole = _WithGrid(*observation)
    vars(whole)["grid"] = grid
    return whole


def observe(y: Tensor, h: Tensor, noise: Tensor) -> Observation:
    """Whiten by `noise` [frame, symbol*, subcarrier*] and do the shared work."""
    whitening = tf.math.rsqrt(noise)
    y, h = linalg.scale(y, whitening[..., None]), linalg.scale(h, whitening[..., None, None])
    gram = tf.matmul(h, h, adjoint_a=True)
    matched = tf.reduce_sum(tf.math.conj(h) * y[..., None], -2)
    return Observation(y, h, gram, matched, *mmse_filter(gram, tf.ones(h.shape[-1])))
