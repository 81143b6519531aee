"""The ways to run a detector that has no kernel of its own, from the quickest to the slowest."""

from typing import Any

import numpy as np

from duidd.core.engines.kernels import bridge
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.traced import detector as traced
from duidd.core.engines.kernels.traced.formula import NotTraceableError
from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.detector import Detector, Route
from duidd.core.interfaces.step import Params
from duidd.core.support.frameworks import NAMES
from duidd.core.support.progress import log
from duidd.core.support.provenance import PACKAGE


def prepare(block: Detector, seen: KernelObservation) -> None:
    """Work on all active frames that every turn and stage should find done."""
    if block._route is Route.FRAMEWORK and not kernel_of(block, "detect"):
        seen.natural(block)


def detect(
    block: Detector, tape: Tape, seen: KernelObservation, prior: np.ndarray, params: Params, state: Any
) -> tuple[np.ndarray, Any]:
    """The LLRs' planes and the new state. A route that fails is not tried again for this block."""
    if block._route is Route.HELPERS:
        try:
            by_helpers = kernel_of(block, "_helpers")
            assert by_helpers
            return by_helpers(tape, seen, prior, params), None
        except NotTraceableError as error:
            if block.framework == "tensorflow":
                block._route = Route.TRACED
            else:
                _leave_the_kernels(block, str(error))
    if block._route is Route.TRACED:
        try:
            if not block.jit:
                raise NotTraceableError("it sets `jit = False`")
            if block.uses_pilots:
                raise NotTraceableError("it sets `uses_pilots = True`")
            return traced.detect(block, tape, seen, prior, params, state)
        except NotTraceableError as error:
            _leave_the_kernels(block, str(error))
    inputs = seen.natural(block), seen.batch.grid(block), prior, state
    return bridge.call(tape, block, bridge.detect, params, *inputs)


def _leave_the_kernels(block: Detector, reason: str) -> None:
    """A plugin's author is told once. The manual says which built-in detectors run in TensorFlow."""
    kind = type(block)
    if "_off_the_kernels" not in vars(kind) and not kind.__module__.startswith(f"{PACKAGE}."):
        framework = NAMES[block.framework]
        log.info("'%s' runs in %s and not on the kernels, which is slower: %s", block.name, framework, reason)
    kind._off_the_kernels = reason
    block._route = Route.FRAMEWORK
