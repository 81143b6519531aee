"""Any of Sionna's MIMO detectors as a plugin."""

import contextlib
import functools
import inspect
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.step import Parameter, Params
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.sionna_versions import import_sionna, sionna_framework


class SionnaDetector(Detector):
    """Subclass it with a `name`, `build` and `cost`.

    Sionna's detectors have no parameters and not all are differentiable, so their output is a constant
    to training, times a trained `gain`. A detector that takes a prior gets it.
    """

    framework = sionna_framework()
    jit = False
    needs_symbols = True
    searched_by_default = False
    returns_posterior = False  # True if the output includes the prior, as Sionna's maximum likelihood does

    @abstractmethod
    def build(self, mimo: Any) -> Any:
        """A detector from `mimo`, which is `sionna.phy.mimo`, with `output="bit"` and soft output."""

    def parameters(self) -> Mapping[str, Parameter]:
        return {"gain": Parameter(1.0, low=0.0)}

    @functools.cached_property
    def _detector(self) -> Any:
        with tf.init_scope() if self.framework == "tensorflow" else contextlib.nullcontext():
            return self.build(import_sionna("phy.mimo"))

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        antennas, users = self.link.antennas, self.link.users
        y = ops.reshape(observation.y, [-1, antennas])
        h = ops.reshape(ops.broadcast_to(observation.h, [*observation.y.shape, users]), [-1, antennas, users])
        inputs = [y, h, ops.eye(antennas, batch_shape=y.shape[:1], dtype=y.dtype)]
        if "prior" in inspect.signature(self._detector.call).parameters:
            inputs.append(ops.reshape(prior, [-1, *prior.shape[-2:]]))
        llr = ops.reshape(self._detector(*map(ops.stop_gradient, inputs)), prior.shape)
        return params["gain"] * ops.stop_gradient(llr - prior if self.returns_posterior else llr)
