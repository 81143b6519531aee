"""A TensorFlow definition among kernels: NumPy in, NumPy out, and a pullback on the tape."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.blocks import Block
from duidd.core.engines import definitions
from duidd.core.kernels import layout
from duidd.core.kernels.tape import Arrays, Tape
from duidd.core.lazy import Tensor, require_usable_tensorflow, tf
from duidd.core.observation import observe
from duidd.core.shape import LinkShape
from duidd.core.steps import Params

# Batches shrink as frames leave. Definitions always get this many, so each compiles once.
_FRAMES = 10
_SLICE_VALUES = 2**23


def _natural(planes: Tensor, link: LinkShape) -> Tensor:
    return tf.reshape(
        tf.transpose(planes[..., : link.resource_elements], [0, 1, 3, 2]), [-1, link.users, link.n]
    )


def _planes(llr: Tensor, link: LinkShape) -> Tensor:
    elements = link.resource_elements
    planes = tf.transpose(tf.reshape(llr, [-1, link.users, elements, link.bits_per_symbol]), [0, 1, 3, 2])
    return tf.pad(planes, [[0, 0]] * 3 + [[0, layout.padded(elements) - elements]])


def detect(block: Any, params: Params, y: Tensor, h: Tensor, noise: Tensor, prior: Tensor) -> Any:
    noise = tf.reshape(noise[:, : h.shape[1] * h.shape[2]], h.shape[:3])
    return _planes(
        definitions.detect(block, params, observe(y, h, noise), _natural(prior, block.link)), block.link
    )


def exchange(block: Any, params: Params, *llrs: Any) -> Any:
    natural = tf.nest.map_structure(lambda planes: _natural(planes, block.link), llrs)
    return _planes(definitions.exchange(block, params, *natural), block.link)


def decode(block: Any, params: Params, llr: Tensor, state: Tensor | None) -> Any:
    decoded = definitions.decode(block, params, _natural(llr, block.link), state)
    return decoded._replace(posterior=_planes(decoded.posterior, block.link))


def _arrays(nest: Any) -> list[Any]:
    return [leaf for leaf in tf.nest.flatten(nest) if leaf is not None]


def _map(function: Callable[..., Any], *nests: Any) -> Any:
    return tf.nest.map_structure(lambda *leaves: None if leaves[0] is None else function(*leaves), *nests)


@functools.cache
def _adjoint(function: Callable[..., Any]) -> Callable[..., Any]:
    def adjoint(block: Block, inputs: Any, seeds: Any) -> Any:
        sources = [leaf for leaf in _arrays(inputs) if leaf.dtype == tf.float32]
        with tf.GradientTape() as tape:
            tape.watch(sources)
            outputs = _arrays(function(block, *inputs))
        gradients = tape.gradient(outputs, sources, output_gradients=seeds, unconnected_gradients="zero")
        return [tf.convert_to_tensor(gradient) for gradient in gradients]

    return adjoint


def call(tape: Tape, block: Block, function: Callable[..., Any], params: Params, *batched: Any) -> Any:
    """`function(block, params, *batched)`. Every array in `batched` and in the result has frames first."""
    require_usable_tensorflow()
    link, frames = block.link, len(_arrays(batched)[0])
    size = max(1, min(_FRAMES, _SLICE_VALUES // (link.resource_elements * link.users * link.antennas)))
    slices = [np.arange(start, start + size) for start in range(0, frames, size)]
    tensors = {name: tf.constant(value) for name, value in params.items()}

    def inputs(rows: np.ndarray) -> tuple[Any, ...]:
        return tensors, *_map(lambda array: tf.constant(array.take(rows, axis=0, mode="clip")), batched)

    def joined(*parts: Tensor) -> np.ndarray:
        return np.concatenate([np.asarray(part) for part in parts])[:frames]

    forward = definitions.compiled(block, function)
    result = _map(joined, *(forward(*inputs(rows)) for rows in slices))
    outputs = _arrays(result)

    def pullback(*gradients: np.ndarray | None) -> Arrays:
        seeds = [np.zeros((len(slices) * size, *output.shape[1:]), np.float32) for output in outputs]
        for seed, gradient in zip(seeds, gradients, strict=True):
            seed[:frames] = 0 if gradient is None else gradient
        backward = definitions.compiled(block, _adjoint(function))
        per_slice = [backward(inputs(rows), [tf.constant(seed[rows]) for seed in seeds]) for rows in slices]
        parts = list(zip(*per_slice, strict=True))
        summed = [np.sum(part, axis=0) for part in parts[: len(params)]]
        return summed + [joined(*part) for part in parts[len(params) :]]

    tape.record(
        [leaf for leaf in _arrays((dict(params), batched)) if leaf.dtype == np.float32], outputs, pullback
    )
    return result
