"""A torch definition as a function of NumPy arrays, and its adjoint."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from duidd.core.networks.held import held_by
from duidd.core.support.errors import DuiddError
from duidd.core.support.frameworks import import_torch, ops, written_in
from duidd.core.support.nests import leaves, map_present

Definition = Callable[..., Any]  # (block, *inputs) → a nest of tensors


def _tensors(nest: Any) -> Any:
    if threading.current_thread() is not threading.main_thread():  # batches fill the cores already
        import_torch().set_num_threads(1)
    return map_present(ops.constant, nest)


def _arrays(nest: Any) -> Any:
    return map_present(lambda tensor: tensor.numpy(force=True), nest)


def forward(block: Any, function: Definition, *inputs: Any) -> Any:
    with written_in("torch"), import_torch().no_grad():
        return _arrays(function(block, *_tensors(inputs)))


def adjoint(
    block: Any, function: Definition, wanted: Sequence[int], inputs: Any, seeds: Sequence[Any]
) -> Any:
    """The gradients of Σ output · seed for the arrays at the places `wanted` among `inputs`.

    The definition runs again, so that no graph is kept between the passes.
    """
    torch = import_torch()
    with written_in("torch"), torch.inference_mode(False), torch.enable_grad():
        tensors = _tensors(inputs)
        sources = [leaves(tensors)[place].requires_grad_() for place in wanted]
        pairs = zip(leaves(function(block, *map_present(torch.clone, tensors))), _tensors(seeds), strict=True)
        used = [(output, seed) for output, seed in pairs if seed is not None and output.requires_grad]
        if not used:
            return _arrays(list(map(torch.zeros_like, sources)))
        outputs, given = zip(*used, strict=True)
        originals = _originals(block)
        found = torch.autograd.grad(outputs, sources + originals, given, allow_unused=True)
        if leaves(found[len(sources) :]):
            raise DuiddError(
                f"the {block.kind} '{block.name}' uses its network where its weights cannot reach it; "
                "call it through `self` and not by a global name or its class, and leave out torch.jit"
            )
        pairs = zip(sources, found, strict=False)
        return _arrays([torch.zeros_like(source) if each is None else each for source, each in pairs])


def _originals(block: Any) -> list[Any]:
    """A plugin's own trainable tensors. Only their stand-ins may have a gradient."""
    held = held_by(block)
    return [each for each in held.variables.values() if each.requires_grad] if held else []
