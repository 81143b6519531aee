"""A traced detector on the kernels: a chain step by step, or a program with its pullback on the tape."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from duidd.core.compiler.chain import Chain, Step
from duidd.core.compiler.ports import Part, Planes, Port, from_planes, to_planes
from duidd.core.compiler.tracing import Traced, joined
from duidd.core.engines.kernels.filters import fixed_filter, mmse, precision, rows
from duidd.core.engines.kernels.mix import ONE
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.soft_symbols import SoftSymbols
from duidd.core.engines.kernels.tape import Arrays, Tape, or_zeros
from duidd.core.engines.kernels.taped import Taped
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.step import Params
from duidd.core.support.nests import leaves, refilled
from duidd.core.vectors import arrays
from duidd.core.vectors.vector_types import LANES

Kernels = dict[str, Callable[..., Any]]


def _kernels(tape: Tape, seen: KernelObservation, prior: np.ndarray | None, params: Params) -> Kernels:
    """One for each kind of step in `compiler/chain.py`."""

    def arithmetic(operation: Callable[[Taped, Taped], Taped], left: np.ndarray, right: np.ndarray) -> Any:
        return operation(Taped(tape, left), Taped(tape, right)).value

    def scale(values: Taped, factor: Taped) -> Taped:
        return values * factor.reshape(*factor.value.shape[:2], 1, -1)

    def equalize(mean: np.ndarray | None, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mmse.equalize(tape, seen, np.zeros_like(seen.matched) if mean is None else mean, variance)

    operations = operator.add, operator.sub, operator.mul, operator.truediv, scale
    return {each.__name__: functools.partial(arithmetic, each) for each in operations} | {
        "prior": lambda: prior,
        "parameter": lambda name, index: params[name] if index is None else tape.pick(params[name], index),
        "constant": lambda value: np.array(value, np.float32),
        "moments": seen.moments,
        "mmse": equalize,
        "first": operator.itemgetter(0),
        "second": operator.itemgetter(1),
        "lmmse_estimate": functools.partial(fixed_filter.estimate, tape, seen, zeta=ONE),
        "matched_estimate": functools.partial(fixed_filter.estimate, tape, seen, zeta=None),
        "lmmse_precision": functools.partial(precision.of_lmmse, tape, seen),
        "matched_precision": functools.partial(precision.of_matched_filter, tape, seen),
        "demap": seen.demap,
    }


def _values(steps: Sequence[Step], kernels: Kernels) -> list[Any]:
    values: list[Any] = []
    with np.errstate(all="ignore"):  # the engine checks the result
        for step in steps:
            operands = (None if number is None else values[number] for number in step.operands)
            values.append(kernels[step.name](*operands, *step.settings))
    return values


def run_chain(chain: Chain, tape: Tape, seen: KernelObservation, prior: np.ndarray, params: Params) -> Any:
    """The LLRs' planes."""
    return _values(chain.steps, _kernels(tape, seen, prior, params))[chain.result]


def run_rows(
    steps: Sequence[Step], seen: KernelObservation, beliefs: SoftSymbols, wanted: np.ndarray, params: Params
) -> np.ndarray:
    """The LLRs of single streams. `steps` are a chain's, up to its closing filter."""
    kernels = _kernels(Tape(), seen, None, params) | {"moments": lambda _: (beliefs.mean, beliefs.variance)}
    values = _values(steps[:-1], kernels)
    mean, variance = (values[number] for number in steps[-1].operands if number is not None)
    return rows.by_mmse(seen, (mean, variance), wanted, 1, (beliefs.mean, beliefs.variance))


def _as_source(tape: Tape, tensors: list[np.ndarray], seen: KernelObservation) -> Planes:
    planes = to_planes(tensors, (seen.link.data_symbols, seen.link.subcarriers))
    tape.record(tensors, [planes], lambda gradient: from_planes(gradient, list(map(Part.of, tensors))))
    return Planes(planes, seen.link.resource_elements)


def _as_state(tape: Tape, planes: np.ndarray, state: Any) -> Any:
    tensors = from_planes(planes, leaves(state))

    def pullback(*gradients: np.ndarray | None) -> Arrays:
        whole = [or_zeros(d, own).astype(own.dtype) for d, own in zip(gradients, tensors, strict=True)]
        return [to_planes(whole, tensors[0].shape[1:3])]

    tape.record([planes], tensors, pullback)
    return refilled(state, tensors)


def _source(port: Port, block: Detector, tape: Tape, seen: KernelObservation, state: Any) -> Planes:
    match port:
        case Port.STATE:
            return _as_source(tape, leaves(state), seen)
        case Port.Y | Port.H if not seen.is_white:
            y, h = seen.decorrelated(block)
            return _as_source(tape, [y if port is Port.Y else h], seen)
        case Port.Y | Port.MATCHED:
            return Planes(seen.batch.y if port is Port.Y else seen.matched, seen.link.resource_elements)
        case Port.N0:
            return Planes(np.repeat(seen.batch.n0[:, None], LANES, axis=1), 1)
    return Planes(
        getattr(seen, {Port.H: "channel", Port.GRAM: "gram", Port.NOISE: "noise"}[port]), seen.period
    )


def run_program(
    traced: Traced,
    block: Detector,
    tape: Tape,
    seen: KernelObservation,
    prior: np.ndarray,
    params: Params,
    state: Any,
) -> tuple[np.ndarray, Any]:
    """The LLRs' planes and the new state."""
    if not seen.link.transmitter.linear:
        return _run_program(traced, block, tape, seen, prior, params, state)
    mean, variance = (Taped(tape, each) for each in seen.moments(prior))
    packed = np.concatenate([mean.value, variance.value[:, :, None]], axis=2)
    mean.derive(packed, (mean, lambda d: d[:, :, :2].copy()), (variance, lambda d: d[:, :, 2].copy()))
    found, state = _run_program(traced, block, tape, seen, packed, params, state)
    estimate, precision = found[:, :, :2].copy(), found[:, :, 2].copy()
    tape.record(
        [found], [estimate, precision], lambda d, d_real: [np.concatenate([d, d_real[:, :, None]], 2)]
    )
    return seen.demap(estimate, precision), state


def _run_program(
    traced: Traced,
    block: Detector,
    tape: Tape,
    seen: KernelObservation,
    prior: np.ndarray,
    params: Params,
    state: Any,
) -> tuple[np.ndarray, Any]:
    sources = {Port.PRIOR: Planes(prior, seen.link.resource_elements)}
    for port in sorted(traced.machine.sources - {Port.PRIOR}):
        sources[port] = _source(port, block, tape, seen, state)
    llr, new_state = traced.forward(joined(params), sources)
    llr = llr.reshape(prior.shape)
    pullback = functools.partial(_pullback, traced, tape, params, sources)
    tape.record([*params.values(), *(each.values for each in sources.values())], [llr, new_state], pullback)
    return llr, _as_state(tape, new_state, traced.state)


def _pullback(
    traced: Traced, tape: Tape, params: Params, sources: dict[Port, Planes], *gradients: np.ndarray | None
) -> Arrays:
    values, frames, elements = joined(params), len(sources[Port.PRIOR].values), sources[Port.PRIOR].period
    seeds = {
        port: Planes(gradient, elements)
        for port, gradient in zip(traced.results, gradients, strict=True)
        if gradient is not None
    }
    sinks = {
        port: Planes(arrays.zeros(*planes.shape), period)
        for port, (planes, period) in sources.items()
        if tape.moves(planes)
    }
    sinks[Port.PARAMETERS] = Planes(arrays.zeros(frames, max(1, len(values)), LANES), 1)
    traced.backward(frozenset(seeds), frozenset(sinks)).run(values, sources | seeds, sinks, frames, elements)

    ends = np.cumsum([np.size(each) for each in params.values()], dtype=int)
    pieces = np.split(sinks[Port.PARAMETERS].values.sum(axis=(0, 2)), ends)
    by_parameter = [
        piece.reshape(np.shape(each)) for piece, each in zip(pieces, params.values(), strict=False)
    ]
    return [*by_parameter, *(sinks[port].values if port in sinks else None for port in sources)]
