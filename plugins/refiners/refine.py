import functools
import math
from collections.abc import Mapping

import numpy as np
import pydantic
import scipy.fft

from duidd import core
from duidd.core import ChannelEstimate, Cost, Grid, Parameter, Params, Tensor, abs2, matvec, scale, tf

TINY = 1e-12
_WIDEST_BAND = 96  # subcarriers that are smoothed together
_CURVES = 3  # over time: a level, a slope and a bend


@functools.cache
def cosines(subcarriers: int) -> list[tuple[slice, np.ndarray]]:
    """Each band with its orthonormal transform [delay, subcarrier]."""
    bands = np.array_split(np.arange(subcarriers), math.ceil(subcarriers / _WIDEST_BAND))
    return [
        (
            slice(band[0], band[-1] + 1),
            scipy.fft.dct(np.eye(len(band), dtype=np.float32), axis=0, norm="ortho"),
        )
        for band in bands
    ]


def delays(subcarriers: int) -> np.ndarray:
    """Each mode's place in its band."""
    return np.concatenate([np.arange(len(matrix)) for _, matrix in cosines(subcarriers)])


def curves(times: np.ndarray) -> np.ndarray:
    """[time, curve]: orthogonal polynomials of mean square 1."""
    powers = np.vander(times - times.mean(), min(_CURVES, len(times)), increasing=True)
    return (np.linalg.qr(powers)[0] * math.sqrt(len(times))).astype(np.float32)


def _across(values: Tensor, equation: str, power: int = 1) -> Tensor:
    """The transform, along axis 2: `ks` to delays, or `sk` back."""
    parts = cosines(values.shape[2])
    products = (
        tf.einsum(f"{equation},fms...->fmk...", tf.constant(matrix**power, values.dtype), values[:, :, band])
        for band, matrix in parts
    )
    return tf.concat(list(products), 2)


class Refine(core.Refiner):
    """Smooths the estimate over frequency and time by what the frame itself shows, then adds soft symbols.

    The estimator's channel is split into modes: delays, times curves if it moves. A mode whose power over
    the antennas and bands is P keeps the share g = max(1 − threshold·err_var/P, 0). With a prior, the
    residual's correlation with the soft symbols corrects the modes that are kept. An element's own subcarrier
    is left out of its correction, so the channel still holds for a whole coherence block. Every `refine`
    starts from the estimator's channel, so no symbol counts twice.
    """

    name = "refine"
    uses_pilots = False
    mixes_modulations = True

    class Options(core.Options):
        symbols: bool = pydantic.Field(True, description="use the soft symbols where there is a prior")

    @property
    def aided(self) -> bool:
        return self.options.symbols and self.place.stage > 1

    def parameters(self) -> Mapping[str, Parameter]:
        starts = {"threshold": 1.2, "error": 1.0} | ({"trust": 1.0} if self.aided else {})
        return {name: Parameter(start, low=0.0) for name, start in starts.items()}

    def refine(self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params) -> ChannelEstimate:
        first, err_var = grid.first_estimate
        first = tf.broadcast_to(first, [*first.shape[:2], self.link.subcarriers, *first.shape[3:]])
        noise, times = tf.reduce_mean(err_var, [1, 2], keepdims=True) * self.pilots.density, first.shape[1]
        basis = tf.constant(curves(self.pilots.data_symbols[:times]), tf.complex64)
        modes = _across(tf.einsum("tm,ftsbu->fmsbu", basis / times, first), "ks")
        power, places = tf.transpose(tf.reduce_mean(abs2(modes), 3), [2, 0, 1, 3]), delays(modes.shape[2])
        power = tf.gather(tf.math.unsorted_segment_mean(power, places, places.max() + 1), places)
        power = tf.transpose(power, [1, 2, 0, 3])
        kept = tf.nn.relu(1 - params["threshold"] * noise / (power + TINY))
        h = first - tf.einsum("tm,fmsbu->ftsbu", basis, _across(scale(modes, 1 - kept[:, :, :, None]), "sk"))
        kept = tf.gather(kept, np.minimum(range(basis.shape[1]), 1), axis=1)  # pilots cannot show a bend
        error = noise * tf.reduce_mean(kept, 2, keepdims=True)
        if self.aided:
            mean, variance = core.moments(prior, self.link.modulation)
            interference = tf.reduce_sum(variance * tf.reduce_mean(abs2(first), 3), -1, keepdims=True)
            weighted = scale(mean, 1 / (grid.n0[:, None, None, None] + interference + TINY))
            pull = (grid.y - matvec(h, mean))[..., None] * tf.math.conj(weighted)[:, :, :, None]
            pull = tf.einsum("tm,ftsbu->fmsbu", tf.broadcast_to(basis, [pull.shape[1], basis.shape[1]]), pull)
            pull = _across(scale(_across(pull, "ks"), kept[:, :, :, None]), "sk") - scale(
                pull, _across(kept, "sk", 2)[:, :, :, None]
            )
            energy = tf.reduce_sum(tf.math.real(weighted * tf.math.conj(mean)), 1, keepdims=True)
            others = (tf.reduce_sum(energy, 2, keepdims=True) - energy) / max(self.link.subcarriers - 1, 1)
            level = tf.reduce_sum(kept**2, 2, keepdims=True) / (tf.reduce_sum(kept, 2, keepdims=True) + 1e-3)
            left = 1 / (
                1 + params["trust"] * noise * level * others
            )  # of the error, as a Wiener filter leaves
            h += tf.einsum(
                "tm,fmsbu->ftsbu", basis, scale(pull, (params["trust"] * noise * left)[:, :, :, None])
            )
            error *= left
        return ChannelEstimate(h, params["error"] * tf.reduce_sum(error, 1, keepdims=True))

    def cost(self) -> Cost:
        """With fast transforms, of log₂(band) operations for each real value."""
        link = self.link
        times = link.data_symbols // link.coherence
        rows, count = 2 * link.users * link.antennas * link.subcarriers, min(_CURVES, times)
        smoothing = (
            rows * count * (2 * math.log2(min(link.subcarriers, _WIDEST_BAND)) + 2 + 2 * times * (times > 1))
        )
        symbols = (
            link.resource_elements * link.users * (8 * link.antennas + 2 ** (link.bits_per_symbol // 2 + 2))
        )
        return Cost(operations=smoothing + self.aided * (smoothing + symbols), memory_bits=32 * rows * times)
