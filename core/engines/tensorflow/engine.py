"""Every block by its TensorFlow definition, on whichever device TensorFlow picks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.kernels.transmit import received
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.engine import Engine, History, not_finite
from duidd.core.graph.parameters import Bound, Values
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoded, Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.observation import NOISE_FLOOR, Observation, observe
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.link.samples import Samples
from duidd.core.maths.filters import TINY
from duidd.core.maths.linalg import abs2
from duidd.core.support.lazy import Tensor, require_usable_tensorflow, tf


def observation_of(samples: Samples, eta: Tensor | None = None) -> Observation:
    y, h, noise = tf.constant(received(samples)), tf.constant(samples.h), samples.n0[:, None, None]
    if samples.err_var is not None:
        noise = noise + tf.reduce_sum(samples.err_var, -1) * (1.0 if eta is None else eta)
    return observe(y, h, tf.maximum(noise, NOISE_FLOOR * tf.reduce_sum(abs2(h), [-2, -1]) + TINY))


class TensorFlowEngine(Engine[Tensor]):
    """LLRs are [frame, user, n]. Every frame passes through every step."""

    jit = True  # off for training: XLA compiles a gradient for longer than a short training runs

    def __init__(self, link: LinkShape) -> None:
        require_usable_tensorflow()
        super().__init__(link)

    def _call(self, block: Block, params: Params, function: Callable[..., Any], *inputs: Any) -> Any:
        tensors = {name: tf.convert_to_tensor(value) for name, value in params.items()}
        result = definitions.compiled(block, function, jit=self.jit)(tensors, *inputs)
        for output in result[:2] if isinstance(result, Decoded) else [result]:
            if not tf.reduce_all(tf.math.is_finite(output)):
                raise not_finite(block)
        return result

    def begin(self, samples: Samples, eta: Tensor | None, early_exit: bool) -> None:
        self._observation, self._decoded, self.iterations = (
            observation_of(samples, eta),
            Decoded(None, None),
            0,
        )

    def prior(self, exchange: Bound[Exchange], history: History[Tensor]) -> Tensor:
        return self._call(*exchange, definitions.exchange, tuple(history))

    def detect(self, detector: Bound[Detector], prior: Tensor | None) -> Tensor:
        if prior is None:
            prior = tf.zeros([self._observation.y.shape[0], self.link.users, self.link.n])
        return self._call(*detector, definitions.detect, self._observation, prior)

    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Tensor], prior: Tensor, extrinsic: Tensor
    ) -> Tensor:
        return self._call(*exchange, definitions.exchange, tuple(history), prior, extrinsic)

    def decode(self, decoder: Bound[Decoder], llr: Tensor, last: bool) -> Tensor:
        place = decoder.block.place
        self.iterations += place.iterations * llr.shape[0] * llr.shape[1]
        self._decoded = self._call(
            *decoder, definitions.decode, llr, self._decoded.state if place.has_state else None
        )
        return self._decoded.posterior

    def info(self) -> Tensor:
        return self._decoded.info

    def gather(self, llr: Tensor, places: np.ndarray) -> Tensor:
        return tf.gather(tf.reshape(llr, [llr.shape[0], -1]), places, axis=1)

    def load(self, llr: np.ndarray) -> Tensor:
        return tf.constant(llr)

    def read(self, llr: Tensor) -> np.ndarray:
        return llr.numpy()

    def differentiate(
        self, info_llr: Callable[[Params], Tensor], values: Values, loss: Loss, bits: np.ndarray
    ) -> tuple[float, Values]:
        self.jit = False
        tensors = {name: tf.constant(value) for name, value in values.items()}
        with tf.GradientTape() as tape:
            tape.watch(tensors)
            losses = self._call(loss, {}, definitions.loss, info_llr(tensors), tf.cast(bits, tf.float32))
            mean = tf.reduce_mean(losses)
        gradients = tape.gradient(mean, tensors, unconnected_gradients="zero")
        return float(mean), {name: np.asarray(tf.convert_to_tensor(each)) for name, each in gradients.items()}
