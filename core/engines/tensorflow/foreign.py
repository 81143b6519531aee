"""A torch definition as one differentiable operation of a TensorFlow graph."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.pytorch import calls
from duidd.core.interfaces.block import Block
from duidd.core.support import frameworks
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.nests import leaves, map_present, refilled


def in_either_framework(definition: calls.Definition) -> calls.Definition:
    """Called from TensorFlow for a torch block, `definition` runs in PyTorch."""

    @functools.wraps(definition)
    def call(block: Block, *inputs: Any) -> Any:
        if block.framework == frameworks.current.get():
            return definition(block, *inputs)
        return _from_tensorflow(block, definition, map_present(tf.convert_to_tensor, inputs))

    return call


def _harmless(tensor: Tensor) -> np.ndarray:
    """Of the same shape. A square complex matrix is the identity, as a Gram matrix or a covariance may be."""
    shape, dtype = tuple(tensor.shape), tensor.dtype.as_numpy_dtype
    if tensor.dtype.is_complex and len(shape) == 5 and shape[-1] == shape[-2]:
        return np.broadcast_to(np.eye(shape[-1], dtype=dtype), shape)
    return np.asarray(np.random.default_rng(0).uniform(0.5, 1, shape), dtype)


def _operation(function: Callable[..., Any], tensors: list[Tensor], like: list[Any]) -> list[Tensor]:
    results = tf.nest.flatten(tf.numpy_function(function, tensors, [each.dtype for each in like]))
    return [tf.ensure_shape(result, each.shape) for result, each in zip(results, like, strict=True)]


def _from_tensorflow(block: Block, definition: calls.Definition, inputs: Any) -> Any:
    given = leaves(inputs)
    wanted = [place for place, each in enumerate(given) if each.dtype.is_floating or each.dtype.is_complex]

    def forward(*arrays: np.ndarray) -> Any:
        return calls.forward(block, definition, *refilled(inputs, arrays))

    def backward(*arrays: np.ndarray) -> Any:
        own, seeds = arrays[: len(given)], arrays[len(given) :]
        return calls.adjoint(block, definition, wanted, refilled(inputs, own), seeds)

    example = forward(*map(np.asarray if tf.executing_eagerly() else _harmless, given))

    @tf.custom_gradient
    def differentiable(*tensors: Tensor) -> Any:
        outputs = _operation(lambda *arrays: leaves(forward(*arrays)), list(tensors), leaves(example))

        def pullback(*seeds: Tensor) -> list[Tensor | None]:
            dense = [
                tf.zeros_like(output) if seed is None else seed
                for seed, output in zip(seeds, outputs, strict=True)
            ]
            found = iter(_operation(backward, [*tensors, *dense], [tensors[place] for place in wanted]))
            return [next(found) if place in wanted else None for place in range(len(tensors))]

        return outputs, pullback

    return refilled(example, tf.nest.flatten(differentiable(*given)))
