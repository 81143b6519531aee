"""Any of Sionna's MIMO detectors as a plugin."""

import functools
import inspect
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.step import Parameter, Params
from duidd.core.support.lazy import Tensor, import_sionna, tf


class SionnaDetector(Detector):
    """Subclass it with a `name`, `build` and `cost`.

    Sionna's detectors have no parameters and not all are differentiable, so their output is a constant
    to training, times a trained `gain`. A detector that takes a prior gets it.
    """

    jit = False
    searched_by_default = False
    returns_posterior = False  # True if the output includes the prior, as Sionna's maximum likelihood does

    @abstractmethod
    def build(self, mimo: Any) -> Any:
        """A detector from `mimo`, which is `sionna.phy.mimo`, with `output="bit"` and soft output."""

    def parameters(self) -> Mapping[str, Parameter]:
        return {"gain": Parameter(1.0, low=0.0)}

    @functools.cached_property
    def _detector(self) -> Any:
        with tf.init_scope():
            return self.build(import_sionna("phy.mimo"))

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        antennas, users = self.link.antennas, self.link.users
        y = tf.reshape(observation.y, [-1, antennas])
        h = tf.reshape(tf.broadcast_to(observation.h, [*observation.y.shape, users]), [-1, antennas, users])
        inputs = [y, h, tf.eye(antennas, batch_shape=y.shape[:1], dtype=y.dtype)]
        if "prior" in inspect.signature(self._detector.call).parameters:
            inputs.append(tf.reshape(prior, [-1, *prior.shape[-2:]]))
        llr = tf.reshape(self._detector(*map(tf.stop_gradient, inputs)), prior.shape)
        return params["gain"] * tf.stop_gradient(llr - prior if self.returns_posterior else llr)
