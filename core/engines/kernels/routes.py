"""A detector that has no kernel of its own is traced onto the kernels, or else runs in its framework.

That is decided once for equal blocks and one shape of their inputs.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.compiler.chain import Chain
from duidd.core.compiler.formula import NotTraceableError
from duidd.core.compiler.ports import Part
from duidd.core.compiler.tracing import Inputs, Traced, chain_of, trace
from duidd.core.engines.kernels import bridge, traced
from duidd.core.engines.kernels.batch import rows_of
from duidd.core.engines.kernels.checks import checked
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.sparse_rows import map_state
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.mode import in_training
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.reports import Shares
from duidd.core.interfaces.step import Params
from duidd.core.support.frameworks import NAMES
from duidd.core.support.progress import log

_announced = weakref.WeakSet[type]()


def rows_kernel(block: Detector) -> Callable[..., np.ndarray] | None:
    """As a kernel `detect_rows`, if users take turns and the detector's chain can work out one alone."""
    if block.place.turns == 1 or block.adapts_work:
        return None
    try:
        chain = chain_of(block)
    except NotTraceableError:
        return None
    last = chain.closing_filter()
    return None if last is None else functools.partial(traced.run_rows, chain.steps[: last + 1])


class Route:
    """A detector's ways to run, by the shape of its inputs.

    Attributes:
        untraced: Why it has run in its framework, if it has.
    """

    def __init__(self, block: Detector) -> None:
        self._block, self._ways = block, dict[Any, Chain | Traced | str]()
        self.untraced: str | None = None

    def _way(self, inputs: Inputs, params: Params) -> Chain | Traced | str:
        if self._block.adapts_work:
            return "it sets `adapts_work = True`"
        if in_training(params):
            return "its network is being trained"
        key = inputs.channel if inputs.state is None else repr(inputs)
        if key not in self._ways:
            self._ways[key] = definitions.kept(self._block, key, lambda: _decide(self._block, inputs, params))
        return self._ways[key]

    def __call__(
        self, tape: Tape, seen: KernelObservation, prior: Any, params: Params, state: Any, decoded: Any
    ) -> tuple[np.ndarray, Any, Shares]:
        """The LLRs' planes, the new state and the reported work. `decoded` is of all frames of the pass."""
        block, prior = self._block, seen.blank_prior() if prior is None else prior
        way, reported = self._way(Inputs(seen.grid, map_state(Part.of, state)), params), Shares()
        if isinstance(way, Chain):
            llr, state = traced.run_chain(way, tape, seen, prior, params), None
        elif isinstance(way, Traced):
            llr, state = traced.run_program(way, block, tape, seen, prior, params, state)
        else:
            grid = seen.grid_for(block)._replace(decoded=rows_of(decoded, seen.batch.frames))
            self.untraced, given = way, (seen.natural(block), grid, prior, state)
            llr, state, reported = bridge.call(tape, block, bridge.detect, params, *given)
        return checked(block, llr), state, reported


def _decide(block: Detector, inputs: Inputs, params: Params) -> Chain | Traced | str:
    """The trace, or why there is none. A plugin's author is told once; the manual covers built-ins."""
    try:
        return trace(block, inputs, params)
    except NotTraceableError as error:
        if type(block) not in _announced and is_plugin(block):
            _announced.add(type(block))
            framework = NAMES[block.framework]
            log.info(
                "'%s' runs in %s and not on the kernels, which is slower: %s", block.name, framework, error
            )
        return str(error)
