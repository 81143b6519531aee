"""A traced detector among the kernels: its planes in and out, and its pullback on the tape."""

import functools
import math
import threading
from typing import Any

import numpy as np

from duidd.core.engines.kernels import layout
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.kernels.traced import adjoint
from duidd.core.engines.kernels.traced.formula import NotTraceableError, Op
from duidd.core.engines.kernels.traced.machine import Machine, Planes, Port
from duidd.core.engines.kernels.traced.program import assemble
from duidd.core.engines.kernels.traced.tracing import Inputs, Part, Traced, trace
from duidd.core.engines.tensorflow import definitions
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.support.frameworks import note_run
from duidd.core.support.lazy import require_usable_tensorflow, tf
from duidd.core.vectors import arrays
from duidd.core.vectors.vector_types import LANES


class _Machines:
    """A formula's program, and those of its gradients."""

    def __init__(self, traced: Traced, inputs: Inputs) -> None:
        self.traced = traced
        self._parameters = sum(map(math.prod, inputs.parameters.values()))
        self._results = {Port.LLR: traced.llr_nodes, Port.NEW_STATE: traced.state_nodes}
        outputs = [
            (node, port, row) for port, nodes in self._results.items() for row, node in enumerate(nodes)
        ]
        self.forward = Machine(assemble(traced.formula, outputs, self._parameters), self._parameters)
        self._backward: dict[Any, Machine] = {}
        self._lock = threading.Lock()

    def backward(self, seeded: frozenset[Port], wanted: frozenset[Port]) -> Machine:
        """It reads gradients from the results' ports `seeded`, and adds to the inputs' ports `wanted`."""
        with self._lock:
            if (seeded, wanted) not in self._backward:
                self._backward[seeded, wanted] = self._differentiated(seeded, wanted)
            return self._backward[seeded, wanted]

    def _differentiated(self, seeded: frozenset[Port], wanted: frozenset[Port]) -> Machine:
        formula = self.traced.formula.copy()  # so that the order of its sums never depends on earlier calls
        seeds = [
            (node, formula.leaf(Op.INPUT, port, row))
            for port in sorted(seeded)
            for row, node in enumerate(self._results[port])
        ]
        outputs = []
        for leaf, gradient in adjoint.gradients(formula, seeds).items():
            op, arguments = formula.nodes[leaf]
            port, row = arguments if op is Op.INPUT else (Port.PARAMETERS, arguments[0])
            if op is not Op.CONSTANT and port in wanted:
                outputs.append((gradient.node, port, row))
        return Machine(assemble(formula, outputs, self._parameters), self._parameters)


def _machines(block: Detector, inputs: Inputs) -> _Machines:
    def make() -> _Machines | str:
        note_run()
        require_usable_tensorflow()
        try:
            return _Machines(trace(block, inputs), inputs)
        except NotTraceableError as error:
            return str(error)

    found = definitions.kept(block, repr(inputs), make)
    if isinstance(found, str):
        raise NotTraceableError(found)
    return found


def _to_planes(parts: list[np.ndarray], link: LinkShape) -> np.ndarray:
    """Tensors [frame, symbol, subcarrier, …] → the rows of them all, [frame, row, element]."""
    elements = link.resource_elements
    reals = [np.ascontiguousarray(part).reshape(len(part), elements, -1).view(np.float32) for part in parts]
    planes = arrays.zeros(len(parts[0]), sum(each.shape[2] for each in reals), arrays.padded(elements))
    np.concatenate([each.swapaxes(1, 2) for each in reals], axis=1, out=planes[..., :elements])
    return planes


def _from_planes(planes: np.ndarray, parts: list[Part], link: LinkShape) -> list[np.ndarray]:
    """The inverse of `_to_planes`, and its adjoint."""
    by_element = layout.natural_real(planes, (link.data_symbols, link.subcarriers))
    pieces = np.split(by_element, np.cumsum([part.rows for part in parts]), axis=3)
    return [
        piece.copy().view(part.dtype).reshape(*piece.shape[:3], *part.shape)
        for piece, part in zip(pieces, parts, strict=False)
    ]


def _part_of(tensor: np.ndarray) -> Part:
    return Part(tensor.shape[3:], tensor.dtype.name)


def _as_source(tape: Tape, tensors: list[np.ndarray], link: LinkShape) -> Planes:
    planes = _to_planes(tensors, link)
    tape.record(
        tensors, [planes], lambda gradient: _from_planes(gradient, list(map(_part_of, tensors)), link)
    )
    return Planes(planes, link.resource_elements)


def _as_state(tape: Tape, planes: np.ndarray, traced: Traced, link: LinkShape) -> Any:
    tensors = _from_planes(planes, list(filter(None, traced.state_parts)), link)

    def pullback(*gradients: np.ndarray | None) -> Arrays:
        pairs = zip(gradients, tensors, strict=True)
        return [_to_planes([0 * own if d is None else d.astype(own.dtype) for d, own in pairs], link)]

    tape.record([planes], tensors, pullback)
    remaining = iter(tensors)
    return tf.nest.pack_sequence_as(traced.state, [part and next(remaining) for part in traced.state_parts])


def _source(port: Port, block: Detector, tape: Tape, seen: KernelObservation) -> Planes:
    link = seen.link
    if port in (Port.Y, Port.H) and seen.covariance is not None:
        y, h = seen.decorrelated(block)
        return _as_source(tape, [y if port is Port.Y else h], link)
    match port:
        case Port.Y:
            return Planes(seen.batch.y, link.resource_elements)
        case Port.MATCHED:
            return Planes(seen.matched, link.resource_elements)
        case Port.N0:
            return Planes(np.repeat(seen.batch.n0[:, None], LANES, axis=1), 1)
    return Planes(
        getattr(seen, {Port.H: "channel", Port.GRAM: "gram", Port.NOISE: "noise"}[port]), seen.period
    )


def _inputs(seen: KernelObservation, params: Params, state: Any) -> Inputs:
    link, tensors = seen.link, tf.nest.flatten(state)
    for tensor in tensors:
        on_grid = tensor is None or tensor.shape[1:3] == (link.data_symbols, link.subcarriers)
        if not on_grid or (tensor is not None and tensor.dtype not in (np.float32, np.complex64)):
            raise NotTraceableError("its state is not float32 or complex64 [frame, symbol, subcarrier, …]")
    return Inputs(
        parameters={name: np.shape(value) for name, value in params.items()},
        varies=(seen.grid[0] > 1, seen.grid[1] > 1),
        state=tf.nest.map_structure(lambda _: None, state),
        state_parts=[None if tensor is None else _part_of(tensor) for tensor in tensors],
    )


def detect(
    block: Detector, tape: Tape, seen: KernelObservation, prior: np.ndarray, params: Params, state: Any
) -> tuple[np.ndarray, Any]:
    """The LLRs' planes and the new state. A `NotTraceableError` says why TensorFlow must give them."""
    link, frames, elements = seen.link, len(prior), seen.link.resource_elements
    machines = _machines(block, _inputs(seen, params, state))
    sources = {Port.PRIOR: Planes(prior, elements)}
    for port in sorted(machines.forward.sources - {Port.PRIOR}):
        if port is Port.STATE:
            sources[port] = _as_source(
                tape, [each for each in tf.nest.flatten(state) if each is not None], link
            )
        else:
            sources[port] = _source(port, block, tape, seen)
    values = np.concatenate([np.empty(0), *map(np.ravel, params.values())], dtype=np.float32)
    llr = arrays.zeros(*prior.shape)
    new_state = arrays.zeros(frames, max(1, len(machines.traced.state_nodes)), prior.shape[-1])
    results = {Port.LLR: Planes(llr, elements), Port.NEW_STATE: Planes(new_state, elements)}
    machines.forward.run(values, sources, results, frames, elements)

    pullback = functools.partial(_pullback, machines, tape, params, values, sources)
    tape.record([*params.values(), *(each.values for each in sources.values())], [llr, new_state], pullback)
    return llr, _as_state(tape, new_state, machines.traced, link)


def _pullback(
    machines: _Machines,
    tape: Tape,
    params: Params,
    values: np.ndarray,
    sources: dict[Port, Planes],
    *gradients: np.ndarray | None,
) -> Arrays:
    frames, elements = len(sources[Port.PRIOR].values), sources[Port.PRIOR].period
    seeds = {
        port: Planes(gradient, elements)
        for port, gradient in zip((Port.LLR, Port.NEW_STATE), gradients, strict=True)
        if gradient is not None
    }
    sinks = {
        port: Planes(arrays.zeros(*planes.shape), period)
        for port, (planes, period) in sources.items()
        if tape.moves(planes)
    }
    sinks[Port.PARAMETERS] = Planes(arrays.zeros(frames, max(1, len(values)), LANES), 1)
    machines.backward(frozenset(seeds), frozenset(sinks)).run(
        values, sources | seeds, sinks, frames, elements
    )

    ends = np.cumsum([np.size(each) for each in params.values()], dtype=int)
    pieces = np.split(sinks[Port.PARAMETERS].values.sum(axis=(0, 2)), ends)
    by_parameter = [
        piece.reshape(np.shape(each)) for piece, each in zip(pieces, params.values(), strict=False)
    ]
    return [*by_parameter, *(sinks[port].values if port in sinks else None for port in sources)]
