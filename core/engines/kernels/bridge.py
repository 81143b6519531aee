"""A TensorFlow definition among kernels: NumPy in, NumPy out, and a pullback on the tape."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from duidd.core.engines.kernels.decoding import embedded
from duidd.core.engines.kernels.tape import Arrays, Tape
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
from duidd.core.support.lazy import Tensor, require_usable_tensorflow, tf
from duidd.core.vectors import arrays

# Batches shrink as frames leave. Definitions always get this many, so each compiles once.
_FRAMES = 10
_SLICE_VALUES = 2**23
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
    return tf.reshape(
        tf.transpose(planes[..., : link.resource_elements], [0, 1, 3, 2]), [-1, planes.shape[1], link.n]
    )


def _planes(llr: Tensor, link: LinkShape) -> Tensor:
    elements = link.resource_elements
    planes = tf.transpose(tf.reshape(llr, [-1, llr.shape[1], elements, link.bits_per_symbol]), [0, 1, 3, 2])
    return tf.pad(planes, [[0, 0]] * 3 + [[0, arrays.padded(elements) - elements]])


def observe(
    block: Block, params: Params, y: Tensor, h: Tensor, covariance: Tensor | None, noise: Tensor
) -> Observation:
    if covariance is not None:
        y, h, _ = observation.whitened(y, h, covariance)
    return observation.observe(y, h, noise)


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
    return [leaf for leaf in tf.nest.flatten(nest) if leaf is not None]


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


class _Slices:
    """A batch in slices of one size. The last is filled up, with its final frame or with zeros."""

    def __init__(self, link: LinkShape, batched: Any) -> None:
        self._frames = len(_arrays(batched)[0]) if batched else None  # None: it takes parameters alone
        self._size = max(
            1, min(_FRAMES, _SLICE_VALUES // (link.resource_elements * link.users * link.antennas))
        )

    def split(self, nest: Any, filling: Literal["edge", "constant"] = "edge") -> Iterator[Any]:
        if self._frames is None:
            return iter([map_present(tf.constant, nest)])

        def part(start: int, array: np.ndarray) -> Tensor:
            rows = array[start : start + self._size]
            short = [(0, self._size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
            return tf.constant(np.pad(rows, short, filling) if short[0][1] else rows)

        return (
            map_present(functools.partial(part, start), nest) for start in range(0, self._frames, self._size)
        )

    def join(self, *parts: Tensor) -> np.ndarray:
        if self._frames is None:
            return np.array(parts[0])
        return np.concatenate(list(map(np.asarray, parts)))[: self._frames]


def call(tape: Tape, block: Block, function: Callable[..., Any], params: Params, *batched: Any) -> Any:
    """`function(block, params, *batched)`. Every array in `batched` and in the result has frames first."""
    require_usable_tensorflow()
    slices, tensors = _Slices(block.link, batched), map_present(tf.constant, dict(params))
    forward = definitions.compiled(block, function, _compiling.get())
    result = map_present(slices.join, *(forward(tensors, *part) for part in slices.split(batched)))
    record(tape, block, function, params, batched, result)
    return result


def record(
    tape: Tape, block: Block, function: Callable[..., Any], params: Params, batched: Any, result: Any
) -> None:
    """Put on the tape that `result` is what `call` would give."""
    leaves, outputs = _arrays((dict(params), batched)), _arrays(result)
    wanted = tuple(place for place, leaf in enumerate(leaves) if tape.moves(leaf) and leaf.dtype.kind in "fc")

    def pullback(*gradients: np.ndarray | None) -> Arrays:
        slices, tensors = _Slices(block.link, batched), map_present(tf.constant, dict(params))
        backward = definitions.compiled(block, _adjoint(function, wanted), _compiling.get())
        seeds = [
            None if gradient is None else np.asarray(gradient, output.dtype)
            for gradient, output in zip(gradients, outputs, strict=True)
        ]
        pairs = zip(slices.split(batched), slices.split(seeds, "constant"), strict=True)
        parts = zip(*(backward((tensors, *part), seed) for part, seed in pairs), strict=True)
        return [
            np.sum(part, axis=0) if place < len(params) else slices.join(*part)
            for place, part in zip(wanted, parts, strict=True)
        ]

    tape.record([leaves[place] for place in wanted], outputs, pullback)
