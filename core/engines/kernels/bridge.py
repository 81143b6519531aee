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
from duidd.core.engines.tensorflow.definitions import map_present
from duidd.core.interfaces import observation
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Goal
from duidd.core.interfaces.grid import Grid, Refinement
from duidd.core.interfaces.message_passing import on_kernels
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.support.frameworks import note_run, ops, written_in
from duidd.core.support.lazy import Tensor, require_usable_tensorflow, tf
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


def observe(
    block: Block, params: Params, y: Tensor, h: Tensor, covariance: Tensor | None, noise: Tensor
) -> Observation:
    if covariance is not None:
        y, h, _ = observation.whitened(y, h, covariance)
    return observation.observe(y, h, noise)


def decorrelate(
    block: Block, params: Params, y: Tensor, h: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    y, h, _ = observation.whitened(y, h, covariance)
    return y, ops.linalg.matrix_transpose(ops.broadcast_to(h, [*y.shape, h.shape[-1]]))


def detect(block: Any, params: Params, seen: Observation, grid: Grid, prior: Tensor, state: Any) -> Any:
    llr, state = definitions.detect(block, params, seen, grid, _natural(prior, block.link), state)
    return _planes(llr, block.link), state


def refine(
    block: Any, params: Params, grid: Grid, beliefs: Refinement, prior: Tensor, offsets: Tensor | None
) -> Refinement:
    return definitions.refine(block, params, grid, beliefs, _natural(prior, block.link), offsets)


def priority(block: Any, params: Params, seen: Observation, grid: Grid, prior: Tensor) -> Tensor:
    return definitions.priority(block, params, seen, grid, _natural(prior, block.link))


def exchange(block: Any, params: Params, *llrs: Any) -> Any:
    natural = tf.nest.map_structure(lambda planes: _natural(planes, block.link), llrs)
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


def _arrays(nest: Any) -> list[Any]:
    return [leaf for leaf in ops.nest.flatten(nest) if leaf is not None]


@functools.cache
def _adjoint(function: Callable[..., Any], wanted: tuple[int, ...]) -> Callable[..., Any]:
    """`wanted` are the places, among all arrays of the inputs, of those that need a gradient."""

    def adjoint(block: Block, inputs: Any, seeds: list[Tensor | None]) -> Any:
        sources = [_arrays(inputs)[place] for place in wanted]
        with tf.GradientTape() as tape:
            tape.watch(sources)
            outputs = _arrays(function(block, *inputs))
        used = [pair for pair in zip(outputs, seeds, strict=True) if pair[1] is not None]
        targets, given = map(list, zip(*used, strict=True))
        gradients = tape.gradient(targets, sources, output_gradients=given, unconnected_gradients="zero")
        return [tf.convert_to_tensor(gradient) for gradient in gradients]

    return adjoint


class _InTensorFlow:
    """It compiles for each shape, so all its slices have one size."""

    fills_up = True

    def __init__(self, block: Block, function: Callable[..., Any]) -> None:
        require_usable_tensorflow()
        self._block, self._function, link = block, function, block.link
        self.frames = max(
            1, min(_FRAMES, _SLICE_VALUES // (link.resource_elements * link.users * link.antennas))
        )

    def forward(self, *inputs: Any) -> Any:
        compiled = definitions.compiled(self._block, self._function, _compiling.get())
        return compiled(*map_present(tf.constant, inputs))

    def adjoint(self, wanted: tuple[int, ...], inputs: Any, seeds: Any) -> Any:
        compiled = definitions.compiled(self._block, _adjoint(self._function, wanted), _compiling.get())
        return compiled(*map_present(tf.constant, (inputs, seeds)))


class _InTorch:
    """It runs operation by operation, so its slices are small enough to stay in the cache."""

    fills_up = False

    def __init__(self, block: Block, function: Callable[..., Any]) -> None:
        self.frames = max(1, _TORCH_ELEMENTS // block.link.resource_elements)
        self.forward = functools.partial(calls.forward, block, function)
        self.adjoint = functools.partial(calls.adjoint, block, function)


def _runner(block: Block, function: Callable[..., Any]) -> _InTensorFlow | _InTorch:
    note_run()
    return (_InTorch if block.framework == "torch" else _InTensorFlow)(block, function)


class _Slices:
    """A batch in a runner's slices. The last may be filled up, with its final frame or with zeros."""

    def __init__(self, runner: _InTensorFlow | _InTorch, batched: Any) -> None:
        self._frames = len(_arrays(batched)[0]) if batched else None  # None: it takes parameters alone
        self._size, self._fills_up = runner.frames, runner.fills_up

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
    with written_in(block.framework):
        runner = _runner(block, function)
        slices = _Slices(runner, batched)
        result = map_present(
            slices.join, *(runner.forward(dict(params), *part) for part in slices.split(batched))
        )
    record(tape, block, function, params, batched, result)
    return result


def record(
    tape: Tape, block: Block, function: Callable[..., Any], params: Params, batched: Any, result: Any
) -> None:
    """Put on the tape that `result` is what `call` would give."""
    if not tape.recording:
        return
    with written_in(block.framework):
        leaves, outputs = _arrays((dict(params), batched)), _arrays(result)
    wanted = tuple(place for place, leaf in enumerate(leaves) if tape.moves(leaf) and leaf.dtype.kind in "fc")

    @written_in(block.framework)
    def pullback(*gradients: np.ndarray | None) -> Arrays:
        runner = _runner(block, function)
        slices = _Slices(runner, batched)
        seeds = [
            None if gradient is None else np.asarray(gradient, output.dtype)
            for gradient, output in zip(gradients, outputs, strict=True)
        ]
        pairs = zip(slices.split(batched), slices.split(seeds, "constant"), strict=True)
        parts = zip(
            *(runner.adjoint(wanted, (dict(params), *part), seed) for part, seed in pairs), strict=True
        )
        return [
            np.sum(part, axis=0) if place < len(params) else slices.join(*part)
            for place, part in zip(wanted, parts, strict=True)
        ]

    tape.record([leaves[place] for place in wanted], outputs, pullback)
