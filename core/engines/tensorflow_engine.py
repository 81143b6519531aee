"""Every block by its TensorFlow definition, on whichever device TensorFlow picks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from duidd.core.blocks import Block, Loss
from duidd.core.engines import definitions
from duidd.core.engines.base import Effort, Engine, Goal, not_finite
from duidd.core.lazy import Tensor, require_usable_tensorflow, tf
from duidd.core.linalg import abs2
from duidd.core.observation import NOISE_FLOOR, TINY, Observation, observe
from duidd.core.samples import Samples
from duidd.core.shape import LinkShape
from duidd.core.steps import Decoded, Decoder, Detector, Exchange, Params, StageLLRs


class TensorFlowEngine(Engine):
    jit = True  # off for training: XLA compiles a gradient for longer than a short training runs

    def __init__(self, link: LinkShape) -> None:
        require_usable_tensorflow()
        super().__init__(link)

    def _call(self, block: Block, function: Callable[..., Any], params: Params, *inputs: Any) -> Any:
        tensors = {name: tf.convert_to_tensor(value) for name, value in params.items()}
        result = definitions.compiled(block, function, jit=self.jit)(tensors, *inputs)
        for output in result[:2] if isinstance(result, Decoded) else [result]:
            if not tf.reduce_all(tf.math.is_finite(output)):
                raise not_finite(block)
        return result

    def layout_llr(self, llr: np.ndarray) -> Tensor:
        return tf.constant(llr)

    def natural_llr(self, llr: Tensor) -> np.ndarray:
        return llr.numpy()

    def observe(self, samples: Samples, eta: Tensor | None) -> Observation:
        y, h = tf.constant(samples.natural_y()), tf.constant(samples.natural_h())
        noise = tf.constant(samples.n0[:, None, None])
        if samples.estimation_error is not None:
            error = tf.constant(samples.on_channel_grid(samples.estimation_error))
            noise += error if eta is None else error * eta
        return observe(y, h, tf.maximum(noise, NOISE_FLOOR * tf.reduce_sum(abs2(h), [-2, -1]) + TINY))

    def detect(
        self, block: Detector, params: Params, observation: Observation, prior: Tensor | None
    ) -> Tensor:
        if prior is None:
            prior = tf.zeros([observation.y.shape[0], self.link.users, self.link.n])
        return self._call(block, definitions.detect, params, observation, prior)

    def exchange(
        self, block: Exchange, method: str, params: Params, history: Sequence[StageLLRs], *llrs: Any
    ) -> Any:
        return self._call(block, definitions.exchange, params, tuple(history), *llrs)

    def decode(
        self, block: Decoder, params: Params, llr: Any, state: Any, goal: Goal
    ) -> tuple[Decoded, Effort]:
        effort = Effort(block.place.iterations * llr.shape[0] * self.link.users)
        return self._call(block, definitions.decode, params, llr, state), effort

    def differentiate(
        self,
        info_llr: Callable[[Params], Any],
        values: Mapping[str, np.ndarray],
        loss: Loss,
        bits: np.ndarray,
    ) -> tuple[float, dict[str, np.ndarray]]:
        self.jit = False
        tensors = {name: tf.constant(value) for name, value in values.items()}
        with tf.GradientTape() as tape:
            tape.watch(tensors)
            mean = tf.reduce_mean(
                self._call(loss, definitions.loss, {}, info_llr(tensors), tf.cast(bits, tf.float32))
            )
        gradients = tape.gradient(mean, tensors, unconnected_gradients="zero")
        return float(mean), {
            name: np.asarray(tf.convert_to_tensor(value)) for name, value in gradients.items()
        }
