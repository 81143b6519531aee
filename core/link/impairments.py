"""What a receiver makes of impairments: for each antenna a gain and more noise (Bussgang, 1952)."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.air.transmit import received
from duidd.core.interfaces.grid import Bussgang
from duidd.core.interfaces.impairment import Impairment
from duidd.core.support.errors import DuiddError
from duidd.core.support.frameworks import numpy_for
from duidd.core.support.lazy import tf

_POWERS = 10 ** (np.arange(-50, 51, 2.0) / 10)  # at the antennas, for which the table is made
_LEAST_THERMAL = 0.05  # of an estimate of all noise, however much of it the impairments explain


class ImpairmentModel:
    """A table of the whole chain, in which the power that is seen behind it is looked up."""

    def __init__(self, blocks: Sequence[Impairment]) -> None:
        self._blocks = blocks

    @functools.cached_property
    def table(self) -> tuple[np.ndarray, Bussgang]:
        """The power that is seen, the gain, and the noise as a share of that power: each [case, antenna]."""
        power = np.repeat(_POWERS[:, None], self._blocks[0].link.antennas, axis=1)
        gain, noise = np.ones(power.shape, complex), np.zeros(power.shape)
        for block in self._blocks:
            own_gain, own_noise = (np.broadcast_to(each, power.shape) for each in block.bussgang(power))
            if not (np.isfinite(own_gain).all() and own_gain.all() and np.all(own_noise >= 0)):
                raise DuiddError(
                    f"`bussgang` of the impairment '{block.name}' must give gains other than 0, and noise "
                    "variances that are not negative"
                )
            noise = noise + own_noise / np.abs(gain) ** 2
            gain, power = gain * own_gain, np.abs(own_gain) ** 2 * (power + own_noise)
        return power, Bussgang(gain, noise / power)

    @functools.cached_property
    def is_scale_free(self) -> bool:
        """Whether it does the same to samples of any size."""
        return not self._blocks or all(np.allclose(each, each[0], 1e-2, 1e-6) for each in self.table[1])

    def _looked_up(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the samples [frame, symbol, subcarrier, antenna]."""
        seen = np.mean(np.square(y.real) + np.square(y.imag), axis=(1, 2), dtype=float) + 1e-30
        power, (gains, shares) = self.table
        places = np.log(np.maximum.accumulate(power)).T

        def at_seen(values: np.ndarray) -> np.ndarray:
            return np.transpose(list(map(np.interp, np.log(seen).T, places, values.T)))

        noise = seen * np.exp(at_seen(np.log(shares + 1e-12)))
        return at_seen(gains).astype(np.complex64), noise.astype(np.float32)

    def _bussgang(self, y: Any) -> Bussgang:
        """A layer's samples may be tensors, to which both parts are constants."""
        if isinstance(y, np.ndarray):
            return Bussgang(*self._looked_up(y))
        parts = tf.numpy_function(self._looked_up, [tf.stop_gradient(y)], [tf.complex64, tf.float32])
        return Bussgang(
            *(tf.ensure_shape(tf.stop_gradient(each), [y.shape[0], y.shape[3]]) for each in parts)
        )

    def unbiased(self, samples: Samples, noise_is_measured: bool) -> Samples:
        """Divided by the gains, and with the larger noise. A measured N0 has that in it already."""
        y: Any = received(samples)
        xp = numpy_for(y)
        (gain, added), n0, pilots = self._bussgang(y), samples.n0, samples.y_pilots
        back, mean_added = (1 / gain)[:, None, None], xp.mean(added, axis=1)
        if noise_is_measured:
            n0 = n0 / xp.mean(xp.abs(gain) ** 2, axis=1)
            n0 = xp.maximum(n0 - mean_added, _LEAST_THERMAL * n0)
        told, identity = samples.noise_covariance, np.eye(y.shape[3], dtype=np.float32)
        variances = n0[:, None] + added if told is None else added
        covariance = xp.asarray(variances[:, None, None, None] * identity, np.complex64)
        return replace(
            samples,
            y=y * back,
            y_pilots=pilots and functools.cache(lambda: pilots() * back),
            n0=n0 + mean_added,
            noise_covariance=covariance if told is None else told + covariance,
            bussgang=Bussgang(gain, added),
        )
