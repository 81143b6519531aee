"""A torch definition as a function of NumPy arrays, and its adjoint."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from duidd.core.interfaces.block import Block
from duidd.core.support.frameworks import import_torch, ops, written_in

Definition = Callable[..., Any]  # (block, *inputs) → a nest of tensors


def _tensors(nest: Any) -> Any:
    if threading.current_thread() is not threading.main_thread():  # batches fill the cores already
        import_torch().set_num_threads(1)
    return ops.nest.map_structure(lambda leaf: None if leaf is None else ops.constant(leaf), nest)


def _leaves(nest: Any) -> list[Any]:
    return [leaf for leaf in ops.nest.flatten(nest) if leaf is not None]


def _as_numpy(tensor: Any) -> np.ndarray | None:
    return None if tensor is None else tensor.numpy(force=True)


def forward(block: Block, function: Definition, *inputs: Any) -> Any:
    with written_in("torch"), import_torch().no_grad():
        return ops.nest.map_structure(_as_numpy, function(block, *_tensors(inputs)))


def adjoint(
    block: Block, function: Definition, wanted: Sequence[int], inputs: Any, seeds: Sequence[Any]
) -> list[Any]:
    """The gradients of Σ output · seed for the arrays at the places `wanted` among `inputs`.

    The definition runs again, so that no graph is kept between the passes.
    """
    torch = import_torch()
    with written_in("torch"), torch.inference_mode(False), torch.enable_grad():
        tensors = _tensors(inputs)
        sources = [_leaves(tensors)[place].requires_grad_() for place in wanted]
        copies = ops.nest.map_structure(lambda leaf: None if leaf is None else leaf.clone(), tensors)
        pairs = zip(_leaves(function(block, *copies)), _tensors(list(seeds)), strict=True)
        used = [(output, seed) for output, seed in pairs if seed is not None and output.requires_grad]
        if not used:
            return [_as_numpy(torch.zeros_like(source)) for source in sources]
        outputs, given = zip(*used, strict=True)
        return list(map(_as_numpy, torch.autograd.grad(outputs, sources, given, materialize_grads=True)))
