"""A TensorFlow or PyTorch definition among kernels: NumPy in, NumPy out, and a pullback on the tape."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from duidd.core.engines.kernels.decoding import embedded
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.pytorch import calls
from duidd.core.engines.tensorflow import definitions
from duidd.core.engines.tensorflow.plugin_calls import call_definition
from duidd.core.graph.mode import PluginParams
from duidd.core.interfaces import observation
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Goal
from duidd.core.interfaces.grid import Beliefs, Grid, Refinement
from duidd.core.interfaces.message_passing import on_kernels
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor, require_usable_tensorflow, tf
from duidd.core.support.nests import leaves, map_present
from duidd.core.vectors import arrays

# Batches shrink as frames leave. Definitions always get this many, so each compiles once.
_FRAMES = 10
_SLICE_VALUES = 2**23
_TORCH_ELEMENTS = 2**12  # resource elements in a slice
_compiling = contextvars.ContextVar("compiling", default=True)


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Leave out XLA, which takes far longer than a few calls do."""
    token = _compiling.set(False)
    try:
        yield
    finally:
        _compiling.reset(token)


def _natural(planes: Tensor, link: LinkShape) -> Tensor:
    return ops.reshape(
        ops.transpose(planes[..., : link.resource_elements], [0, 1, 3, 2]), [-1, planes.shape[1], link.n]
    )


def _planes(llr: Tensor, link: LinkShape) -> Tensor:
    elements = link.resource_elements
    planes = ops.transpose(ops.reshape(llr, [-1, llr.shape[1], elements, link.bits_per_symbol]), [0, 1, 3, 2])
    return ops.pad(planes, [[0, 0]] * 3 + [[0, arrays.padded(elements) - elements]])


def _white(
    y: Tensor, h: Tensor, covariance: Tensor, distortion: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The covariance and the distortion's variance may each be None."""
    if covariance is not None:
        y, h, _ = observation.whitened(y, h, covariance)
    return observation.with_distortion_whitened(y, h, noise, distortion)


def observe(block: Block, params: Params, *given: Tensor) -> Observation:
    return observation.observe(*_white(*given), given[-1])


def decorrelate(block: Block, params: Params, *given: Tensor) -> tuple[Tensor, Tensor]:
    y, h = _white(*given)
    return y, ops.linalg.matrix_transpose(ops.broadcast_to(h, [*y.shape, h.shape[-1]]))


def detect(block: Any, params: Params, seen: Observation, grid: Grid, prior: Tensor, state: Any) -> Any:
    llr, *others = definitions.detect(block, params, seen, grid, _natural(prior, block.link), state)
    return _planes(llr, block.link), *others


def refine(
    block: Any, params: Params, grid: Grid, beliefs: Beliefs, prior: Tensor, offsets: Tensor | None
) -> Refinement:
    return definitions.refine(block, params, grid, beliefs, _natural(prior, block.link), offsets)


def priority(block: Any, params: Params, seen: Observation, grid: Grid, prior: Tensor) -> Tensor:
    return definitions.priority(block, params, seen, grid, _natural(prior, block.link))


def exchange(block: Any, params: Params, *llrs: Any) -> Any:
    natural = map_present(lambda planes: _natural(planes, block.link), llrs)
    return _planes(definitions.exchange(block, params, *natural), block.link)


def decoding(goal: Goal) -> Callable[..., Any]:
    """As `definitions.decoding`, where the LLRs already come in the rows that the goal speaks of."""
    return _on_planes(definitions.decoding(goal, False))


@functools.cache
def _on_planes(definition: Callable[..., Any]) -> Callable[..., Any]:
    def decode(block: Any, params: Params, llr: Tensor, state: Tensor | None) -> Any:
        context = contextvars.copy_context()
        context.run(on_kernels.set, embedded.pass_messages)
        decoded, effort = context.run(definition, block, params, _natural(llr, block.link), state)
        return decoded._replace(posterior=_planes(decoded.posterior, block.link)), effort

    return decode


@functools.cache
def _adjoint(function: Callable[..., Any], wanted: tuple[int, ...]) -> Callable[..., Any]:
    """`wanted` are the places, among all arrays of the inputs, of those that need a gradient."""

    def adjoint(block: Block, inputs: Any, seeds: list[Tensor | None]) -> Any:
        sources = [leaves(inputs)[place] for place in wanted]
        with tf.GradientTape() as tape:
            tape.watch(sources)
            outputs = leaves(function(block, *inputs))
        used = [pair for pair in zip(outputs, seeds, strict=True) if pair[1] is not None]
        targets, given = map(list, zip(*used, strict=True))
        gradients = tape.gradient(targets, sources, output_gradients=given, unconnected_gradients="zero")
        return [tf.convert_to_tensor(gradient) for gradient in gradients]

    return adjoint


def _forward(block: Block, function: Callable[..., Any], *inputs: Any) -> Any:
    if block.framework == "torch":
        return calls.forward(block, function, *inputs)
    require_usable_tensorflow()
    return definitions.compiled(block, function, _compiling.get())(*map_present(tf.constant, inputs))


def _backward(block: Block, function: Callable[..., Any], wanted: tuple[int, ...], *given: Any) -> Any:
    if block.framework == "torch":
        return calls.adjoint(block, function, wanted, *given)
    return _forward(block, _adjoint(function, wanted), *given)


class _Slices:
    """A batch in the slices that a block's framework takes, or else `whole`.

    TensorFlow compiles for each shape, so its slices have one size, and the last is filled up with its final
    frame or with zeros. PyTorch runs operation by operation, so its slices are small enough for the cache.
    """

    def __init__(self, block: Block, batched: Any, whole: bool) -> None:
        self._frames = None if whole else len(leaves(batched)[0])
        self._fills_up, link = block.framework == "tensorflow", block.link
        values = link.resource_elements * link.users * link.antennas
        size = (
            min(_FRAMES, _SLICE_VALUES // values)
            if self._fills_up
            else _TORCH_ELEMENTS // link.resource_elements
        )
        self._size = max(1, size)

    def split(self, nest: Any, filling: Literal["edge", "constant"] = "edge") -> Iterator[Any]:
        if self._frames is None:
            return iter([nest])

        def part(start: int, array: np.ndarray) -> np.ndarray:
            rows = array[start : start + self._size]
            short = [(0, self._size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
            return np.pad(rows, short, filling) if self._fills_up and short[0][1] else rows

        return (
            map_present(functools.partial(part, start), nest) for start in range(0, self._frames, self._size)
        )

    def join(self, *parts: Tensor) -> np.ndarray:
        if self._frames is None:
            return np.array(parts[0])
        return np.concatenate(list(map(np.asarray, parts)))[: self._frames]


def call(tape: Tape, block: Block, function: Callable[..., Any], params: Params, *batched: Any) -> Any:
    """`function(block, params, *batched)`. Every array in `batched` and in the result has frames first."""
    whole = not batched or (isinstance(params, PluginParams) and params.learns_buffers)

    def run(definition: Callable[..., Any], values: Params, *inputs: Any) -> Any:
        slices = _Slices(block, inputs, whole)
        parts = (_forward(block, definition, values, *part) for part in slices.split(inputs))
        result = map_present(slices.join, *parts)
        record(tape, block, definition, values, inputs, result, whole)
        return result

    return call_definition(run, function, params, *batched)


def record(
    tape: Tape,
    block: Block,
    function: Callable[..., Any],
    params: Params,
    batched: Any,
    result: Any,
    whole: bool = False,
) -> None:
    """Put on the tape that `result` is what `call` would give."""
    if not tape.recording:
        return
    inputs, outputs = leaves((params, batched)), leaves(result)
    wanted = tuple(place for place, leaf in enumerate(inputs) if tape.moves(leaf) and leaf.dtype.kind in "fc")

    def pullback(*gradients: np.ndarray | None) -> Arrays:
        slices = _Slices(block, batched, whole)
        seeds = [
            None if gradient is None else np.asarray(gradient, output.dtype)
            for gradient, output in zip(gradients, outputs, strict=True)
        ]
        pairs = zip(slices.split(batched), slices.split(seeds, "constant"), strict=True)
        parts = zip(
            *(_backward(block, function, wanted, (params, *part), seed) for part, seed in pairs), strict=True
        )
        return [
            np.sum(part, axis=0) if place < len(params) else slices.join(*part)
            for place, part in zip(wanted, parts, strict=True)
        ]

    tape.record([inputs[place] for place in wanted], outputs, pullback)
