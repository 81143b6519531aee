"""Behind a linear waveform, only what lies between `moments` and `demap` treats the elements apart.

That part alone becomes the program. In the place of LLRs it takes each element's mean and variance, and gives
its estimate and precision: three real numbers, [frame, symbol, subcarrier, stream, 3].
"""

from typing import Any

from duidd.core.compiler.formula import NotTraceableError
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.elements import Elements
from duidd.core.support.lazy import Tensor, tf

_FORM = "behind a waveform, it must give the prior to `moments` alone, and return what its one `demap` gives"


class OnElements(Elements):
    """The definition gets stand-ins for its `prior` and its LLRs, which it may only hand on."""

    def __init__(self, block: Detector, moments: Tensor) -> None:
        super().__init__(block)
        self._moments, self._estimates, self._has_prior = moments, None, False
        shape = [*moments.shape[:-1], block.link.bits_per_symbol]
        self.prior, self._llr = tf.identity(tf.zeros(shape)), tf.identity(tf.ones(shape))

    def moments(self, llr: Tensor, bits: Any) -> tuple[Tensor, Tensor]:
        self._require(llr is self.prior and (bits or self._link.bits_per_symbol) == self._link.modulation)
        self._has_prior = True
        real, imag, variance = tf.unstack(self._moments, axis=-1)
        return tf.complex(real, imag), variance

    def demap(self, estimate: Tensor, precision: Tensor, bits: Any) -> Tensor:
        fits = estimate.shape == self.prior.shape[:-1] and bits == self._link.modulation
        self._require(fits and self._has_prior and not self.has_demapped)
        real, imag = tf.math.real(estimate), tf.math.imag(estimate)
        self._estimates, self.has_demapped = tf.stack([real, imag, precision + tf.zeros_like(real)], -1), True
        return self._llr

    def estimates(self, llr: Tensor) -> Tensor:
        """What was demapped to the definition's result."""
        is_read = not tf.executing_eagerly() and (self.prior.consumers() or self._llr.consumers())
        self._require(llr is self._llr and not is_read)
        return self._estimates

    @staticmethod
    def _require(holds: bool) -> None:
        if not holds:
            raise NotTraceableError(_FORM)
