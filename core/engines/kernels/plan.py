"""What depends only on the pattern and the link: how each step runs.

A step runs on its kernel if it has one, and otherwise by its definition. Here each definition is given the
signature of the kernel that it lacks (`attach.py`), so that the engine need not tell the two apart.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels import bridge, routes, waveforms
from duidd.core.engines.kernels.attach import Goal, KernelDecoded, KernelRefinement
from duidd.core.engines.kernels.checks import checked
from duidd.core.engines.kernels.decoding import attached  # noqa: F401  (importing it attaches the kernel)
from duidd.core.engines.kernels.estimate import KernelEstimate
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.planes import as_planes
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.engine import Plan
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.block import Block, kernel_of
from duidd.core.interfaces.detector import Detector, keeps_state
from duidd.core.interfaces.exchange import StageLLRs
from duidd.core.interfaces.step import Params
from duidd.core.link.link import Link
from duidd.core.support.nests import map_present

Way = Callable[..., Any]
Prior = np.ndarray | None  # None: nothing is known yet


def _planes(prior: Prior, seen: KernelObservation) -> np.ndarray:
    return seen.blank_prior() if prior is None else prior


def _refine(block: Any, tape: Tape, seen: KernelObservation, prior: Prior, params: Params) -> Any:
    inputs = seen.grid_for(block), seen.beliefs, _planes(prior, seen), seen.batch.offsets
    estimate, covariance, y, distortion = bridge.call(tape, block, bridge.refine, params, *inputs)
    checked(block, estimate.h.view(np.float32))
    y, mean = map_present(
        lambda each: checked(block, as_planes(tape, each)), (y, distortion and distortion.mean)
    )
    distortion = distortion and distortion._replace(mean=mean)
    return KernelRefinement(KernelEstimate.of(tape, estimate), covariance, y, distortion)


def _priority(
    block: Any, seen: KernelObservation, prior: Callable[[], np.ndarray], params: Params
) -> np.ndarray:
    inputs = seen.natural(block), seen.grid_for(block), prior()
    return np.asarray(bridge.call(Tape(), block, bridge.priority, params, *inputs))


def _exchange(block: Any, tape: Tape, history: Sequence[StageLLRs[Any]], *others: Any) -> np.ndarray:
    *current, params = others
    earlier = tuple(StageLLRs(*(llr() for llr in stage)) for stage in history)
    llrs = (llr() for llr in current)
    return checked(block, bridge.call(tape, block, bridge.exchange, params, earlier, *llrs))


def _decode(block: Any, tape: Tape, llr: np.ndarray, state: Any, params: Params, goal: Goal) -> KernelDecoded:
    decoded, effort = bridge.call(tape, block, bridge.decoding(goal), params, llr, state)
    checked(block, decoded.posterior)
    return KernelDecoded(decoded, effort)


def _loss(block: Any, tape: Tape, info: np.ndarray, bits: np.ndarray) -> np.ndarray:
    return np.asarray(bridge.call(tape, block, definitions.loss, {}, info, bits.astype(np.float32)))


_DEFINITIONS: dict[str, dict[str, Way]] = {
    "refiner": {"refine": _refine},
    "scheduler": {"priority": _priority},
    "exchange": {"prior": _exchange, "decoder_input": _exchange},
    "decoder": {"decode": _decode},
    "loss": {"loss": _loss},
}


def way_of(block: Block, method: str) -> Way:
    return kernel_of(block, method) or functools.partial(_DEFINITIONS[block.kind][method], block)


class DetectorWay(NamedTuple):
    """`frames` is called as a `Route` is."""

    frames: Way
    rows: Way | None  # a kernel for single streams
    keeps_state: bool
    route: routes.Route | None = None  # of one that has no kernel

    @classmethod
    def of(cls, block: Detector) -> "DetectorWay":
        by_rows = waveforms.takes_any_rows(block.link)
        if not block.adapts_work and (kernel := kernel_of(block, "detect")):
            rows = kernel_of(block, "detect", "_rows") if by_rows else None
            return cls(lambda *given: (kernel(*given[:-2]), None, {}), rows, False)
        route = routes.Route(block)
        return cls(route, routes.rows_kernel(block) if by_rows else None, keeps_state(block), route)


class KernelPlan(Plan):
    """It is made once for a receiver, and all threads read it.

    Attributes:
        ways: Of each step but the detectors, by the step and its method.
        with_all_users: The last stage's definitions that could look at a settled user. Early exit still
            leaves such users out of the result and the cost, but their LLRs are computed.
    """

    def __init__(self, stages: Sequence[Stage], link: Link) -> None:
        super().__init__(stages, link)
        steps = {step for stage in stages for step in (*stage.steps, *stage.decoders)}
        self.ways = {
            (step, method): way_of(step, method)
            for step in steps
            for method in _DEFINITIONS.get(step.kind, ())
        }
        self.detectors = {step: DetectorWay.of(step) for step in steps if isinstance(step, Detector)}
        last = (stages[-1].exchange, "decoder_input"), (stages[-1].decoder, "decode")
        self.with_all_users = {step for step, method in last if step and not kernel_of(step, method)}
