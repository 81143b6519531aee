"""A torch definition, or any function of NumPy arrays, as one differentiable operation of a graph."""

import functools
from collections.abc import Callable, Sequence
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


def as_operation(
    forward: Callable[..., Any], adjoint: Callable[..., Any], given: list[Tensor], like: Sequence[Any]
) -> list[Tensor]:
    """`forward(arrays)`, whose results have the shapes and types of those that they are `like`.

    `adjoint(arrays, seeds)` gives the gradients of those arrays that are not integers.
    """

    def outside(function: Callable[..., Any], tensors: Sequence[Tensor], like: Sequence[Any]) -> list[Tensor]:
        results = tf.numpy_function(function, tensors, [each.dtype for each in like], stateful=False)
        return [tf.ensure_shape(one, each.shape) for one, each in zip(leaves(results), like, strict=True)]

    def backward(*arrays: np.ndarray) -> Any:
        return adjoint(arrays[: len(given)], arrays[len(given) :])

    @tf.custom_gradient
    def differentiable(*tensors: Tensor) -> Any:
        outputs = outside(lambda *arrays: leaves(forward(arrays)), tensors, like)

        def pullback(*seeds: Tensor) -> list[Tensor | None]:
            dense = [
                tf.zeros_like(output) if seed is None else seed
                for seed, output in zip(seeds, outputs, strict=True)
            ]
            found = iter(outside(backward, [*tensors, *dense], list(filter(_is_inexact, tensors))))
            return [next(found) if _is_inexact(each) else None for each in tensors]

        return outputs, pullback

    return leaves(differentiable(*given))


def _is_inexact(tensor: Tensor) -> bool:
    return bool(tensor.dtype.is_floating or tensor.dtype.is_complex)


def _from_tensorflow(block: Block, definition: calls.Definition, inputs: Any) -> Any:
    given = leaves(inputs)
    wanted = [place for place, each in enumerate(given) if _is_inexact(each)]

    def forward(arrays: Any) -> Any:
        return calls.forward(block, definition, *refilled(inputs, arrays))

    def adjoint(arrays: Any, seeds: Any) -> Any:
        return calls.adjoint(block, definition, wanted, refilled(inputs, arrays), seeds)

    example = forward(map(np.asarray if tf.executing_eagerly() else _harmless, given))
    return refilled(example, as_operation(forward, adjoint, given, leaves(example)))
