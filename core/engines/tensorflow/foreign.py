"""A torch definition as one differentiable operation of a TensorFlow graph."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.pytorch import calls
from duidd.core.interfaces.block import Block
from duidd.core.support import frameworks
from duidd.core.support.lazy import Tensor, tf


def in_either_framework(definition: calls.Definition) -> calls.Definition:
    """Called from TensorFlow for a torch block, `definition` runs in PyTorch."""

    @functools.wraps(definition)
    def call(block: Block, *inputs: Any) -> Any:
        if block.framework == frameworks.current.get():
            return definition(block, *inputs)
        return _from_tensorflow(block, definition, inputs)

    return call


def _leaves(nest: Any) -> list[Any]:
    return [leaf for leaf in tf.nest.flatten(nest) if leaf is not None]


def _refilled(nest: Any, leaves: Any) -> Any:
    remaining = iter(leaves)
    return tf.nest.map_structure(lambda leaf: None if leaf is None else next(remaining), nest)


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
    given = list(map(tf.convert_to_tensor, _leaves(inputs)))
    wanted = [place for place, each in enumerate(given) if each.dtype.is_floating or each.dtype.is_complex]

    def forward(*arrays: np.ndarray) -> Any:
        return calls.forward(block, definition, *_refilled(inputs, arrays))

    def backward(*arrays: np.ndarray) -> list[np.ndarray]:
        return calls.adjoint(block, definition, wanted, _refilled(inputs, arrays), arrays[len(given) :])

    example = forward(*(np.asarray(each) if tf.executing_eagerly() else _harmless(each) for each in given))

    @tf.custom_gradient
    def differentiable(*tensors: Tensor) -> Any:
        outputs = _operation(lambda *arrays: _leaves(forward(*arrays)), list(tensors), _leaves(example))

        def pullback(*seeds: Tensor) -> list[Tensor | None]:
            dense = [
                tf.zeros_like(output) if seed is None else seed
                for seed, output in zip(seeds, outputs, strict=True)
            ]
            found = iter(_operation(backward, [*tensors, *dense], [tensors[place] for place in wanted]))
            return [next(found) if place in wanted else None for place in range(len(tensors))]

        return outputs, pullback

    return _refilled(example, tf.nest.flatten(differentiable(*given)))
